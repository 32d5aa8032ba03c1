"""The service's models and their instances."""

import time
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

from kfstream.errors import ModelError, ServiceError, quoted, suggestion
from kfstream.estimators.design import steady_gains
from kfstream.limits import Limits
from kfstream.model.compiled import CompiledModel, Prior
from kfstream.native.structs import IntMatrix, Ints
from kfstream.protocol.addresses import estimate_topic
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.protocol.sharding import HashRange
from kfstream.service.stream.packing import EstimatePacker
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import FOREVER, HELD, INVALID, Results, Timeline
from kfstream.timeline.single import Single

_SLICE_AT_FOUR_STATES = 30_000  # steps
_MOST_BYTES_OF_ROWS = 64 << 20  # with their estimates, of one body
_MOST_SPARE_BYTES = 1 << 20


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


@dataclass(slots=True, eq=False)
class Instance:
    fleet: "Fleet"
    id: str
    topic: bytes
    line: Timeline
    params: Any  # these two as the user gave them
    initial: Any
    meter: RateMeter
    # The last estimate, and the last message of any outcome. Only a timeout or expiry keeps them up to date.
    estimated_at: float
    active_at: float
    address: int = 0  # of `line`; its fleet sets it
    held: tuple[Any, Any] = None, None  # the echo and the receipt of a held measurement
    warned: tuple[str, ...] = ()  # unknown fields that were reported


