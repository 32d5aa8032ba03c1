"""Sends that nobody waits for one by one."""

import threading
from collections import Counter, deque
from concurrent.futures import Future

from kfstream.client import calls
from kfstream.client.parts import Reply
from kfstream.errors import ServiceError

_MOST_UNANSWERED = 2000


class Pipeline:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sends: deque[tuple[str, Future[Reply]]] = deque()
        self._outcomes: Counter[str] = Counter()

    def add(self, id: str, reply: Future[Reply]) -> None:
        self._sends.append((id, reply))

    def to_wait_for(self, leaving: int = _MOST_UNANSWERED) -> Future[Reply] | None:
        """The oldest unanswered send, if there are more than `leaving`. Raises for one that has failed."""
        with self._lock:
            while self._sends and self._sends[0][1].done():
                id, reply = self._sends.popleft()
                if isinstance(error := reply.exception(), ServiceError):
                    # One report for all that failed together, as when the service has gone.
                    while self._sends and self._sends[0][1].done() and self._sends[0][1].exception() is error:
                        self._sends.popleft()
                self._outcomes += calls.outcomes(id, reply.result())
            return self._sends[0][1] if len(self._sends) > leaving else None

    def take_outcomes(self) -> Counter[str]:
        with self._lock:
            outcomes, self._outcomes = self._outcomes, Counter()
        return outcomes
