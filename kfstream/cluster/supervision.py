"""Starting each shard, and restarting it when it ends. A `Supervisor` does that for a process or a Ray actor."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from kfstream.cluster.shard import ShardInfo
from kfstream.errors import KfstreamError, ServiceError
from kfstream.service.settings import Settings

_log = logging.getLogger(__name__)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 10.0


class Supervisor(Protocol):
    def __init__(self, settings: Settings) -> None: ...

    def start(self) -> ShardInfo:
        """Wait until the shard serves. Raises ServiceError if this attempt fails."""

    def wait_for_exit(self) -> None:
        """Wait until that run of it has ended."""

    def stop(self) -> None:
        """Stop it cleanly and for good. It may be called while the other two wait."""


class Shards:
    def __init__(self, supervisors: Sequence[Supervisor], wake: Callable[[], None]) -> None:
        self._supervisors, self._wake = supervisors, wake
        self.prepare: Callable[[int], None] = lambda shard: None  # called before clients learn of a restart
        self.newest: list[ShardInfo | None] = [None] * len(supervisors)
        self.announced: list[ShardInfo | None] = [None] * len(supervisors)
        self.up: set[int] = set()
        self.fatal: KfstreamError | None = None
        self._stopping = threading.Event()
        self._followers: list[threading.Thread] = []
        self._stoppers: list[threading.Thread] = []

    def start(self) -> None:
        for shard in range(len(self._supervisors)):
            self._followers.append(threading.Thread(target=self._follow, args=(shard,), daemon=True))
            self._followers[-1].start()

    def _follow(self, shard: int) -> None:
        supervisor, pause = self._supervisors[shard], 0.0
        while not self._stopping.wait(pause):
            try:
                info = self.newest[shard] = supervisor.start()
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
                _log.warning("shard %d is back, on %s", shard, info["control"])
            self.announced[shard], since = info, time.monotonic()
            self.up.add(shard)
            self._wake()
            supervisor.wait_for_exit()
            self.up.discard(shard)
            if not self._stopping.is_set():
                _log.error("shard %d has ended; it is being started again", shard)
            pause = max(0.0, since + _FIRST_PAUSE_S - time.monotonic())

    def begin_stop(self) -> None:
        if not self._stopping.is_set():
            self._stopping.set()
            self._stoppers = [threading.Thread(target=supervisor.stop) for supervisor in self._supervisors]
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
