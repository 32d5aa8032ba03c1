"""The service's models and their instances."""

import time
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import numpy as np

from kfstream.errors import ModelError, ServiceError, quoted, suggestion
from kfstream.limits import Limits
from kfstream.model.compiled import CompiledModel, Prior
from kfstream.protocol.addresses import estimate_topic
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import INVALID, Timeline


class RateMeter:
    """How fast a count rises, since a reading at least a second old."""

    __slots__ = ("_count", "_rate", "_since")

    def __init__(self, count: int = 0) -> None:
        self._since, self._count = time.monotonic(), count
        self._rate: float | None = None

    def read(self, count: int) -> float:
        now = time.monotonic()
        rate = (count - self._count) / max(now - self._since, 1.0)
        if now - self._since >= 1:
            self._since, self._count, self._rate = now, count, rate
        return rate if self._rate is None else self._rate


class Instance:
    __slots__ = ("heard", "held", "host", "id", "initial", "line", "meter", "params", "topic", "warned")

    def __init__(self, host: "Host", id: str, line: Timeline, params: Any, initial: Any) -> None:
        self.host, self.id, self.line = host, id, line
        self.params, self.initial = params, initial  # as the user gave them
        self.topic = estimate_topic(id)
        self.meter = RateMeter()
        self.heard = time.monotonic()
        self.held: Any = None  # what to publish with the held measurement's estimate
        self.warned: tuple[str, ...] = ()  # unknown fields that were reported


class Host:
    """A model and its instances."""

    def __init__(self, model: CompiledModel) -> None:
        self.name = model.spec.name
        self.engine = Engine(model)
        self.timeout = model.spec.stream.timeout
        self.by_address: dict[int, Instance] = {}
        # When each instance next needs an extrapolated estimate, soonest first.
        self.due: OrderedDict[Instance, float] = OrderedDict()
        self.warned: tuple[str, ...] = ()  # unknown fields in messages that have no one instance

    def hear(self, instance: Instance, now: float) -> None:
        instance.heard = now
        self.expect(instance, now)

    def expect(self, instance: Instance, now: float) -> None:
        if self.timeout is not None:
            self.due[instance] = now + self.timeout
            self.due.move_to_end(instance)

    def take_due(self, now: float, most: int) -> list[Instance]:
        silent: list[Instance] = []
        while self.due and len(silent) < most and next(iter(self.due.values())) <= now:
            silent.append(self.due.popitem(last=False)[0])
        return silent

    def timeline_at(self, address: int) -> Timeline:
        return self.by_address[address].line


class Registry:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.hosts: dict[str, Host] = {}
        self.instances: dict[str, Instance] = {}
        # Outcomes that no model's kernel counted: malformed messages, and those of replaced models.
        self.other_outcomes = np.zeros(len(OUTCOMES), np.int64)

    def outcomes(self) -> dict[str, int]:
        counts = self.other_outcomes + sum(host.engine.rules.outcomes for host in self.hosts.values())
        return dict(zip(OUTCOMES, counts.tolist(), strict=True))

    def health(self) -> dict[str, int]:
        """How many instances are in each state of health."""
        counts = sum(
            (host.engine.rules.health_counts for host in self.hosts.values()), np.zeros(len(HEALTH), int)
        )
        return dict(zip(HEALTH, counts.tolist(), strict=True))

    def count_invalid(self, id: str, count: int = 1) -> None:
        self.other_outcomes[INVALID] += count
        if instance := self.instances.get(id):
            instance.line.outcomes[INVALID] += count

    def host_of(self, id: str) -> Host:
        name, slash, key = id.partition("/")
        if not name or name[0] == "!" or "\0" in id or (slash and not key):
            raise ServiceError(
                "bad_id", f"{quoted(id)} is no id: use MODEL or MODEL/KEY, with no leading '!'"
            )
        if len(id.encode()) > self.limits.id_bytes:
            raise ServiceError("limit", f"the id is longer than the limit of {self.limits.id_bytes} bytes")
        if name not in self.hosts:
            raise ServiceError(
                "unknown_model", f"unknown model {quoted(name)}; {suggestion(name, self.hosts)}"
            )
        return self.hosts[name]

    def find(self, id: str) -> Instance:
        if id not in self.instances:
            self.host_of(id)
            raise ServiceError(
                "unknown_id", f"there is no instance {quoted(id)}: send it a measurement, or create it"
            )
        return self.instances[id]

    def matching(self, prefix: str) -> Iterator[Instance]:
        return (instance for id, instance in self.instances.items() if id.startswith(prefix))

    def create(self, id: str, params: Any = None, initial: Any = None) -> Instance:
        host = self.host_of(id)
        if id in self.instances:
            raise ServiceError("exists", f"{quoted(id)} exists already: reset or delete it")
        if len(self.instances) >= self.limits.instances:
            raise ServiceError("limit", f"the service has its limit of {self.limits.instances} instances")
        prior = None if params is None and initial is None else host.engine.prior(params, initial)
        instance = Instance(host, id, host.engine.new_timeline(prior), params, initial)
        self.instances[id] = host.by_address[instance.line.address] = instance
        return instance

    def reset(self, id: str, params: Any = None, initial: Any = None) -> None:
        """What is not given stays as the instance had it."""
        instance = self.find(id)
        params = instance.params if params is None else params
        initial = instance.initial if initial is None else initial
        engine = instance.host.engine
        engine.reset(instance.line, engine.prior(params, initial))
        instance.params, instance.initial, instance.held = params, initial, None
        instance.host.due.pop(instance, None)

    def delete(self, id: str) -> None:
        instance = self.find(id)
        instance.host.engine.discard(instance.line)
        instance.host.due.pop(instance, None)
        del self.instances[id], instance.host.by_address[instance.line.address]

    def put_model(self, model: CompiledModel, replace: bool = False) -> None:
        """Add a model, or change one. Instances keep their state; with `replace`, those that cannot are deleted."""
        name = model.spec.name
        old = self.hosts.get(name)
        if old is None and len(self.hosts) >= self.limits.models:
            raise ServiceError("limit", f"the service has its limit of {self.limits.models} models")
        if old is not None and old.engine.model.spec.model_dump_json() == model.spec.model_dump_json():
            return
        host = Host(model)
        if old is not None:
            priors = {
                instance: _carried_prior(instance, host, replace) for instance in old.by_address.values()
            }
            for instance, prior in priors.items():
                if prior is None:
                    self.delete(instance.id)
                    continue
                instance.line = host.engine.adopt(old.engine, instance.line, prior)
                instance.host, instance.held = host, None
                host.by_address[instance.line.address] = instance
                host.expect(instance, time.monotonic())
            self.other_outcomes += old.engine.rules.outcomes
        self.hosts[name] = host


def _carried_prior(instance: Instance, host: Host, replace: bool) -> Prior | None:
    old_states, new_states = instance.host.engine.model.spec.states, host.engine.model.spec.states
    try:
        if old_states != new_states:
            raise ModelError(f"its states were {', '.join(old_states)} and are now {', '.join(new_states)}")
        return host.engine.prior(instance.params, instance.initial)
    except ModelError as error:
        if replace:
            return None
        raise ServiceError(
            "model_changed",
            f"model {quoted(host.name)} has changed so that {quoted(instance.id)} cannot keep its state: {error}. "
            "Give the new model another name, or use replace to delete such instances",
        ) from None
