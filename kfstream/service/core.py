"""What the service does with each message and request. It has no socket."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import msgpack

from kfstream.errors import KfstreamError, MeasurementError
from kfstream.limits import Limits
from kfstream.model.compiled import CompiledModel
from kfstream.protocol import requests
from kfstream.protocol.codec import decode
from kfstream.protocol.outcomes import HEALTH
from kfstream.protocol.requests import CHANGES, Request
from kfstream.protocol.sharding import HashRange
from kfstream.service.registry import Fleet, RateMeter, Registry
from kfstream.service.requests.inherited import InheritedSessions
from kfstream.service.requests.messages import hello_reply
from kfstream.service.requests.sessions import Sessions, fallback_reply
from kfstream.service.stream.events import Events, Publish
from kfstream.service.stream.intake import Intake, size_of
from kfstream.service.stream.packing import reply_fields
from kfstream.service.stream.publisher import Publisher
from kfstream.service.stream.receipts import Receipt
from kfstream.stamps import MAX_STAMP_NS, NS
from kfstream.store import records
from kfstream.timeline.engine import count_outcomes
from kfstream.timeline.results import forecast, newest_estimate, noise_scales, sensor_states, smooth

_log = logging.getLogger(__name__)
Fields = dict[str, Any]
# A receipt is complete only after the next flush, and once it has no unfinished jobs.
Answer = Fields | Receipt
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
        self.intake = Intake(self.registry, self._publisher, self.events, self._note_refusal)
        self.sessions, self.inherited = Sessions(), InheritedSessions()
        self.shards: list[dict[str, str]] = []
        self.store_id: str | None = None
        self.markers: set[bytes] = set()
        self.run, self._started = secrets.token_hex(8), time.monotonic()
        self._meter: RateMeter | None = None
        self._expire, self._sweep_at = expire, None if expire is None else self._started + expire

    def set_limits(self, limits: Limits) -> None:
        self.limits = self.registry.limits = limits
        self.intake.backlog.most_rows = limits.backlog
        for fleet in self.registry.fleets.values():
            fleet.set_limits(limits)

    @contextmanager
    def silenced(self) -> Iterator[None]:
        """For doing again what subscribers have already been told."""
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
            self.intake.refuse(
                id, str(error) if isinstance(error, KfstreamError) else "the id is not UTF-8", count=count
            )
        else:
            self.record((records.MESSAGE, id, frames[1]), len(frames[1]))
            self.take_message(id, body)

    def take_message(self, id: str, body: Any) -> None:
        try:
            self.intake.take(id, body)
        except KfstreamError:  # counted and reported; there is nobody to reply to
            self._note_refusal(None)
        except Exception:
            # The message is in the journal, so a fault that ended the process would end each restart too.
            _log.exception("a message for %r met a fault in the service", id)
            self._note_refusal(None)

    def must_wait(self, request: Request) -> bool:
        """Whether a change has to wait for the backlog."""
        backlog = self.intake.backlog
        if isinstance(request, requests.Send):
            return backlog.is_full(request.id)
        self.intake.flush()
        if isinstance(request, requests.PutModel):
            waits = any(queue[0].fleet.name == request.model["name"] for queue in backlog.queues.values())
        else:
            instance = self.registry.instances.get(getattr(request, "id", ""))
            waits = instance is not None and instance.address in backlog.queues
        if waits:
            backlog.refuse_briefly()
        return waits

    def answer(self, request: Request, model: CompiledModel | None = None) -> Answer:
        """Carry out a request; `put_model` comes with its model compiled. Raises KfstreamError."""
        operation: Callable[..., Answer] = getattr(self, f"_{request.op}")
        if model:
            operation = partial(operation, model=model)
        if request.op not in CHANGES:
            return operation(request)
        if request.seq is not None:
            forgotten = fallback_reply(request.op)
            if (earlier := self.sessions.earlier_reply(request.session, request.seq, forgotten)) is not None:
                self._note_refusal(None)
                return earlier  # type: ignore[no-any-return]
        if request.op != "send":
            self.intake.flush()
        try:
            answer = operation(request)
        except Exception:
            self._note_refusal(None)
            raise
        if request.seq is not None:
            self.sessions.remember(request.session, request.seq, answer)
        return answer

    def next_due(self) -> float | None:
        """When `tick` next has work, on the monotonic clock."""
        times = [next(iter(fleet.due.values())) for fleet in self.registry.fleets.values() if fleet.due]
        return min(
            times + [due for due in (self.events.due, self._sweep_at) if due is not None], default=None
        )

    def tick(self, now: float) -> None:
        self._meter = self._meter or RateMeter(sum(self.registry.outcomes().values()))
        self.events.tick(now)
        for fleet in self.registry.fleets.values():
            if fleet.due and (stamps := self._silent(fleet, now)):
                self.record((records.EXTRAPOLATED, stamps), 50 * len(stamps))
                self.extrapolate(stamps)
        if self._expire and self._sweep_at and now >= self._sweep_at:
            self._delete_idle(now, self._expire)

    def extrapolate(self, stamps: Sequence[tuple[str, int]]) -> None:
        pairs = [(self.registry.instances[id], t_ns) for id, t_ns in stamps]
        self.intake.extrapolate(pairs[0][0].fleet, pairs)

    def _silent(self, fleet: Fleet, now: float) -> list[tuple[str, int]]:
        """The instances whose timeout has passed, each with the time that its own clock should show by now."""
        return [
            (instance.id, min(t_ns, MAX_STAMP_NS))
            for instance in fleet.take_due(now, _EXTRAPOLATIONS_AT_ONCE)
            if instance.address not in self.intake.backlog.queues
            and (t_ns := fleet.engine.newest(instance.line).t + round((now - instance.estimated_at) * NS))
            >= -MAX_STAMP_NS
        ]

    def _delete_idle(self, now: float, expire: float) -> None:
        busy = self.intake.backlog.queues
        idle = [
            e.id
            for e in self.registry.instances.values()
            if now - e.active_at >= expire and e.address not in busy
        ]
        for id in idle[:_EXPIRIES_AT_ONCE]:
            self.record((records.OPERATION, msgpack.packb({"op": "delete", "id": id})), len(id))
            self.registry.delete(id)
            self.events.report(id, "expired", f"the filter was idle for {expire:g} s, and is deleted")
        self._sweep_at = now + (0 if len(idle) > _EXPIRIES_AT_ONCE else min(expire / 4, 60))

    def _note_refusal(self, place: int | None) -> None:
        self.record((records.REFUSED, place), 0)

    def _hello(self, request: Request) -> Fields:
        return hello_reply(self.run, self.store_id, self.shards, self.limits)

    def _subscribed(self, request: requests.Subscribed) -> Fields:
        return {"subscribed": request.marker in self.markers}

    def _put_model(self, request: requests.PutModel, model: CompiledModel) -> Fields:
        self.registry.put_model(model, request.replace)
        return {"name": model.spec.name}

    def _try_model(self, request: requests.PutModel, model: CompiledModel) -> Fields:
        self.registry.put_model(model, request.replace, only_try=True)
        return {"name": model.spec.name}

    def _models(self, request: Request) -> Fields:
        return {"models": {name: fleet.engine.model.source for name, fleet in self.registry.fleets.items()}}

    def _create(self, request: requests.Start) -> Fields:
        self.registry.create(request.id, request.params, request.initial)
        return {}

    def _reset(self, request: requests.Start) -> Fields:
        self.registry.reset(request.id, request.params, request.initial)
        return {}

    def _delete(self, request: requests.AboutOne) -> Fields:
        self.registry.delete(request.id)
        return {}

    def _list(self, request: requests.AboutAny) -> Fields:
        return {"ids": sorted(instance.id for instance in self.registry.matching(request.id or ""))}

    def _send(self, request: requests.Send) -> Receipt:
        receipt = Receipt()
        self.intake.take(request.id, request.body, receipt)
        return receipt

    def _get(self, request: requests.AboutOne) -> Fields:
        instance = self.registry.find(request.id)
        return {"estimate": reply_fields(newest_estimate(instance.fleet.engine, instance.line, instance.id))}

    def _forecast(self, request: requests.AtTime) -> Fields:
        instance = self.registry.find(request.id)
        return {
            "estimate": reply_fields(
                forecast(instance.fleet.engine, instance.line, instance.id, request.stamp())
            )
        }

    def _smooth(self, request: requests.AtTime) -> Fields:
        instance = self.registry.find(request.id)
        return {
            "estimate": reply_fields(
                smooth(instance.fleet.engine, instance.line, instance.id, request.stamp())
            )
        }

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

    def _stats(self, request: requests.AboutAny) -> Fields:
        if request.id is None:
            fields = self.totals()
            outcomes, meter = fields["outcomes"], self._meter or RateMeter()
        else:
            instance = self.registry.find(request.id)
            engine, line = instance.fleet.engine, instance.line
            outcomes, meter = count_outcomes(line), instance.meter
            belief = engine.newest(line)
            by_sensor = {
                "recent_nis": belief.nis_window + 1,
                "nis_sum": belief.nis_sum,
                "nis_count": belief.nis_count,
                "outliers": belief.outliers,
            }
            fields = {
                "health": HEALTH[line.health],
                "sensors": sensor_states(engine, line),
                **{
                    name: dict(zip(engine.model.channels, values.tolist(), strict=True))
                    for name, values in by_sensor.items()
                },
                "noise_scales": noise_scales(engine, line),
            }
        return {"outcomes": outcomes, "rates": {"measurements": meter.read(sum(outcomes.values()))}} | fields
