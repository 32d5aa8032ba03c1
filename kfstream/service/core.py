"""What the service does with each message and request. It has no socket."""

import secrets
from collections.abc import Callable
from typing import Any

from kfstream import __version__
from kfstream.errors import KfstreamError, ServiceError
from kfstream.limits import Limits
from kfstream.model.compiled import CompiledModel
from kfstream.protocol import requests
from kfstream.protocol.codec import PROTOCOL, decode
from kfstream.protocol.outcomes import HEALTH
from kfstream.protocol.requests import Request
from kfstream.service.events import Events, Publish
from kfstream.service.intake import Intake, Receipt
from kfstream.service.outgoing import reply_fields
from kfstream.service.registry import RateMeter, Registry
from kfstream.service.sessions import Sessions
from kfstream.timeline.engine import count_outcomes
from kfstream.timeline.results import forecast, newest_estimate, noise_scales, smooth

Fields = dict[str, Any]
# A receipt is complete only after the next flush.
Answer = Fields | Receipt
_CHANGES = frozenset(("put_model", "create", "reset", "delete", "send"))
_EXTRAPOLATIONS_AT_ONCE = 1000


class Core:
    def __init__(self, limits: Limits, publish: Publish) -> None:
        self.limits = limits
        self.registry = Registry(limits)
        self.events = Events(publish)
        self.intake = Intake(self.registry, publish, self.events)
        self.sessions = Sessions()
        self.shards: list[dict[str, str]] = []
        self.markers: set[bytes] = set()
        self._run = secrets.token_hex(8)
        self._meter = RateMeter()

    def receive(self, frames: list[bytes]) -> None:
        """Take a message from the measurement socket."""
        id = ""
        try:
            if len(frames) != 2:
                raise ServiceError("bad_message", f"a message has two frames, id and body, not {len(frames)}")
            id = frames[0].decode()
            body = decode(frames[1], self.limits)
        except UnicodeDecodeError:
            self.intake.refuse("", "the id is not UTF-8")
        except KfstreamError as error:
            self.intake.refuse(id, str(error))
        else:
            try:
                self.intake.take(id, body)
            except KfstreamError:
                return  # counted and reported; there is nobody to reply to

    def answer(self, request: Request, model: CompiledModel | None = None) -> Answer:
        """Carry out a request; `put_model` comes with its model compiled. Raises KfstreamError."""
        key = (request.session, request.seq) if request.seq is not None and request.op in _CHANGES else None
        if key and self.sessions.was_applied(key):
            forgotten: Fields = {"outcomes": {}} if request.op == "send" else {}
            return self.sessions.replies.get(key, forgotten)  # type: ignore[no-any-return]
        if request.op != "send":
            self.intake.flush()
        operation: Callable[..., Answer] = getattr(self, f"_{request.op}")
        answer = operation(request, model) if model else operation(request)
        if key:
            self.sessions.remember(key, answer)
        return answer

    def next_due(self) -> float | None:
        """When `tick` next has work, on the monotonic clock."""
        times = [next(iter(host.due.values())) for host in self.registry.hosts.values() if host.due]
        return min(times if self.events.due is None else [*times, self.events.due], default=None)

    def tick(self, now: float) -> None:
        self.events.tick(now)
        for host in self.registry.hosts.values():
            if host.due and (silent := host.take_due(now, _EXTRAPOLATIONS_AT_ONCE)):
                for instance in self.intake.extrapolate(host, silent, now):
                    host.expect(instance, now)

    def _hello(self, request: Request) -> Fields:
        return {
            "protocol": PROTOCOL,
            "version": __version__,
            "run": self._run,
            "shards": self.shards,
            "message_bytes": self.limits.message_bytes,
        }

    def _subscribed(self, request: requests.Subscribed) -> Fields:
        return {"subscribed": request.marker in self.markers}

    def _put_model(self, request: requests.PutModel, model: CompiledModel) -> Fields:
        self.registry.put_model(model, request.replace)
        return {"name": model.spec.name}

    def _models(self, request: Request) -> Fields:
        return {"models": {name: host.engine.model.source for name, host in self.registry.hosts.items()}}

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
        return {"estimate": reply_fields(newest_estimate(instance.host.engine, instance.line, instance.id))}

    def _forecast(self, request: requests.AtTime) -> Fields:
        instance = self.registry.find(request.id)
        return {
            "estimate": reply_fields(
                forecast(instance.host.engine, instance.line, instance.id, request.stamp())
            )
        }

    def _smooth(self, request: requests.AtTime) -> Fields:
        instance = self.registry.find(request.id)
        return {
            "estimate": reply_fields(
                smooth(instance.host.engine, instance.line, instance.id, request.stamp())
            )
        }

    def _stats(self, request: requests.AboutAny) -> Fields:
        fields: Fields
        if request.id is None:
            outcomes, meter, instances = self.registry.outcomes(), self._meter, self.registry.instances
            fields = {
                "models": len(self.registry.hosts),
                "instances": len(instances),
                "health": self.registry.health(),
            }
        else:
            instance = self.registry.find(request.id)
            engine, line = instance.host.engine, instance.line
            outcomes, meter = count_outcomes(line), instance.meter
            recent = dict(
                zip(engine.model.channels, (engine.newest(line).nis_window + 1).tolist(), strict=True)
            )
            fields = {
                "health": HEALTH[line.health],
                "recent_nis": recent,
                "noise_scales": noise_scales(engine, line),
            }
        return {"outcomes": outcomes, "rates": {"measurements": meter.read(sum(outcomes.values()))}} | fields
