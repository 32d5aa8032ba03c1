"""A table as rows: a measurement for each sensor that has a value in a row, or else one empty tick."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError, MeasurementError
from kfstream.offline.formats.log import LogTable
from kfstream.offline.formats.memory import MemoryTable
from kfstream.offline.mapping.messages import NO_ID
from kfstream.offline.mapping.readings import Readings, TableReader
from kfstream.offline.replay.fleet import ReplayFleet
from kfstream.offline.replay.source import Batch, chunk_size
from kfstream.timeline.records import NO_SENSOR
from kfstream.timeline.rows import Rows


def table_batches(
    table: LogTable, reader: TableReader, fleet: ReplayFleet, first_tag: int
) -> Iterator[Batch]:
    for readings in reader:
        timelines = _timelines(table, readings, fleet)
        if readings.fixes and reader.plane.origin:
            fleet.engine.rules.earth.share_origin(reader.plane.origin)
        if readings.truth:
            fleet.truth.add(timelines, readings.stamps + reader.offsets[NO_SENSOR], readings.truth)
        if readings.values:
            built = _TableRows(reader, readings, timelines, fleet, first_tag)
            is_sorted = (
                isinstance(table, MemoryTable)
                and reader.has_one_clock
                and bool((readings.stamps[1:] > readings.stamps[:-1]).all())
            )
            yield Batch(built.count(), built.chunks(), is_sorted)


class _TableRows:
    def __init__(
        self,
        reader: TableReader,
        readings: Readings,
        timelines: NDArray[np.int64],
        fleet: ReplayFleet,
        first_tag: int,
    ) -> None:
        self._engine, self._readings = fleet.engine, readings
        self._timelines, self._first_tag = timelines, first_tag
        self._sensors, self._offsets = np.array([NO_SENSOR, *reader.sensors]), np.array(reader.offsets)
        # By sensor and row of the table: whether there is a measurement.
        self._present = present = np.zeros((len(self._sensors), len(readings.stamps)), bool)
        for slot, numbers in readings.values.items():
            if not slot.is_input:
                present[np.searchsorted(self._sensors, slot.sensor)] |= ~np.isnan(numbers)
        present[0] = ~present[1:].any(axis=0)
        if not reader.has_one_clock:  # inputs keep the table's own time, so they cannot go with a reading
            for slot, numbers in readings.values.items():
                present[0] |= slot.is_input & ~np.isnan(numbers)

    def count(self) -> int:
        return int(np.count_nonzero(self._present))

    def chunks(self) -> Iterator[Rows]:
        size, height = chunk_size(self._engine), len(self._readings.stamps)
        for start in range(0, height, size):
            part = slice(start, min(start + size, height))
            yield self._one_each(part) if len(self._sensors) == 2 else self._several_each(part)

    def _describe(self, rows: Rows, origins: slice | NDArray[np.int64]) -> None:
        """All but the values, for rows that have their sensors and the first timeline."""
        readings = self._readings
        rows["stamp"] = readings.stamps[origins]
        if self._offsets.any():
            rows["stamp"] += self._offsets[rows["sensor"]]
        np.add(readings.places[origins], self._first_tag, out=rows["tag"])
        if readings.ids is not None:
            rows["timeline"] = self._timelines[origins]
        for slot, numbers in readings.params.items():
            rows["params"][:, list(self._engine.model.spec.params).index(slot.full_name)] = numbers[origins]
        for sensor in readings.fixes.keys() & self._engine.rules.earth.positions.keys():
            takers = np.flatnonzero(rows["sensor"] == sensor)
            rows["fix"][takers] = readings.fixes[sensor][origins][takers]
        for slot, variances in readings.variances.items():
            takers = np.flatnonzero((rows["sensor"] == slot.sensor) & ~np.isnan(variances[origins]))
            rows["R"][takers, slot.index, slot.index] = variances[origins][takers]

    def _one_each(self, part: slice) -> Rows:
        """With one sensor the rows are the table's own, and nothing has to be gathered."""
        rows = self._engine.writer.blank(
            part.stop - part.start, self._timelines.item(0), self._sensors.item(1)
        )
        rows["sensor"][np.flatnonzero(self._present[0, part])] = NO_SENSOR
        self._describe(rows, part)
        for slot, numbers in self._readings.values.items():
            rows["u" if slot.is_input else "z"][:, slot.index] = numbers[part]
        return rows

    def _several_each(self, part: slice) -> Rows:
        origins, which = np.nonzero(self._present[:, part].T)
        origins, sensors = origins + part.start, self._sensors[which]
        rows = self._engine.writer.blank(len(sensors), self._timelines.item(0))
        rows["sensor"], firsts = sensors, np.flatnonzero(np.diff(origins, prepend=-1))
        self._describe(rows, origins)
        for slot, numbers in self._readings.values.items():
            takers = firsts if slot.is_input else np.flatnonzero(sensors == slot.sensor)
            rows["u" if slot.is_input else "z"][takers, slot.index] = numbers[origins[takers]]
        return rows


def _timelines(table: LogTable, readings: Readings, fleet: ReplayFleet) -> NDArray[np.int64]:
    if (ids := readings.ids) is None:
        return np.broadcast_to(fleet.address_of(NO_ID), len(readings.stamps))
    addresses = np.empty(len(ids.names), np.int64)
    for code, id in enumerate(ids.names):
        try:
            addresses[code] = fleet.address_of(id)
        except MeasurementError as error:
            raise LogError(
                f"{table.place(int(readings.places[np.argmax(ids.codes == code)]))}: {error}"
            ) from None
    return addresses[ids.codes]
