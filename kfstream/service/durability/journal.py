"""Writing the journal and the snapshots, a group at a time, beside the serving loop.

One commit is under way at most. Whatever arrives meanwhile makes up the next.
"""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import msgpack

from kfstream.service.core import Core
from kfstream.service.durability.snapshots import Parts, Position, capture
from kfstream.store import records
from kfstream.store.interface import Commit, LostStoreError, Store, StoreError

_log = logging.getLogger(__name__)
# Records that nobody waits for are buffered this long, to save disk writes.
_GATHER_S = 0.02
_RETRY_S = 0.5
_MOST_UNSTORED_BYTES = 128 << 20
# A snapshot is due after this much work, which a restart would redo. Snapshots take at most a tenth of the time.
_WORK_BETWEEN_SNAPSHOTS_S, _SNAPSHOT_SHARE = 0.4, 0.1
_SNAPSHOT_EVERY_S, _BYTES_BETWEEN_SNAPSHOTS = 60.0, 256 << 20
_BACKLOG_PATIENCE_S = 10.0
_PRUNE_EVERY_S, _IDLE_PRUNE_EVERY_S = 1.0, 3600.0


@dataclass(frozen=True)
class Retention:
    size: int
    age: float


@dataclass(slots=True)
class Ticket:
    """A request's place in the journal. It may be applied once `stored`, and never after an `error`."""

    number: int
    stored: bool = False
    error: StoreError | None = None


@dataclass
class _Attempt:
    records: list[records.Record]
    size: int
    tickets: list[Ticket]
    parts: Parts
    future: Future[tuple[float, int | None]]


class NoJournal:
    """For `--memory`."""

    is_behind = False

    def request(self, packed: bytes) -> Ticket:
        return Ticket(0, stored=True)

    def applying(self, ticket: Ticket) -> None:
        pass

    def collect(self) -> None:
        pass

    def tick(self, now: float, work: float) -> float | None:
        return None

    def settle(self) -> None:
        pass


