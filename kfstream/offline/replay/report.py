"""A replay's report: notes on what was refused, and the summary."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.native.structs import IntMatrix
from kfstream.offline.mapping.messages import NO_ID
from kfstream.offline.mapping.timing import Timing
from kfstream.offline.replay.advice import Run, SensorTally, Tally, closing_warnings
from kfstream.offline.replay.fleet import ReplayFleet
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.stamps import format_seconds
from kfstream.timeline import records as r
from kfstream.timeline.health import COASTING, OK
from kfstream.timeline.notes import describe
from kfstream.timeline.results import sensor_states

_log = logging.getLogger(__name__)
_NOTES_OF_A_KIND = 3
_COUNTED = (r.GATED, r.TOO_OLD, r.INVALID)


class Report:
    def __init__(self, fleet: ReplayFleet, place: Callable[[int], str]) -> None:
        self._fleet, self._engine, self._place = fleet, fleet.engine, place
        self._events: Counter[str] = Counter()
        self._notes: list[str] = []  # kept to the end, since the run may start again
        self._tally, self._refused = Tally(), 0

    def count_refusals(self, metadata: IntMatrix) -> None:
        """By sensor. The results are looked at only if the engine's own counts have moved."""
        outcomes = self._engine.rules.outcomes
        if (refused := sum(map(outcomes.item, _COUNTED))) != self._refused:
            self._refused = refused
            for outcome in _COUNTED:
                for sensor, count in self._by_sensor(metadata, metadata[:, r.OUTCOME] == outcome):
                    sensor.refused[OUTCOMES[outcome]] += count

    def _by_sensor(self, metadata: IntMatrix, chosen: NDArray[np.bool_]) -> Iterator[tuple[SensorTally, int]]:
        counts = np.bincount(metadata[chosen, r.SENSOR] - r.NO_SENSOR)[1:].tolist()
        for name, count in zip(self._engine.model.channels, counts, strict=False):
            yield self._tally.sensors[name], count

    def take(self, metadata: IntMatrix) -> None:
        """Count the events of these results, and note the first few of each kind."""
        outcomes, notes = metadata[:, r.OUTCOME], metadata[:, r.NOTES] & ~(r.WAS_HELD | r.HEALTH_CHANGED)
        for sensor, count in self._by_sensor(metadata, notes & r.OUTLIER != 0):
            sensor.outliers += count
        for sensor, count in self._by_sensor(metadata, notes & r.OUT_OF_RANGE != 0):
            sensor.missing += count
        # A held measurement is worth a note only if it is refused, or still held at the end.
        eventful = (notes != 0) | (outcomes == r.DUPLICATE)
        metadata = metadata.copy()
        metadata[:, r.NOTES] = notes
        metadata, causes = metadata[eventful], (notes * len(OUTCOMES) + outcomes)[eventful]
        for cause in np.unique(causes):
            alike = metadata[causes == cause]
            for index, result in enumerate(alike[:_NOTES_OF_A_KIND].tolist()):
                name = self._engine.writer.sensor_names[result[r.SENSOR]]
                for kind, message in describe(self._engine.rules, result, name):
                    self._note(kind, result[r.TAG], message)
                    if index == _NOTES_OF_A_KIND - 1:
                        self._events[kind] += len(alike) - _NOTES_OF_A_KIND

    def finish(self, timing: Timing, run: Run) -> dict[str, Any]:
        """Give the last notes, and return the summary."""
        engine, lines, tally = self._engine, self._fleet.by_id, self._tally
        sensors = list(engine.model.channels)
        log_likelihood, nis_sum, nis_count = 0.0, np.zeros(len(sensors)), np.zeros(len(sensors))
        for id, line in zip(self._fleet.ids, self._fleet.by_address.values(), strict=True):
            if line is not lines[id]:
                engine.discard(line)
            elif line.health not in (OK, COASTING):
                for name, state in sensor_states(engine, line).items():
                    tally.sensors[name].states[state] += 1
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
        tally.outcomes.update(dict(zip(OUTCOMES, engine.rules.outcomes.tolist(), strict=True)))
        tally.health.update(health)
        for index, name in enumerate(sensors):
            tally.sensors[name].nis_sum = nis_sum.item(index)
            tally.sensors[name].nis_count = int(nis_count[index])
        for (_, sensor), times in timing.of.items():
            if sensor:
                tally.sensors[sensor].readings += times.readings
                tally.sensors[sensor].values += times.values
        for warning in closing_warnings(engine.model.spec, tally, timing, run):
            _log.warning("%s", warning)
        means = (
            total / count if count else None
            for total, count in zip(nis_sum.tolist(), nis_count.tolist(), strict=True)
        )
        return {
            "outcomes": dict(tally.outcomes),
            "log_likelihood": log_likelihood,
            "mean_nis": dict(zip(sensors, means, strict=True)),
            "events": dict(self._events),
            "health": health,
        }

    def _note(self, kind: str, tag: int, message: str) -> None:
        self._events[kind] += 1
        if self._events[kind] <= _NOTES_OF_A_KIND:
            self._notes.append(f"{self._place(tag)}: {kind}: {message}")
