"""The service's state, and what it does with each message and at each timeout. It has no socket."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgpack

from kfstream.errors import KfstreamError, MeasurementError
from kfstream.limits import Limits
from kfstream.protocol.codec import decode
from kfstream.protocol.sharding import Fields, HashRange
from kfstream.service.registry import Fleet, RateMeter, Registry
from kfstream.service.requests.sessions import InheritedSessions, Sessions
from kfstream.service.stream.events import Events, Publish
from kfstream.service.stream.intake import Intake, size_of
from kfstream.service.stream.publisher import Publisher
from kfstream.stamps import MAX_STAMP_NS, NS
from kfstream.store import records

_log = logging.getLogger(__name__)
_EXTRAPOLATIONS_AT_ONCE = 1000
_EXPIRIES_AT_ONCE = 2000


class Core:
    """Given the same messages and requests in the same order, it comes to the same state. Recovery relies on that.

    So whatever depends on the clock or on load goes into the journal as a record of its own.
    """

    def __init__(self, limits: Limits, publish: Publish, expire: float | None, hash_range: HashRange) -> None:
        self.limits = limits
        self.record: Callable[[records.Record, int], None] = lambda record, size: None
        self.journal_stats: Callable[[], Fields | None] = lambda: None
        self.registry = Registry(limits, expire is not None, hash_range)
        self.events = Events(publish)
        self._publisher = Publisher(publish, self.events)
        self.intake = Intake(self.registry, self._publisher, self.events, self.record_refusal)
        self.sessions, self.inherited = Sessions(), InheritedSessions()
        self.shards: list[dict[str, str]] = []
        self.store_id: str | None = None
        self.markers: set[bytes] = set()
        self.run, self._started = secrets.token_hex(8), time.monotonic()
        self.meter: RateMeter | None = None
        self._expire, self._sweep_at = expire, None if expire is None else self._started + expire

    def set_limits(self, limits: Limits) -> None:
        self.limits = self.registry.limits = limits
        self.intake.backlog.most_rows = limits.backlog
        for fleet in self.registry.fleets.values():
            fleet.set_limits(limits)

    @contextmanager
    def silenced(self) -> Iterator[None]:
        """Publish nothing meanwhile. Recovery redoes work that subscribers have already seen."""
        publish, self._publisher.publish, self.events.silent = self._publisher.publish, None, True
        yield
        self._publisher.publish, self.events.silent = publish, False

    def receive(self, frames: list[bytes]) -> None:
        """Take a message from the measurement socket."""
        id, count = "", 1
        try:
            if len(frames) != 2:
                raise MeasurementError(f"a message has two frames, id and body, not {len(frames)}")
            if len(frames[0]) > self.limits.id_bytes:
                raise MeasurementError(f"the id is longer than the limit of {self.limits.id_bytes} bytes")
            id = frames[0].decode()
            body = decode(frames[1], self.limits)
            if self.intake.backlog.queues and self.intake.backlog.is_full(id):
                count = size_of(body)
                raise MeasurementError(
                    "the filter is too far behind to take more; send less, or less out of order"
                )
        except (KfstreamError, UnicodeDecodeError) as error:
            self.record((records.INVALID, id, count), len(id))
            problem = str(error) if isinstance(error, KfstreamError) else "the id is not UTF-8"
            self.intake.refuse(id, problem, count=count)
        else:
            self.record((records.MESSAGE, id, frames[1]), len(frames[1]))
            self.take_message(id, body)

    def take_message(self, id: str, body: Any) -> None:
        try:
            self.intake.take(id, body)
        except KfstreamError:  # counted and reported; there is nobody to reply to
            self.record_refusal(None)
        except Exception:
            # The message is in the journal, so a crash here would repeat at every restart.
            _log.exception("a message for %r met a fault in the service", id)
            self.record_refusal(None)

    def next_due(self) -> float | None:
        """When `tick` next has work, on the monotonic clock."""
        times = [next(iter(fleet.due.values())) for fleet in self.registry.fleets.values() if fleet.due]
        return min([*times, *filter(None, (self.events.due, self._sweep_at))], default=None)

    def tick(self, now: float) -> None:
        self.meter = self.meter or RateMeter(sum(self.registry.outcomes().values()))
        self.events.tick(now)
        for fleet in self.registry.fleets.values():
            if fleet.due and (stamps := self._timed_out(fleet, now)):
                self.record((records.EXTRAPOLATED, stamps), 50 * len(stamps))
                self.extrapolate(stamps)
        if self._expire and self._sweep_at and now >= self._sweep_at:
            self._delete_idle(now, self._expire)

    def extrapolate(self, stamps: Sequence[tuple[str, int]]) -> None:
        pairs = [(self.registry.instances[id], t_ns) for id, t_ns in stamps]
        self.intake.extrapolate(pairs[0][0].fleet, pairs)

    def _timed_out(self, fleet: Fleet, now: float) -> list[tuple[str, int]]:
        """The instances whose timeout has passed, each with the time that its own clock should show by now."""
        stamps = (
            (each.id, fleet.engine.newest(each.line).t + round((now - each.estimated_at) * NS))
            for each in fleet.take_due(now, _EXTRAPOLATIONS_AT_ONCE)
            if each.address not in self.intake.backlog.queues
        )
        return [(id, min(t_ns, MAX_STAMP_NS)) for id, t_ns in stamps if t_ns >= -MAX_STAMP_NS]

    def _delete_idle(self, now: float, expire: float) -> None:
        busy, instances = self.intake.backlog.queues, self.registry.instances.values()
        idle = [each.id for each in instances if now - each.active_at >= expire and each.address not in busy]
        for id in idle[:_EXPIRIES_AT_ONCE]:
            self.record((records.OPERATION, msgpack.packb({"op": "delete", "id": id})), len(id))
            self.registry.delete(id)
            self.events.report(id, "expired", f"the filter was idle for {expire:g} s, and is deleted")
        self._sweep_at = now + (0 if len(idle) > _EXPIRIES_AT_ONCE else min(expire / 4, 60))

    def record_refusal(self, place: int | None) -> None:
        self.record((records.REFUSED, place), 0)

    def totals(self) -> Fields:
        """It only reads, so another thread may call it."""
        return {
            "outcomes": self.registry.outcomes(),
            "models": len(self.registry.fleets),
            "instances": len(self.registry.instances),
            "health": self.registry.health(),
            "backlog": sum(list(self.intake.backlog.rows.values())),
            "uptime": time.monotonic() - self._started,
            "journal": self.journal_stats(),
        }