class Journal:
    def __init__(
        self,
        store: Store,
        core: Core,
        recovered: Position,
        snapshot_at: int,
        retention: Retention,
        wake: Callable[[], None],
        on_commit: Callable[[float], None],
    ) -> None:
        self._store, self._core, self._retention = store, core, retention
        self._wake, self._on_commit = wake, on_commit
        self._position, self._snapshot_at = recovered, snapshot_at
        self._writer = ThreadPoolExecutor(1, "journal")
        self._attempt: _Attempt | None = None
        self._records: list[records.Record] = []
        self._tickets: list[Ticket] = []
        self._unstored_parts: Parts = {}
        self._size = 0
        self._error: StoreError | None = None
        self._needs_snapshot = False  # records were dropped, so new ones are useless without one
        self._dropping = False
        self._write_at = self._snapshot_by = math.inf
        self._pruned_at, self._stored_bytes, self._failures = -math.inf, 0, 0
        self._work = self._snapshot_cost = 0.0
        self._tail_bytes, self._overdue_since = 0, math.inf
        core.record = self.add

    def add(self, record: records.Record, size: int = 0) -> None:
        if not self._dropping:
            self._records.append(record)
            self._size += size + 100

    def request(self, packed: bytes) -> Ticket:
        position = self._position
        position.tickets += 1
        ticket = Ticket(position.tickets, error=self._error)
        if self._error is None:
            position.waiting[ticket.number] = packed
            self._tickets.append(ticket)
            self.add((records.REQUEST, ticket.number, packed), len(packed))
        return ticket

    def applying(self, ticket: Ticket) -> None:
        del self._position.waiting[ticket.number]
        self.add((records.APPLIED, ticket.number))

    def stats(self) -> dict[str, Any]:
        return {
            "bytes": self._stored_bytes,
            "unstored_bytes": self._size + (self._attempt.size if self._attempt else 0),
            "failures": self._failures,
            "error": self._error and str(self._error),
        }

    def collect(self) -> None:
        """Take in the result of a commit that has ended. Raises LostStoreError."""
        attempt = self._attempt
        if attempt is None or not attempt.future.done():
            return
        self._attempt = None
        try:
            seconds, stored_bytes = attempt.future.result()
        except LostStoreError:
            raise
        except StoreError as error:
            self._fail(attempt, error)
            return
        self._position.batch += 1
        self._on_commit(seconds)
        self._stored_bytes = self._stored_bytes + attempt.size if stored_bytes is None else stored_bytes
        for ticket in attempt.tickets:
            ticket.stored = True
        if attempt.parts:
            self._snapshot_at, self._snapshot_cost = self._position.batch, self._snapshot_cost + seconds
        if self._error and not self._dropping:
            _log.warning("the store works again")
            self._error = None

    def _fail(self, attempt: _Attempt, error: StoreError) -> None:
        if self._error is None:
            _log.error("%s. Requests that change anything are refused until it works again", error)
        self._error, self._failures = error, self._failures + 1
        for ticket in attempt.tickets + self._tickets:
            ticket.error = error
            del self._position.waiting[ticket.number]
        self._tickets = []
        if not self._dropping:
            self._records = [each for each in attempt.records + self._records if each[0] != records.REQUEST]
            self._size += attempt.size
        # These parts are of the state as it was, so they can be stored only along with a newer snapshot.
        self._unstored_parts |= attempt.parts
        self._needs_snapshot |= any(record[0] == records.GAP for record in attempt.records)
        self._write_at = time.monotonic() + _RETRY_S

    def tick(self, now: float, work: float) -> float | None:
        """After a turn that took `work` seconds, start a commit if one is due. Returns when to be called again."""
        if self._size > _MOST_UNSTORED_BYTES and self._error and not self._dropping:
            _log.error(
                "the journal will have a gap: too much input is waiting for the store. The state is kept"
            )
            self._records, self._size, self._dropping, self._needs_snapshot = [(records.GAP,)], 0, True, True
        if self._records:
            self._work += work
            self._write_at = min(self._write_at, now + _GATHER_S) if self._error is None else self._write_at
            self._snapshot_by = min(self._snapshot_by, now + min(_SNAPSHOT_EVERY_S, self._retention.age))
        if self._attempt is not None:
            return None
        prune_at = self._pruned_at + max(min(_IDLE_PRUNE_EVERY_S, self._retention.age), _PRUNE_EVERY_S)
        due = self._write_at if self._error else min(self._write_at, self._snapshot_by, prune_at)
        if not self._tickets and now < due:
            return due
        with_snapshot = self._is_time_for_snapshot(now)
        if self._needs_snapshot and not with_snapshot:
            return now + _GATHER_S
        self._start(now, with_snapshot)
        return None

    @property
    def is_behind(self) -> bool:
        """Whether input is coming faster than a working store takes it."""
        return self._size > _MOST_UNSTORED_BYTES and self._error is None

    def _is_time_for_snapshot(self, now: float) -> bool:
        is_stale = (
            now >= self._snapshot_by
            or self._work > max(_WORK_BETWEEN_SNAPSHOTS_S, self._snapshot_cost / _SNAPSHOT_SHARE)
            or self._tail_bytes > min(_BYTES_BETWEEN_SNAPSHOTS, self._retention.size / 4)
        )
        due = self._needs_snapshot or (is_stale and self._error is None)
        backlog = self._core.intake.backlog
        if due and backlog.queues:
            self._overdue_since = min(self._overdue_since, now)
            self._snapshot_by = now + _RETRY_S
            if now - self._overdue_since > _BACKLOG_PATIENCE_S:
                backlog.refuse_briefly()
            return False
        return due

    def _start(self, now: float, with_snapshot: bool) -> None:
        parts: Parts = {}
        position = self._position
        self._tail_bytes += self._size
        if with_snapshot:
            parts = self._unstored_parts | capture(self._core, replace(position, batch=position.batch + 1))
            self._unstored_parts, self._needs_snapshot, self._dropping = {}, False, False
            self._work, self._tail_bytes, self._snapshot_cost = 0.0, 0, time.monotonic() - now
            self._snapshot_by = self._overdue_since = math.inf
        commit = Commit(position.batch + 1, msgpack.packb(self._records), parts)
        prunes = with_snapshot or now >= self._pruned_at + _PRUNE_EVERY_S
        self._pruned_at = now if prunes else self._pruned_at
        covered = commit.number if parts else self._snapshot_at
        future = self._writer.submit(self._write, commit, covered if prunes else None)
        self._attempt = _Attempt(self._records, self._size, self._tickets, parts, future)
        self._records, self._tickets, self._size, self._write_at = [], [], 0, math.inf
        future.add_done_callback(lambda _: self._wake())

    def _write(self, commit: Commit, prune_through: int | None) -> tuple[float, int | None]:
        started = time.monotonic()
        self._store.commit(commit)
        seconds = time.monotonic() - started
        if prune_through is None:
            return seconds, None
        try:
            return seconds, self._store.prune(prune_through, self._retention.size, self._retention.age)
        except StoreError as error:
            _log.warning("cannot apply retention: %s", error)
            return seconds, None

    def settle(self) -> None:
        """Store all that there is, with a snapshot if the backlog allows. Raises StoreError."""
        self._wait()
        with_snapshot = not self._core.intake.backlog.queues
        if with_snapshot or not self._needs_snapshot:
            self._start(time.monotonic(), with_snapshot)
            self._wait()
        if self._error:
            raise self._error

    def _wait(self) -> None:
        if self._attempt:
            self._attempt.future.exception()
            self.collect()

    def close(self) -> None:
        self._writer.shutdown()
