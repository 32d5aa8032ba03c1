"""Following each shard through its lives. What starts it, and starts it again, is a `Keeper`."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from kfstream.cluster.shard import Place
from kfstream.errors import KfstreamError, ServiceError
from kfstream.service.settings import Settings

_log = logging.getLogger(__name__)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 10.0


class Keeper(Protocol):
    def __init__(self, settings: Settings) -> None: ...

    def next_place(self) -> Place:
        """Wait until the shard serves. Raises ServiceError if this attempt fails."""

    def outlive(self) -> None:
        """Wait until that run of it has ended."""

    def stop(self) -> None:
        """Stop it cleanly and for good. It may be called while the other two wait."""


class Shards:
    def __init__(self, keepers: Sequence[Keeper], wake: Callable[[], None]) -> None:
        self._keepers, self._wake = keepers, wake
        self.prepare: Callable[[int], None] = lambda shard: None  # before clients hear of a new run
        self.newest: list[Place | None] = [None] * len(keepers)
        self.announced: list[Place | None] = [None] * len(keepers)
        self.up: set[int] = set()
        self.fatal: KfstreamError | None = None
        self._stopping = threading.Event()
        self._followers: list[threading.Thread] = []
        self._stoppers: list[threading.Thread] = []

    def start(self) -> None:
        for shard in range(len(self._keepers)):
            self._followers.append(threading.Thread(target=self._follow, args=(shard,), daemon=True))
            self._followers[-1].start()

    def _follow(self, shard: int) -> None:
        keeper, pause = self._keepers[shard], 0.0
        while not self._stopping.wait(pause):
            try:
                place = self.newest[shard] = keeper.next_place()
            except ServiceError as error:
                if self._stopping.is_set():
                    return
                if self.announced[shard] is None or error.code == "fenced":
                    self.fatal = ServiceError(error.code, f"shard {shard}: {error}")
                    self._wake()
                    return
                _log.error("shard %d cannot start again: %s", shard, error)
                pause = min(max(2 * pause, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
                continue
            if self.announced[shard]:
                self.prepare(shard)
                _log.warning("shard %d is back, on %s", shard, place["control"])
            self.announced[shard], since = place, time.monotonic()
            self.up.add(shard)
            self._wake()
            keeper.outlive()
            self.up.discard(shard)
            if not self._stopping.is_set():
                _log.error("shard %d has ended; it is being started again", shard)
            pause = max(0.0, since + _FIRST_PAUSE_S - time.monotonic())

    def begin_stop(self) -> None:
        if not self._stopping.is_set():
            self._stopping.set()
            self._stoppers = [threading.Thread(target=keeper.stop) for keeper in self._keepers]
            for stopper in self._stoppers:
                stopper.start()

    @property
    def is_stopping(self) -> bool:
        return any(stopper.is_alive() for stopper in self._stoppers)

    def close(self) -> None:
        self.begin_stop()
        for stopper in self._stoppers:
            stopper.join()
        for follower in self._followers:
            follower.join(_LONGEST_PAUSE_S)
