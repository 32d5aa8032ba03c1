"""Bodies in, estimates out. Measurements gather by model, and one kernel call runs each gathering."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfstream.errors import KfstreamError, MeasurementError, quoted, suggestion
from kfstream.native.structs import IntMatrix
from kfstream.protocol.measurements import (
    BLOCK_FIELDS,
    MEASUREMENT_FIELDS,
    Block,
    is_block,
    read_block,
    read_measurement,
)
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.service.events import Events, Publish
from kfstream.service.outgoing import Echo, block_fields, estimate_fields
from kfstream.service.registry import Host, Instance, Registry
from kfstream.stamps import MAX_STAMP_NS, NS
from kfstream.timeline import records as r
from kfstream.timeline.notes import describe
from kfstream.timeline.records import Results

_MOST_PROBLEMS_IN_A_REPLY = 10
_MOST_UNKNOWN_FIELDS = 16


@dataclass(slots=True)
class Receipt:
    """What became of the measurements of one `send`."""

    counts: list[int] = field(default_factory=lambda: [0] * len(OUTCOMES))
    problems: list[str] = field(default_factory=list)

    def note(self, problem: str) -> None:
        if len(self.problems) < _MOST_PROBLEMS_IN_A_REPLY:
            self.problems.append(problem)

    def fields(self) -> dict[str, Any]:
        outcomes = {name: count for name, count in zip(OUTCOMES, self.counts, strict=True) if count}
        return {"outcomes": outcomes} | ({"problems": self.problems} if self.problems else {})


@dataclass(slots=True)
class _Gathering:
    rows: list[bytes] = field(default_factory=list)
    sources: list[tuple[Echo, Receipt | None]] = field(default_factory=list)  # by tag


class Intake:
    def __init__(self, registry: Registry, publish: Publish, events: Events) -> None:
        self._registry, self._publish, self._events = registry, publish, events
        self._gathered: dict[Host, _Gathering] = {}

    def take(self, id: str, body: Any, receipt: Receipt | None = None) -> None:
        """Take a body for the next `flush`. Raises, having counted it, if none of it can be taken."""
        try:
            instance = self._registry.instances.get(id)
            host = instance.host if instance else self._registry.host_of(id)
            if is_block(body):
                self._take_block(host, id, body, receipt)
                return
        except KfstreamError as error:
            self.refuse(id, str(error), receipt, _size(body))
            raise
        if type(body) is not list:
            self._take_measurement(host, id, body, receipt, "")
            return
        for index, fields in enumerate(body):
            self._take_measurement(host, id, fields, receipt, f"measurement {index}: ")

    def refuse(self, id: str, problem: str, receipt: Receipt | None = None, count: int = 1) -> None:
        self._registry.count_invalid(id, count)
        self._events.report(
            id[: self._registry.limits.id_bytes].replace("\0", ""), "invalid", problem, count=count
        )
        if receipt:
            receipt.counts[r.INVALID] += count
            receipt.note(problem)

    def flush(self) -> None:
        gathered, self._gathered = self._gathered, {}
        for host, gathering in gathered.items():
            out = self._run(host, host.engine.as_words(b"".join(gathering.rows)))
            self._publish_each(host, out, gathering.sources)

    def extrapolate(self, host: Host, instances: list[Instance], now: float) -> list[Instance]:
        """Publish where silent instances should be by now. Returns those for which that is finite."""
        engine = host.engine
        rows = [
            engine.writer.request(instance.line.address, 0, r.EXTRAPOLATE, min(t_ns, MAX_STAMP_NS))
            for instance in instances
            if (t_ns := engine.newest(instance.line).t + round((now - instance.heard) * NS)) >= -MAX_STAMP_NS
        ]
        out = self._run(host, engine.as_words(b"".join(rows)))
        going = []
        for index, facts in enumerate(out.facts[: out.count].tolist()):
            if facts[r.OUTCOME] == r.PREDICTED:
                going.append(instance := host.by_address[facts[r.TIMELINE]])
                x, P = out.x[index].tolist(), out.P[index].tolist()
                self._publish(instance.topic, estimate_fields(instance, facts, x, P, np.nan, None))
                self._report(instance, facts, None)
        return going

    def _take_measurement(
        self, host: Host, id: str, fields: Any, receipt: Receipt | None, where: str
    ) -> None:
        gathering = self._gathered.get(host) or self._gathered.setdefault(host, _Gathering())
        instance = self._registry.instances.get(id)
        try:
            measurement = read_measurement(fields)
            if instance is None:
                host.engine.writer.measurement(0, 0, measurement)  # a bad message must not create an instance
                instance = self._registry.create(id)
            row, z = host.engine.writer.measurement(instance.line.address, len(gathering.rows), measurement)
        except KfstreamError as error:
            self.refuse(id, f"{where}{error}", receipt)
        else:
            gathering.rows.append(row)
            gathering.sources.append(((z, measurement.truth), receipt))
        if type(fields) is dict and not fields.keys() <= MEASUREMENT_FIELDS:
            self._warn_of_fields(id, fields, MEASUREMENT_FIELDS, receipt)

    def _warn_of_fields(self, id: str, fields: Any, known: frozenset[str], receipt: Receipt | None) -> None:
        owner = self._registry.instances.get(id) or self._registry.host_of(id)
        for key in fields:
            name = str(key)[:60]
            if key not in known and name not in owner.warned and len(owner.warned) < _MOST_UNKNOWN_FIELDS:
                owner.warned += (name,)
                problem = f"unknown field {quoted(name)} is ignored; {suggestion(name, sorted(known))}"
                self._events.report(id, "unknown_field", problem)
                if receipt:
                    receipt.note(problem)

    def _run(self, host: Host, rows: IntMatrix) -> Results:
        # A row gives two results when it settles one that was held.
        out = Results(2 * len(rows) + 2, host.engine.states)
        host.engine.run(rows, out, host.timeline_at)
        return out

    def _publish_each(self, host: Host, out: Results, sources: Sequence[tuple[Echo, Receipt | None]]) -> None:
        count, now = out.count, time.monotonic()
        results = zip(
            *(column[:count].tolist() for column in (out.facts, out.x, out.P, out.nis)), strict=True
        )
        held_here: dict[Instance, Receipt | None] = {}
        for facts, x, P, nis in results:
            instance, outcome = host.by_address[facts[r.TIMELINE]], facts[r.OUTCOME]
            if facts[r.NOTES] & r.WAS_HELD:
                echo, receipt = instance.held, held_here.pop(instance, None)
                if receipt:
                    receipt.counts[r.HELD] -= 1
            else:
                echo, receipt = sources[facts[r.TAG]]
            if receipt:
                receipt.counts[outcome] += 1
            if outcome <= r.GATED:
                self._publish(instance.topic, estimate_fields(instance, facts, x, P, nis, echo))
                host.hear(instance, now)
            elif outcome == r.HELD:
                instance.held, held_here[instance] = echo, receipt
            if outcome > r.GATED or facts[r.NOTES]:
                self._report(instance, facts, receipt)

    def _report(self, instance: Instance, facts: list[int], receipt: Receipt | None) -> None:
        engine = instance.host.engine
        for kind, message in describe(engine.rules, facts, engine.writer.sensor_names[facts[r.SENSOR]]):
            if kind == "health":
                self._events.report(instance.id, kind, message, facts[r.TIME], health=HEALTH[facts[r.HEALTH]])
                continue
            self._events.report(instance.id, kind, message, facts[r.STAMP])
            if receipt:
                receipt.note(message)

    def _take_block(self, host: Host, id: str, body: Any, receipt: Receipt | None) -> None:
        block = read_block(body)
        if len(block.t_ns) > self._registry.limits.rows:
            raise MeasurementError(
                f"block: has {len(block.t_ns)} rows; the limit is {self._registry.limits.rows}"
            )
        if block.keys is not None and id != host.name:
            raise MeasurementError(f"block: with keys, the id is the model's name, {quoted(host.name)}")
        rows = host.engine.writer.block(block)
        rows["timeline"] = self._timelines(id, block, receipt)
        rows["tag"] = np.arange(len(rows))
        if not body.keys() <= BLOCK_FIELDS:
            self._warn_of_fields(id, body, BLOCK_FIELDS, receipt)
        words = host.engine.as_words(rows)
        self.flush()
        out = self._run(host, words if rows["timeline"].all() else words[rows["timeline"] != 0])
        self._publish_block(host, id, block, out, receipt)

    def _timelines(self, id: str, block: Block, receipt: Receipt | None) -> Any:
        """The address of each row's timeline, or zero for a row that is refused."""
        registry = self._registry
        ids = [id] * len(block.t_ns) if block.keys is None else [f"{id}/{key}" for key in block.keys]
        in_range = (block.t_ns >= -MAX_STAMP_NS) & (block.t_ns <= MAX_STAMP_NS)
        if block.keys is None and id in registry.instances and in_range.all():
            return registry.instances[id].line.address
        addresses = []
        for row, (row_id, usable) in enumerate(zip(ids, in_range.tolist(), strict=True)):
            try:
                if not usable:
                    raise MeasurementError(f"t_ns should be within {MAX_STAMP_NS:.0e} of zero")
                addresses.append((registry.instances.get(row_id) or registry.create(row_id)).line.address)
            except KfstreamError as error:
                self.refuse(row_id, f"block row {row}: {error}", receipt)
                addresses.append(0)
        return addresses

    def _publish_block(
        self, host: Host, id: str, block: Block, out: Results, receipt: Receipt | None
    ) -> None:
        facts = out.facts[: out.count]
        outcomes = facts[:, r.OUTCOME]
        own = np.ones(out.count, bool)
        held_here: dict[Instance, int] = {}
        for index in np.flatnonzero((outcomes > r.GATED) | (facts[:, r.NOTES] != 0)).tolist():
            row = facts[index].tolist()
            instance = host.by_address[row[r.TIMELINE]]
            if row[r.OUTCOME] == r.HELD:
                instance.held, held_here[instance] = None, index
            elif row[r.NOTES] & r.WAS_HELD and instance in held_here:
                own[held_here.pop(instance)] = False
            elif row[r.NOTES] & r.WAS_HELD:  # by an earlier message, so no row of this block
                own[index] = False
                if row[r.OUTCOME] <= r.GATED:
                    x, P, nis = out.x[index].tolist(), out.P[index].tolist(), out.nis.item(index)
                    self._publish(instance.topic, estimate_fields(instance, row, x, P, nis, instance.held))
            self._report(instance, row, receipt)
        if receipt:
            for outcome, count in enumerate(np.bincount(outcomes[own]).tolist()):
                receipt.counts[outcome] += count
        published = own & (outcomes <= r.GATED)
        if published.any():
            rows = slice(out.count) if published.all() else np.flatnonzero(published)
            self._publish(id.encode() + b"\0", block_fields(host, id, block, out, rows))
            now = time.monotonic()
            for address in np.unique(facts[rows, r.TIMELINE]).tolist():
                host.hear(host.by_address[address], now)


def _size(body: Any) -> int:
    """How many measurements a body stands for, as far as can be told."""
    if is_block(body):
        return max(1, len(body["t_ns"]) // 8)
    return max(1, len(body)) if type(body) is list else 1
