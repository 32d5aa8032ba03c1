"""The kernel's results as estimates, events and receipts."""

import time
from collections.abc import Sequence

import numpy as np

from kfstream.protocol.addresses import estimate_topic
from kfstream.protocol.measurements import Block
from kfstream.protocol.outcomes import HEALTH
from kfstream.service.events import Events, Publish
from kfstream.service.outgoing import Echo, block_fields, estimate_fields
from kfstream.service.receipts import Receipt
from kfstream.service.registry import Host, Instance
from kfstream.timeline import records as r
from kfstream.timeline.notes import describe
from kfstream.timeline.records import Results

# What goes with a row, by its tag.
Source = tuple[Echo | None, Receipt | None]


class Announcer:
    def __init__(self, publish: Publish, events: Events) -> None:
        self.publish: Publish | None = publish
        self._events = events

    def each(self, host: Host, sources: Sequence[Source], out: Results) -> None:
        count, now = out.count, time.monotonic()
        results = zip(
            *(column[:count].tolist() for column in (out.facts, out.x, out.P, out.nis)), strict=True
        )
        for facts, x, P, nis in results:
            instance, outcome = host.by_address[facts[r.TIMELINE]], facts[r.OUTCOME]
            echo, receipt = self._release(instance) if facts[r.NOTES] & r.WAS_HELD else sources[facts[r.TAG]]
            host.hear(instance, now, outcome <= r.GATED)
            if receipt:
                receipt.counts[outcome] += 1
            if outcome <= r.GATED and self.publish:
                self.publish(instance.topic, estimate_fields(instance, facts, x, P, nis, echo))
            elif outcome == r.HELD:
                instance.held = echo, receipt
            if outcome > r.GATED or facts[r.NOTES]:
                self._report(instance, facts, receipt)

    def block(self, host: Host, id: str, block: Block, receipt: Receipt | None, out: Results) -> None:
        facts = out.facts[: out.count]
        outcomes = facts[:, r.OUTCOME]
        own = np.ones(out.count, bool)
        held_here: dict[Instance, int] = {}
        for index in np.flatnonzero((outcomes > r.GATED) | (facts[:, r.NOTES] != 0)).tolist():
            row = facts[index].tolist()
            instance = host.by_address[row[r.TIMELINE]]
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
        published, now = own & (outcomes <= r.GATED), time.monotonic()
        if published.any() and self.publish:
            rows = slice(out.count) if published.all() else np.flatnonzero(published)
            self.publish(estimate_topic(id), block_fields(host, id, block, out, rows))
        for address in set(facts[: out.count if block.keys else 1, r.TIMELINE].tolist()):
            host.hear(host.by_address[address], now, bool(published.any()))

    def extrapolations(self, host: Host, out: Results) -> None:
        """Those that are finite will be asked for again."""
        now = time.monotonic()
        for index, facts in enumerate(out.facts[: out.count].tolist()):
            if facts[r.OUTCOME] == r.PREDICTED:
                instance = host.by_address[facts[r.TIMELINE]]
                self._publish_one(instance, out, index, None)
                self._report(instance, facts, None)
                host.expect(instance, now)
                host.touched.add(instance)

    def _release(self, instance: Instance) -> Source:
        (echo, receipt), instance.held = instance.held, (None, None)
        if receipt:
            receipt.counts[r.HELD] -= 1
        return echo, receipt

    def _publish_one(self, instance: Instance, out: Results, index: int, echo: Echo | None) -> None:
        facts, x, P = out.facts[index].tolist(), out.x[index].tolist(), out.P[index].tolist()
        nis = out.nis.item(index)
        if self.publish:
            self.publish(instance.topic, estimate_fields(instance, facts, x, P, nis, echo))

    def _report(self, instance: Instance, facts: list[int], receipt: Receipt | None) -> None:
        engine = instance.host.engine
        for kind, message in describe(engine.rules, facts, engine.writer.sensor_names[facts[r.SENSOR]]):
            if kind == "health":
                self._events.report(instance.id, kind, message, facts[r.TIME], health=HEALTH[facts[r.HEALTH]])
                continue
            self._events.report(instance.id, kind, message, facts[r.STAMP])
            if receipt:
                receipt.note(message)
