"""Checking measurements and running them. They are batched by model, with one kernel call for each batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kfstream.errors import KfstreamError, MeasurementError, quoted, suggestion
from kfstream.native.structs import IntMatrix
from kfstream.protocol import measurements as wire
from kfstream.protocol.codec import check_nesting
from kfstream.protocol.measurements import PLAIN_FIELDS, Block, is_block
from kfstream.service.registry import Fleet, Instance, Registry
from kfstream.service.stream.backlog import Backlog, Finish, Job
from kfstream.service.stream.events import Events
from kfstream.service.stream.packing import echo_of
from kfstream.service.stream.publisher import Publisher, Source
from kfstream.service.stream.receipts import Receipt
from kfstream.stamps import MAX_STAMP_NS
from kfstream.timeline import records as r
from kfstream.timeline.arrival import ROW_TAG, ROW_TIMELINE

_MOST_UNKNOWN_FIELDS = 16
_Batch = tuple[list[bytes], list[Source]]  # rows, and what goes with each


class Intake:
    def __init__(
        self, registry: Registry, publisher: Publisher, events: Events, on_refusal: Callable[[int], None]
    ) -> None:
        """`on_refusal` gets the index in its body of each refused measurement."""
        self._registry, self._publisher, self._events = registry, publisher, events
        self._on_refusal = on_refusal
        self.backlog = Backlog(registry.limits.backlog)
        self._batches: dict[Fleet, _Batch] = {}

    def take(self, id: str, body: Any, receipt: Receipt | None = None) -> None:
        """Add a body to the batch for the next `flush`. If all of it is refused, count it and raise."""
        instance = self._registry.instances.get(id)
        if instance and self._take_plain(instance, body, receipt):
            return
        try:
            fleet = instance.fleet if instance else self._registry.fleet_of(id)
            if (size := size_of(body)) > fleet.most_rows:
                raise MeasurementError(
                    f"the body has {size} rows; the limit for this model is {fleet.most_rows}"
                )
            if is_block(body):
                self._take_block(fleet, id, body, receipt)
                return
        except KfstreamError as error:
            self.refuse(id, str(error), receipt, size_of(body))
            raise
        if type(body) is not list:
            self._take_measurement(fleet, id, body, receipt, None)
            return
        for index, fields in enumerate(body):
            if not (instance and self._take_plain(instance, fields, receipt)):
                self._take_measurement(fleet, id, fields, receipt, index)

    def refuse(self, id: str, problem: str, receipt: Receipt | None = None, count: int = 1) -> None:
        self._registry.count_invalid(id, count)
        instance = self._registry.instances.get(id)
        if instance and instance.address not in self.backlog.queues:  # or a flood would add to the backlog
            rows, sources = self._batches.setdefault(instance.fleet, ([], []))
            rows.append(instance.fleet.engine.writer.malformed(instance.address, len(rows), count))
            sources.append((None, None))
        shown_id = id[: self._registry.limits.id_bytes].replace("\0", "")
        self._events.report(shown_id, "invalid", problem, count=count)
        if receipt:
            receipt.counts[r.INVALID] += count
            receipt.note(problem)

    def flush(self) -> bool:
        """Run the batches. Returns whether there were any."""
        batches, queues = self._batches, self.backlog.queues
        if not batches:
            return False
        self._batches = {}
        for fleet, (written, sources) in batches.items():
            if queues or len(written) != 1:
                self._run_batch(fleet, written, sources)
            elif fleet.single.run(written[0]):
                self._publisher.single(fleet, sources[0])
            else:
                self._publisher.each(fleet, sources, fleet.single.out)
        return True

    def _run_batch(self, fleet: Fleet, written: list[bytes], sources: list[Source]) -> None:
        immediate, waiting, queues = fleet.engine.as_words(b"".join(written)), [], self.backlog.queues
        if queues:
            waits = np.array([each in queues for each in immediate[:, ROW_TIMELINE].tolist()], bool)
            immediate, waiting = immediate[~waits], [immediate[waits]]
        out = fleet.results_for(immediate)
        done = fleet.run_slice(immediate, out, 0)
        self._publisher.each(fleet, sources, out)
        fleet.recycle(out)
        if done < len(written):
            self._defer(fleet, np.concatenate([*waiting, immediate[done:]]), sources)

    def extrapolate(self, fleet: Fleet, stamps: Sequence[tuple[Instance, int]]) -> None:
        """Publish where silent instances should be at these times."""
        self.flush()
        engine, finish = fleet.engine, partial(self._publisher.extrapolations, fleet)
        rows = b"".join(engine.writer.request(each.address, 0, r.EXTRAPOLATE, t_ns) for each, t_ns in stamps)
        self._run_whole(fleet, fleet.name, engine.as_words(rows), finish, None)

    def _defer(self, fleet: Fleet, rows: IntMatrix, sources: Sequence[Source]) -> None:
        """Put rows in the backlog, with a job for each instance, so that quick ones need not wait for slow ones."""
        rows = rows[np.argsort(rows[:, ROW_TIMELINE], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(rows[:, ROW_TIMELINE])) + 1):
            timeline, own = own.item(0, ROW_TIMELINE), own.copy()
            kept = [sources[tag] for tag in own[:, ROW_TAG].tolist()]
            own[:, ROW_TAG] = np.arange(len(own))
            id, finish = fleet.by_address[timeline].id, partial(self._publisher.each, fleet, kept)
            receipts = [receipt for _, receipt in kept if receipt]
            self.backlog.add(Job(fleet, id, own, fleet.results_for(own), finish, [timeline], receipts))

    def _run_whole(
        self, fleet: Fleet, id: str, rows: IntMatrix, finish: Finish, receipt: Receipt | None
    ) -> None:
        """Run rows whose results are published together."""
        out, done, queues = fleet.results_for(rows), 0, self.backlog.queues
        if not queues or queues.keys().isdisjoint(rows[:, ROW_TIMELINE].tolist()):
            done = fleet.run_slice(rows, out, 0)
        if done == len(rows):
            finish(out)
            fleet.recycle(out)
        else:
            timelines = set(rows[:, ROW_TIMELINE].tolist())
            self.backlog.add(Job(fleet, id, rows, out, finish, timelines, [receipt] if receipt else [], done))

    def _take_plain(self, instance: Instance, fields: Any, receipt: Receipt | None) -> bool:
        """The fast path for the usual measurement. Returns False if it does not apply."""
        if type(fields) is not dict or not PLAIN_FIELDS.issuperset(fields):
            return False
        fleet, get = instance.fleet, fields.get
        rows, sources = self._batches.get(fleet) or self._batches.setdefault(fleet, ([], []))
        tag, n = len(rows), get("n")
        written = fleet.engine.writer.plain(
            instance.address, tag, get("t"), get("t_ns"), get("sensor"), get("z"), n
        )
        if written is None or tag + 1 >= fleet.most_rows:
            return False
        rows.append(written[0])
        sources.append(((written[1], None if n is None else {"n": n}), receipt))
        return True

    def _take_measurement(
        self, fleet: Fleet, id: str, fields: Any, receipt: Receipt | None, place: int | None
    ) -> None:
        rows, sources = self._batches.get(fleet) or self._batches.setdefault(fleet, ([], []))
        instance = self._registry.instances.get(id)
        has_unknown = type(fields) is dict and not fields.keys() <= wire.MEASUREMENT_FIELDS
        try:
            if has_unknown:
                check_nesting(fields, self._registry.limits)
            measurement = wire.read_measurement(fields)
            if instance is None:
                fleet.engine.writer.measurement(0, 0, measurement)  # check it before creating an instance
                instance = self._registry.create(id)
            row, z = fleet.engine.writer.measurement(instance.address, len(rows), measurement)
        except KfstreamError as error:
            self.refuse(id, str(error) if place is None else f"measurement {place}: {error}", receipt)
            self._on_refusal(place or 0)
        else:
            rows.append(row)
            sources.append((echo_of(z, measurement), receipt))
        if has_unknown:
            self._warn_of_fields(id, fields, wire.MEASUREMENT_FIELDS, receipt)
        if len(rows) >= fleet.most_rows:
            self.flush()

    def _warn_of_fields(self, id: str, fields: Any, known: frozenset[str], receipt: Receipt | None) -> None:
        owner = self._registry.instances.get(id) or self._registry.fleet_of(id)
        for key in fields:
            name = str(key)[:60]
            if key not in known and name not in owner.warned and len(owner.warned) < _MOST_UNKNOWN_FIELDS:
                owner.warned += (name,)
                problem = f"unknown field {quoted(name)} is ignored; {suggestion(name, sorted(known))}"
                self._events.report(id, "unknown_field", problem)
                if receipt:
                    receipt.note(problem)

    def _take_block(self, fleet: Fleet, id: str, body: Any, receipt: Receipt | None) -> None:
        block = wire.read_block(body)
        if block.keys is not None and id != fleet.name:
            raise MeasurementError(f"block: with keys, the id is the model's name, {quoted(fleet.name)}")
        if not body.keys() <= wire.BLOCK_FIELDS:
            check_nesting(body, self._registry.limits)
            self._warn_of_fields(id, body, wire.BLOCK_FIELDS, receipt)
        rows = fleet.engine.writer.block(block)
        words = fleet.engine.as_words(rows)
        if (addresses := self._known_timelines(fleet, id, block)) is not None:
            rows["timeline"] = addresses
        else:
            rows["timeline"] = self._timelines(id, block, receipt)
            words = words[rows["timeline"] != 0]
        self.flush()
        finish = partial(self._publisher.block, fleet, id, block, receipt)
        self._run_whole(fleet, id, words, finish, receipt)

    def _known_timelines(self, fleet: Fleet, id: str, block: Block) -> Any:
        """The addresses of the rows' timelines. None if a row has to be refused or its instance created."""
        if not -MAX_STAMP_NS <= block.t_ns.min(initial=0) <= block.t_ns.max(initial=0) <= MAX_STAMP_NS:
            return None
        try:
            if block.keys is None:
                return self._registry.instances[id].address
            return fleet.addresses_of(block.keys)
        except KeyError:
            return None

    def _timelines(self, id: str, block: Block, receipt: Receipt | None) -> Any:
        """The address of each row's timeline, or zero for a row that is refused."""
        registry = self._registry
        in_range = (block.t_ns >= -MAX_STAMP_NS) & (block.t_ns <= MAX_STAMP_NS)
        ids = [id] * len(block.t_ns) if block.keys is None else [f"{id}/{key}" for key in block.keys]
        addresses = []
        for row, (row_id, usable) in enumerate(zip(ids, in_range.tolist(), strict=True)):
            try:
                if not usable:
                    raise MeasurementError(f"t_ns should be within {MAX_STAMP_NS:.0e} of zero")
                addresses.append((registry.instances.get(row_id) or registry.create(row_id)).line.address)
            except KfstreamError as error:
                self.refuse(row_id, f"block row {row}: {error}", receipt)
                self._on_refusal(row)
                addresses.append(0)
        return addresses


def size_of(body: Any) -> int:
    """How many measurements a body stands for, as far as can be told."""
    if is_block(body):
        return max(1, len(body["t_ns"]) // 8)
    return max(1, len(body)) if type(body) is list else 1
