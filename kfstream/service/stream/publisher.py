"""The kernel's results as estimates, events and receipts."""

import time
from collections.abc import Sequence

import numpy as np

from kfstream.protocol.addresses import estimate_topic
from kfstream.protocol.measurements import Block
from kfstream.protocol.outcomes import HEALTH
from kfstream.service.registry import Fleet, Instance
from kfstream.service.stream.events import Events, Publish
from kfstream.service.stream.packing import Echo
from kfstream.service.stream.receipts import Receipt
from kfstream.timeline import records as r
from kfstream.timeline.notes import describe
from kfstream.timeline.records import Results
from kfstream.timeline.results import in_metres
from kfstream.timeline.single import WITH_OPTIONAL_VALUES

# What goes with a row, by its tag.
Source = tuple[Echo | None, Receipt | None]


def _in_metres(echo: Echo | None, out: Results, index: int) -> Echo | None:
    return echo and (in_metres(echo[0], out, index), echo[1])


class Publisher:
    def __init__(self, publish: Publish, events: Events) -> None:
        self.publish: Publish | None = publish
        self._events = events

    def each(self, fleet: Fleet, sources: Sequence[Source], out: Results) -> None:
        count, publish, pack, by_address = out.count, self.publish, fleet.packer.pack, fleet.by_address
        columns = out.metadata[:count].tolist(), fleet.packer.moments(out), out.nis[:count].tolist()
        estimated, refused = [], []
        has_more = out.with_optional_values
        for index, metadata, moments, nis in zip(range(count), *columns, strict=True):
            outcome, notes, address = metadata[r.OUTCOME], metadata[r.NOTES], metadata[r.TIMELINE]
            instance = by_address[address]
            was_held = notes and notes & r.WAS_HELD
            echo, receipt = self._release(instance) if was_held else sources[metadata[r.TAG]]
            if receipt:
                receipt.counts[outcome] += 1
            if outcome <= r.GATED:
                if publish:
                    echo = _in_metres(echo, out, index) if has_more else echo
                    publish(instance.topic, pack(instance.id, metadata, moments, nis, echo))
                estimated.append(address)
                if not notes:
                    continue
            else:
                refused.append(address)
                if outcome == r.HELD:
                    instance.held = echo, receipt
            self._report(instance, metadata, receipt)
        fleet.note_activity(estimated, estimated=True)
        if refused:
            fleet.note_activity(refused, estimated=False)

    def single(self, fleet: Fleet, source: Source) -> None:
        """The fast path of `each`, for one estimate with no notes in `fleet.single`."""
        single, packer, (echo, receipt) = fleet.single, fleet.packer, source
        metadata = single.metadata.tolist()
        instance = fleet.by_address[metadata[r.TIMELINE]]
        if self.publish:
            moments = packer.moments_of(single.x, single.P, single.out, 0)
            echo = _in_metres(echo, single.out, 0) if single.counts[WITH_OPTIONAL_VALUES] else echo
            self.publish(instance.topic, packer.pack(instance.id, metadata, moments, single.nis[0], echo))
        if receipt:
            receipt.counts[metadata[r.OUTCOME]] += 1
        fleet.note_activity([metadata[r.TIMELINE]], estimated=True)

    def block(self, fleet: Fleet, id: str, block: Block, receipt: Receipt | None, out: Results) -> None:
        metadata = out.metadata[: out.count]
        outcomes = metadata[:, r.OUTCOME]
        own = np.ones(out.count, bool)
        held_here: dict[Instance, int] = {}
        eventful = []
        if out.eventful:
            eventful = np.flatnonzero((outcomes > r.GATED) | (metadata[:, r.NOTES] != 0)).tolist()
        for index in eventful:
            row = metadata[index].tolist()
            instance = fleet.by_address[row[r.TIMELINE]]
            if row[r.OUTCOME] == r.HELD:
                instance.held, held_here[instance] = (None, None), index
            elif row[r.NOTES] & r.WAS_HELD and instance in held_here:
                own[held_here.pop(instance)] = False
            elif row[r.NOTES] & r.WAS_HELD:  # by an earlier message, so no row of this block
                own[index] = False
                if row[r.OUTCOME] <= r.GATED:
                    self._publish_one(instance, out, index, instance.held[0])
            self._report(instance, row, receipt)
        if receipt:
            for outcome, count in enumerate(np.bincount(outcomes[own]).tolist()):
                receipt.counts[outcome] += count
        rows = np.flatnonzero(own & (outcomes <= r.GATED)) if eventful else slice(out.count)
        estimated = len(outcomes[rows]) > 0
        if estimated and self.publish:
            sensor = fleet.engine.writer.sensor_index(block.sensor)
            self.publish(estimate_topic(id), fleet.packer.block(id, sensor, block, out, rows))
        fleet.note_activity(metadata[: out.count if block.keys else 1, r.TIMELINE].tolist(), estimated)

    def extrapolations(self, fleet: Fleet, out: Results) -> None:
        """Publish those that are finite, and schedule the next for each."""
        now = time.monotonic()
        for index, metadata in enumerate(out.metadata[: out.count].tolist()):
            if metadata[r.OUTCOME] == r.PREDICTED:
                instance = fleet.by_address[metadata[r.TIMELINE]]
                self._publish_one(instance, out, index, None)
                self._report(instance, metadata, None)
                fleet.schedule_timeout(instance, now)
                fleet.touched.add(metadata[r.TIMELINE])

    def _release(self, instance: Instance) -> Source:
        (echo, receipt), instance.held = instance.held, (None, None)
        if receipt:
            receipt.counts[r.HELD] -= 1
        return echo, receipt

    def _publish_one(self, instance: Instance, out: Results, index: int, echo: Echo | None) -> None:
        if self.publish:
            packer, metadata = instance.fleet.packer, out.metadata[index].tolist()
            moments = packer.moments_of(out.x[index], out.P[index], out, index)
            self.publish(
                instance.topic, packer.pack(instance.id, metadata, moments, out.nis.item(index), echo)
            )

    def _report(self, instance: Instance, metadata: list[int], receipt: Receipt | None) -> None:
        engine = instance.fleet.engine
        for kind, message in describe(engine.rules, metadata, engine.writer.sensor_names[metadata[r.SENSOR]]):
            if kind == "health":
                health = HEALTH[metadata[r.HEALTH]]
                self._events.report(instance.id, kind, message, metadata[r.TIME], health=health)
                continue
            self._events.report(instance.id, kind, message, metadata[r.STAMP])
            if receipt:
                receipt.note(message)
