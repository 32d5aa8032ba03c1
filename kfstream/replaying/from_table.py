"""A table as rows: a measurement for each sensor that has a value in a row, or else one empty tick."""

import logging
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError, MeasurementError, quoted
from kfstream.logs.log import Labels, Table
from kfstream.replaying.columns import Layout
from kfstream.replaying.fleet import NO_ID, Fleet
from kfstream.replaying.source import Source, chunk_size
from kfstream.timeline.records import NO_SENSOR
from kfstream.timeline.rows import Rows

_log = logging.getLogger(__name__)


def table_source(table: Table, layout: Layout, fleet: Fleet, first_tag: int) -> Source:
    built = _TableRows(table, layout, fleet, first_tag)
    return Source(built.count(), built.chunks(), table.place, built.ascending)


class _TableRows:
    def __init__(self, table: Table, layout: Layout, fleet: Fleet, first_tag: int) -> None:
        truth = layout.truth if fleet.details else {}
        values = table.values(layout.time, layout.unit, [*layout.columns.values(), *truth.values()])
        self._engine, self._first_tag, self._stamps = fleet.engine, first_tag, values.stamps
        self.ascending = bool((values.stamps[1:] > values.stamps[:-1]).all())
        self._timelines = _timelines(table, layout, fleet, values.stamps)
        if fleet.details:
            columns = {state: values.numbers[column] for state, column in truth.items()}
            fleet.details.add_true_columns(self._timelines, values.stamps, columns)
        self._numbers = {slot: values.numbers[column] for slot, column in layout.columns.items()}
        self._sensors = np.array([NO_SENSOR, *sorted({slot.sensor for slot in self._numbers} - {NO_SENSOR})])
        # By sensor and row of the table: whether there is a measurement.
        self._present = present = np.zeros((len(self._sensors), len(values.stamps)), bool)
        for slot, numbers in self._numbers.items():
            if not slot.is_input:
                present[np.searchsorted(self._sensors, slot.sensor)] |= ~np.isnan(numbers)
            elif len(wrong := np.flatnonzero(np.isinf(numbers))):
                raise LogError(
                    f"{table.place(int(wrong[0]))}: input {quoted(slot.full_name)} should be finite"
                )
        present[0] = ~present[1:].any(axis=0)

    def count(self) -> int:
        return int(np.count_nonzero(self._present))

    def chunks(self) -> Iterator[Rows]:
        size = chunk_size(self._engine)
        for start in range(0, len(self._stamps), size):
            part = slice(start, min(start + size, len(self._stamps)))
            yield self._one_each(part) if len(self._sensors) == 2 else self._several_each(part)

    def _one_each(self, part: slice) -> Rows:
        """With one sensor the rows are the table's own, and nothing has to be gathered."""
        rows = self._engine.writer.blank(part.stop - part.start)
        rows["timeline"], rows["stamp"] = self._timelines[part], self._stamps[part]
        rows["tag"] = np.arange(self._first_tag + part.start, self._first_tag + part.stop)
        rows["sensor"] = np.where(self._present[1, part], self._sensors[1], NO_SENSOR)
        for slot, numbers in self._numbers.items():
            rows["u" if slot.is_input else "z"][:, slot.index] = numbers[part]
        return rows

    def _several_each(self, part: slice) -> Rows:
        origins, which = np.nonzero(self._present[:, part].T)
        origins, sensors = origins + part.start, self._sensors[which]
        rows = self._engine.writer.blank(len(origins))
        rows["timeline"], rows["stamp"] = self._timelines[origins], self._stamps[origins]
        rows["tag"], rows["sensor"] = self._first_tag + origins, sensors
        firsts = np.flatnonzero(np.diff(origins, prepend=-1))
        for slot, numbers in self._numbers.items():
            takers = firsts if slot.is_input else np.flatnonzero(sensors == slot.sensor)
            rows["u" if slot.is_input else "z"][takers, slot.index] = numbers[origins[takers]]
        return rows


def _timelines(table: Table, layout: Layout, fleet: Fleet, stamps: NDArray[np.int64]) -> NDArray[np.int64]:
    ids = None if layout.id is None else table.labels(layout.id)
    if ids is not None and _numbers_the_rows(ids, stamps):
        _log.warning(
            "%s: the id column has a new number on every row, so it is not taken for a fleet", table.name
        )
        ids = None
    if ids is None:
        return np.broadcast_to(fleet.address_of(NO_ID) if len(stamps) else 0, len(stamps))
    addresses = np.empty(len(ids.names), np.int64)
    for code, id in enumerate(ids.names):
        try:
            addresses[code] = fleet.address_of(id)
        except MeasurementError as error:
            raise LogError(f"{table.place(int(np.argmax(ids.codes == code)))}: {error}") from None
    return addresses[ids.codes]


def _numbers_the_rows(ids: Labels, stamps: NDArray[np.int64]) -> bool:
    """A database's key, as opposed to one look at each member of a fleet."""
    return (
        len(ids.names) == len(stamps)
        and all(map(str.isdecimal, ids.names))
        and bool((stamps != stamps[:1]).any())
    )
