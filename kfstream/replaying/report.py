"""What a replay says of itself: notes on what was refused, and the summary."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from kfstream.mapping.messages import NO_ID
from kfstream.native.structs import IntMatrix
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.replaying.fleet import Fleet
from kfstream.stamps import format_seconds
from kfstream.timeline import records as r
from kfstream.timeline.notes import describe

_log = logging.getLogger(__name__)
_NOTES_OF_A_KIND = 3


class Report:
    def __init__(self, fleet: Fleet, place: Callable[[int], str]) -> None:
        self._fleet, self._engine, self._place = fleet, fleet.engine, place
        self._events: Counter[str] = Counter()
        self._notes: list[str] = []  # kept to the end, since the run may start again

    def take(self, facts: IntMatrix) -> None:
        """Count the events of these results, and note the first few of each kind."""
        outcomes, notes = facts[:, r.OUTCOME], facts[:, r.NOTES] & ~(r.WAS_HELD | r.HEALTH_CHANGED)
        # A held measurement is worth a note only if it is refused, or still held at the end.
        eventful = (notes != 0) | (outcomes == r.DUPLICATE)
        facts = facts.copy()
        facts[:, r.NOTES] = notes
        facts, causes = facts[eventful], (notes * len(OUTCOMES) + outcomes)[eventful]
        for cause in np.unique(causes):
            alike = facts[causes == cause]
            for index, result in enumerate(alike[:_NOTES_OF_A_KIND].tolist()):
                sensor = self._engine.writer.sensor_names[result[r.SENSOR]]
                for kind, message in describe(self._engine.rules, result, sensor):
                    self._note(kind, result[r.TAG], message)
                    if index == _NOTES_OF_A_KIND - 1:
                        self._events[kind] += len(alike) - _NOTES_OF_A_KIND

    def finish(self) -> dict[str, Any]:
        """Give the last notes, and return the summary."""
        engine, lines = self._engine, self._fleet.by_id
        sensors = list(engine.model.channels)
        log_likelihood, nis_sum, nis_count = 0.0, np.zeros(len(sensors)), np.zeros(len(sensors))
        for id, line in zip(self._fleet.ids, self._fleet.by_address.values(), strict=True):
            if line is not lines[id]:
                engine.discard(line)
            if line.outcomes[r.HELD]:
                held = line.held.view(engine.writer.dtype)[0]
                jump = f"t = {format_seconds(int(held['stamp']))} is more than max_jump ahead"
                self._note("held", int(held["tag"]), f"{jump}, and the log ends before anything confirms it")
            belief = engine.newest(line)
            log_likelihood += belief.log_likelihood
            nis_sum += belief.nis_sum
            nis_count += belief.nis_count
        for note in self._notes:
            _log.warning("%s", note)
        for kind, count in self._events.items():
            if count > _NOTES_OF_A_KIND:
                _log.warning("%s: %d more like those above", kind, count - _NOTES_OF_A_KIND)
        if len(lines) > 1:
            _log.info("%d ids, each with a filter of its own", len(lines))
            if NO_ID in lines:
                _log.warning("some measurements have no id; they are filtered apart from those that have one")
        health = {
            name: count
            for name, count in zip(HEALTH, engine.rules.health_counts.tolist(), strict=True)
            if count
        }
        for name in sorted(health.keys() & {"overconfident", "diverged"}):
            which = "the filter ends" if len(lines) == 1 else f"{health[name]} of the filters end"
            _log.warning("%s %s; --plot shows where, and `kfstream fit` learns the noise", which, name)
        means = (
            total / count if count else None
            for total, count in zip(nis_sum.tolist(), nis_count.tolist(), strict=True)
        )
        return {
            "outcomes": dict(zip(OUTCOMES, engine.rules.outcomes.tolist(), strict=True)),
            "log_likelihood": log_likelihood,
            "mean_nis": dict(zip(sensors, means, strict=True)),
            "events": dict(self._events),
            "health": health,
        }

    def _note(self, kind: str, tag: int, message: str) -> None:
        self._events[kind] += 1
        if self._events[kind] <= _NOTES_OF_A_KIND:
            self._notes.append(f"{self._place(tag)}: {kind}: {message}")
