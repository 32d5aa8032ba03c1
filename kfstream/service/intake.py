"""Bodies, checked and run. Measurements gather by model, and one kernel call runs each gathering."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from kfstream.errors import KfstreamError, MeasurementError, quoted, suggestion
from kfstream.native.structs import IntMatrix
from kfstream.protocol.codec import check_nesting
from kfstream.protocol.measurements import (
    BLOCK_FIELDS,
    MEASUREMENT_FIELDS,
    Block,
    is_block,
    read_block,
    read_measurement,
)
from kfstream.service.announcer import Announcer, Source
from kfstream.service.backlog import Backlog, Job
from kfstream.service.events import Events
from kfstream.service.outgoing import echo_of
from kfstream.service.receipts import Receipt
from kfstream.service.registry import Host, Instance, Registry
from kfstream.stamps import MAX_STAMP_NS
from kfstream.timeline import records as r
from kfstream.timeline.arrival import ROW_TAG, ROW_TIMELINE
from kfstream.timeline.records import Results

_MOST_UNKNOWN_FIELDS = 16


@dataclass(slots=True)
class _Gathering:
    rows: list[bytes] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)


class Intake:
    def __init__(
        self, registry: Registry, announcer: Announcer, events: Events, on_refusal: Callable[[int], None]
    ) -> None:
        """`on_refusal` gets the place in its body of each measurement that is not taken."""
        self._registry, self._announcer, self._events, self._on_refusal = (
            registry,
            announcer,
            events,
            on_refusal,
        )
        self.backlog = Backlog(registry.limits.backlog)
        self._gathered: dict[Host, _Gathering] = {}

    def take(self, id: str, body: Any, receipt: Receipt | None = None) -> None:
        """Take a body for the next `flush`. Raises, having counted it, if none of it can be taken."""
        try:
            instance = self._registry.instances.get(id)
            host = instance.host if instance else self._registry.host_of(id)
            if (size := size_of(body)) > host.most_rows:
                raise MeasurementError(
                    f"the body has {size} rows; the limit for this model is {host.most_rows}"
                )
            if is_block(body):
                self._take_block(host, id, body, receipt)
                return
        except KfstreamError as error:
            self.refuse(id, str(error), receipt, size_of(body))
            raise
        if type(body) is not list:
            self._take_measurement(host, id, body, receipt, None)
            return
        for index, fields in enumerate(body):
            self._take_measurement(host, id, fields, receipt, index)

    def refuse(self, id: str, problem: str, receipt: Receipt | None = None, count: int = 1) -> None:
        self._registry.count_invalid(id, count)
        self._events.report(
            id[: self._registry.limits.id_bytes].replace("\0", ""), "invalid", problem, count=count
        )
        if receipt:
            receipt.counts[r.INVALID] += count
            receipt.note(problem)

    def flush(self) -> bool:
        """Run what has gathered. Says whether there was any."""
        gathered, self._gathered = self._gathered, {}
        for host, gathering in gathered.items():
            rows, sources = host.engine.as_words(b"".join(gathering.rows)), gathering.sources
            waits = np.zeros(len(rows), bool)
            if self.backlog.queues:
                waits[:] = [timeline in self.backlog.queues for timeline in rows[:, ROW_TIMELINE].tolist()]
            prompt = rows[~waits] if self.backlog.queues else rows
            out = host.results_for(prompt)
            done = host.run_slice(prompt, out, 0)
            self._announcer.each(host, sources, out)
            if done < len(rows):
                self._put_off(host, np.concatenate([rows[waits], prompt[done:]]), sources)
        return bool(gathered)

    def extrapolate(self, host: Host, stamps: Sequence[tuple[Instance, int]]) -> None:
        """Publish where silent instances should be at these times."""
        self.flush()
        rows = b"".join(
            host.engine.writer.request(each.line.address, 0, r.EXTRAPOLATE, t_ns) for each, t_ns in stamps
        )
        self._run_whole(
            host, host.name, host.engine.as_words(rows), partial(self._announcer.extrapolations, host), None
        )

    def _put_off(self, host: Host, rows: IntMatrix, sources: Sequence[Source]) -> None:
        """A job for each instance, so that the quick ones are soon through."""
        rows = rows[np.argsort(rows[:, ROW_TIMELINE], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(rows[:, ROW_TIMELINE])) + 1):
            timeline, own = own.item(0, ROW_TIMELINE), own.copy()
            kept = [sources[tag] for tag in own[:, ROW_TAG].tolist()]
            own[:, ROW_TAG] = np.arange(len(own))
            finish, receipts = (
                partial(self._announcer.each, host, kept),
                [receipt for _, receipt in kept if receipt],
            )
            self.backlog.add(
                Job(
                    host,
                    host.by_address[timeline].id,
                    own,
                    host.results_for(own),
                    finish,
                    [timeline],
                    receipts,
                )
            )

    def _run_whole(
        self, host: Host, id: str, rows: IntMatrix, finish: Callable[[Results], None], receipt: Receipt | None
    ) -> None:
        """Rows whose results are announced together."""
        out, done, queues = host.results_for(rows), 0, self.backlog.queues
        if not queues or queues.keys().isdisjoint(rows[:, ROW_TIMELINE].tolist()):
            done = host.run_slice(rows, out, 0)
        if done == len(rows):
            finish(out)
        else:
            timelines = set(rows[:, ROW_TIMELINE].tolist())
            self.backlog.add(Job(host, id, rows, out, finish, timelines, [receipt] if receipt else [], done))

    def _take_measurement(
        self, host: Host, id: str, fields: Any, receipt: Receipt | None, place: int | None
    ) -> None:
        gathering = self._gathered.get(host) or self._gathered.setdefault(host, _Gathering())
        instance = self._registry.instances.get(id)
        has_unknown = type(fields) is dict and not fields.keys() <= MEASUREMENT_FIELDS
        try:
            if has_unknown:
                check_nesting(fields, self._registry.limits)
            measurement = read_measurement(fields)
            if instance is None:
                host.engine.writer.measurement(0, 0, measurement)  # a bad message must not create an instance
                instance = self._registry.create(id)
            row, z = host.engine.writer.measurement(instance.line.address, len(gathering.rows), measurement)
        except KfstreamError as error:
            self.refuse(id, str(error) if place is None else f"measurement {place}: {error}", receipt)
            self._on_refusal(place or 0)
        else:
            gathering.rows.append(row)
            gathering.sources.append((echo_of(z, measurement), receipt))
        if has_unknown:
            self._warn_of_fields(id, fields, MEASUREMENT_FIELDS, receipt)
        if len(gathering.rows) >= host.most_rows:
            self.flush()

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

    def _take_block(self, host: Host, id: str, body: Any, receipt: Receipt | None) -> None:
        block = read_block(body)
        if block.keys is not None and id != host.name:
            raise MeasurementError(f"block: with keys, the id is the model's name, {quoted(host.name)}")
        if not body.keys() <= BLOCK_FIELDS:
            check_nesting(body, self._registry.limits)
            self._warn_of_fields(id, body, BLOCK_FIELDS, receipt)
        rows = host.engine.writer.block(block)
        rows["timeline"] = self._timelines(id, block, receipt)
        words = host.engine.as_words(rows)
        self.flush()
        finish = partial(self._announcer.block, host, id, block, receipt)
        self._run_whole(
            host, id, words if rows["timeline"].all() else words[rows["timeline"] != 0], finish, receipt
        )

    def _timelines(self, id: str, block: Block, receipt: Receipt | None) -> Any:
        """The address of each row's timeline, or zero for a row that is refused."""
        registry = self._registry
        in_range = (block.t_ns >= -MAX_STAMP_NS) & (block.t_ns <= MAX_STAMP_NS)
        if block.keys is None and id in registry.instances and in_range.all():
            return registry.instances[id].line.address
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