class Fleet:
    """A model and its instances."""

    def __init__(self, model: CompiledModel, limits: Limits, expires: bool) -> None:
        self.name = model.spec.name
        self.engine = Engine(model)
        self.timeout = model.spec.stream.timeout
        self.by_address: dict[int, Instance] = {}
        self.packer = EstimatePacker(self.engine.states, self.engine.writer.sensor_names)
        self.single = Single(self.engine, self.timeline_at)
        self._addresses: dict[str, int] = {}  # by key, for the rows of a fleet's block
        self._last_keys: tuple[list[str], Ints] | None = None  # cached, since they usually repeat
        # When each instance next needs an extrapolated estimate, soonest first.
        self.due: OrderedDict[Instance, float] = OrderedDict()
        self.warned: tuple[str, ...] = ()  # unknown fields in messages that have no one instance
        self.touched: set[int] = set()  # the addresses of those changed since the last snapshot
        self.is_saved = False
        self._is_timed = expires or self.timeout is not None
        self._spare: Results | None = None
        self._slice = max(1, _SLICE_AT_FOUR_STATES * 64 // max(64, model.size**3))
        self.set_limits(limits)

    def set_limits(self, limits: Limits) -> None:
        self.engine.rules.limit_history(limits.history_bytes)
        row_bytes = self.engine.writer.dtype.itemsize + 8 * self.engine.states**2
        self.most_rows = min(limits.rows, max(1, _MOST_BYTES_OF_ROWS // row_bytes))

    def has_model(self, model: CompiledModel) -> bool:
        return self.engine.model.spec.model_dump_json() == model.spec.model_dump_json()

    def prior(self, params: Any, initial: Any) -> Prior:
        is_default = params is None and initial is None
        return self.engine.model.default_prior if is_default else self.engine.prior(params, initial)

    def results_for(self, rows: IntMatrix) -> Results:
        # A row gives two results when it settles one that was held.
        room, out = 2 * len(rows) + 2, self._spare
        if out is None or len(out.nis) < room:
            return self.engine.new_results(room)
        self._spare = None
        return out

    def recycle(self, out: Results) -> None:
        """Keep published results for reuse. Allocating new ones takes longer than a message does."""
        if out.P.nbytes <= _MOST_SPARE_BYTES:
            out.clear()
            self._spare = out

    def add(self, instance: Instance) -> None:
        address = instance.address = instance.line.address
        self.by_address[address] = instance
        self.touched.add(address)
        if key := instance.id.partition("/")[2]:
            self._addresses[key] = address

    def remove(self, instance: Instance) -> None:
        self.engine.discard(instance.line)
        self.due.pop(instance, None)
        self.touched.discard(instance.address)
        self._last_keys = None
        self._addresses.pop(instance.id.partition("/")[2], None)
        del self.by_address[instance.address]

    def addresses_of(self, keys: list[str]) -> Ints:
        """Raises KeyError if one has no instance."""
        if self._last_keys is None or self._last_keys[0] != keys:
            self._last_keys = keys, np.fromiter(map(self._addresses.__getitem__, keys), np.int64, len(keys))
        return self._last_keys[1]

    def run_slice(self, rows: IntMatrix, out: Results, start: int) -> int:
        """Run rows for some tens of milliseconds at most. Returns the index of the first that is left."""
        rules = self.engine.rules
        rules.allowance = self._slice
        done = self.engine.run(rows, out, self.timeline_at, start)
        rules.allowance = FOREVER
        return done

    def note_activity(self, addresses: list[int], estimated: bool) -> None:
        self.touched.update(addresses)
        if self._is_timed:
            now = time.monotonic()
            for address in addresses:
                instance = self.by_address[address]
                instance.active_at = now
                if estimated:
                    instance.estimated_at = now
                    self.schedule_timeout(instance, now)

    def schedule_timeout(self, instance: Instance, now: float) -> None:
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
    def __init__(self, limits: Limits, expires: bool, hash_range: HashRange) -> None:
        self.limits, self.expires, self.hash_range = limits, expires, hash_range
        self.fleets: dict[str, Fleet] = {}
        self.instances: dict[str, Instance] = {}
        self.deleted: set[str] = set()  # since the last snapshot
        # Outcomes that no model's kernel counted: malformed messages, and those of earlier runs and models.
        self.other_outcomes = np.zeros(len(OUTCOMES), np.int64)

    def outcomes(self) -> dict[str, int]:
        counts = sum((each.engine.rules.outcomes for each in list(self.fleets.values())), self.other_outcomes)
        return dict(zip(OUTCOMES, counts.tolist(), strict=True))

    def health(self) -> dict[str, int]:
        """How many instances are in each state of health."""
        zeros = np.zeros(len(HEALTH), int)
        counts = sum((each.engine.rules.health_counts for each in list(self.fleets.values())), zeros)
        return dict(zip(HEALTH, counts.tolist(), strict=True))

    def count_invalid(self, id: str, count: int = 1) -> None:
        self.other_outcomes[INVALID] += count
        if instance := self.instances.get(id):
            instance.line.outcomes[INVALID] += count
            instance.fleet.touched.add(instance.address)

    def fleet_of(self, id: str) -> Fleet:
        name, slash, key = id.partition("/")
        if not name or name[0] == "!" or "\0" in id or (slash and not key):
            raise ServiceError(
                "bad_id", f"{quoted(id)} is no id: use MODEL or MODEL/KEY, with no leading '!'"
            )
        if len(id.encode()) > self.limits.id_bytes:
            raise ServiceError("limit", f"the id is longer than the limit of {self.limits.id_bytes} bytes")
        if name not in self.fleets:
            raise ServiceError(
                "unknown_model", f"unknown model {quoted(name)}; {suggestion(name, self.fleets)}"
            )
        return self.fleets[name]

    def _own_fleet_of(self, id: str) -> Fleet:
        fleet = self.fleet_of(id)
        if not self.hash_range.holds(id):
            shard, of = self.hash_range
            raise ServiceError("wrong_shard", f"{quoted(id)} does not belong to shard {shard} of {of}")
        return fleet

    def find(self, id: str) -> Instance:
        if id not in self.instances:
            self._own_fleet_of(id)
            raise ServiceError(
                "unknown_id", f"there is no instance {quoted(id)}: send it a measurement, or create it"
            )
        return self.instances[id]

    def create(self, id: str, params: Any = None, initial: Any = None) -> Instance:
        fleet = self._own_fleet_of(id)
        if id in self.instances:
            raise ServiceError("exists", f"{quoted(id)} exists already: reset or delete it")
        if len(self.instances) >= self.limits.instances:
            raise ServiceError("limit", f"the service has its limit of {self.limits.instances} instances")
        return self.add(fleet, id, fleet.engine.new_timeline(fleet.prior(params, initial)), params, initial)

    def add(self, fleet: Fleet, id: str, line: Timeline, params: Any, initial: Any) -> Instance:
        topic, meter, now = estimate_topic(id), RateMeter(int(line.outcomes.sum())), time.monotonic()
        instance = self.instances[id] = Instance(fleet, id, topic, line, params, initial, meter, now, now)
        fleet.add(instance)
        return instance

    def reset(self, id: str, params: Any = None, initial: Any = None) -> None:
        """What is not given stays as the instance had it."""
        instance = self.find(id)
        params = instance.params if params is None else params
        initial = instance.initial if initial is None else initial
        engine = instance.fleet.engine
        engine.reset(instance.line, engine.prior(params, initial))
        instance.params, instance.initial, instance.held = params, initial, (None, None)
        instance.fleet.note_activity([instance.address], estimated=False)
        instance.fleet.due.pop(instance, None)

    def delete(self, id: str) -> None:
        instance = self.find(id)
        instance.fleet.remove(instance)
        self.deleted.add(id)
        del self.instances[id]

    def put_model(self, model: CompiledModel, replace: bool = False, only_try: bool = False) -> None:
        """Add a model, or change one. Instances keep their state; with `replace`, those that cannot are deleted."""
        name = model.spec.name
        old = self.fleets.get(name)
        if old is None and len(self.fleets) >= self.limits.models:
            raise ServiceError("limit", f"the service has its limit of {self.limits.models} models")
        if old is not None and old.has_model(model):
            return
        fleet = Fleet(model, self.limits, self.expires)
        carried = old.by_address.values() if old else ()
        priors = {instance: _carried_prior(instance, fleet, replace) for instance in carried}
        if only_try:
            return
        if old is not None:
            for instance, prior in priors.items():
                if prior is None:
                    self.delete(instance.id)
                    continue
                instance.line = fleet.engine.adopt(old.engine, instance.line, prior)
                instance.fleet = fleet
                instance.held = instance.held[0] if instance.line.outcomes[HELD] else None, None
                fleet.add(instance)
                if old.timeout is None:
                    instance.estimated_at = time.monotonic()
                fleet.schedule_timeout(instance, time.monotonic())
            self.other_outcomes += old.engine.rules.outcomes
        self.fleets[name] = fleet


def _state_names(model: CompiledModel) -> list[str]:
    """The same four states have another covariance when they are a rotation."""
    names = list(model.spec.states)
    for start in reversed(model.space.rotations):
        names[start : start + 4] = [f"rotation({', '.join(names[start : start + 4])})"]
    return names


def _carried_prior(instance: Instance, fleet: Fleet, replace: bool) -> Prior | None:
    old_states, new_states = (_state_names(each.engine.model) for each in (instance.fleet, fleet))
    try:
        if old_states != new_states:
            raise ModelError(f"its states were {', '.join(old_states)} and are now {', '.join(new_states)}")
        prior = fleet.prior(instance.params, instance.initial)
        steady_gains(fleet.engine.model, prior)  # may not exist for its parameters
        return prior
    except ModelError as error:
        if replace:
            return None
        raise ServiceError(
            "model_changed",
            f"model {quoted(fleet.name)} has changed so that {quoted(instance.id)} cannot keep its state: {error}. "
            "Give the new model another name, or use replace to delete such instances",
        ) from None
