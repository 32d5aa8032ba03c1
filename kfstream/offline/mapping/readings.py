"""A table's rows in the model's terms: stamps, ids, and checked values in the model's units."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kfstream.checking import IGNORED_VARIANCE
from kfstream.errors import LogError, quoted
from kfstream.model.equations import INPUT
from kfstream.model.positions import REPLAY_REACH_M, VERTICAL_SIGNS
from kfstream.offline.formats.clock import Clock, Stamps
from kfstream.offline.formats.header import folded
from kfstream.offline.formats.log import Chunk, Labels, LogTable
from kfstream.offline.mapping.columns import ColumnMap
from kfstream.offline.mapping.geography import Floats, Journey, Plane
from kfstream.offline.mapping.slots import Slot, Slots, listed
from kfstream.offline.mapping.timing import Timing
from kfstream.stamps import MAX_STAMP_NS


@dataclass
class Readings:
    places: NDArray[np.int64]
    stamps: Stamps
    ids: Labels | None
    values: dict[Slot, Floats]  # NaN where missing
    variances: dict[Slot, Floats]  # NaN where the model's own R holds
    truth: dict[str, Floats]
    params: dict[Slot, Floats]  # NaN where the model's own value holds
    # By sensor: rows of latitude, longitude and altitude. `values` has them in the plane of the log's origin.
    fixes: dict[int, Floats]

    def only(self, rows: NDArray[np.bool_]) -> "Readings":
        ids = self.ids and Labels.of(self.ids.names[code] for code in self.ids.codes[rows].tolist())
        columns: list[Any] = [
            {key: each[rows] for key, each in group.items()}
            for group in (self.values, self.variances, self.truth, self.params, self.fixes)
        ]
        return Readings(self.places[rows], self.stamps[rows], ids, *columns)


def clock_of(table: LogTable, columns: list[int]) -> Clock:
    is_fixed = table.time is not None and columns and columns[0] <= 1
    return Clock(
        table.context, table.name, " and ".join(table.headers[i] for i in columns), "ns" if is_fixed else None
    )


def read_stamps(clock: Clock, chunk: Chunk, columns: list[int], one_time_each: bool = False) -> Stamps:
    if not columns:
        return clock.counted(len(chunk.places))
    times = chunk.times(columns[-1])
    if len(columns) == 2:
        if not any(":" in str(time) for time in times[:50]):
            raise LogError(
                f"{chunk.table.name}: has a date, but its time is no time of day; choose a column with --time"
            )
        times = np.array(
            [
                f"{str(day)[:10] if not isinstance(day, str) else day} {time}"
                for day, time in zip(chunk.times(columns[0]), times, strict=True)
            ]
        )
    stamps = clock.stamps(chunk, times)
    if one_time_each:
        clock.refuse_lost_seconds(chunk, times, stamps)
    return stamps


class _Parsed(NamedTuple):
    chunk: Chunk
    stamps: Stamps
    numbers: dict[int, Floats]  # by column
    values: dict[Slot, Floats]
    ids: Labels | None


class TableReader:
    """One pass over a table."""

    def __init__(
        self,
        table: LogTable,
        column_map: ColumnMap,
        slots: Slots,
        held: Collection[int],
        plane: Plane,
        timing: Timing,
    ) -> None:
        self._table, self._column_map, self._slots = table, column_map, slots
        self._held, self.plane = held, plane
        self.warn = table.context.warn
        self._journey, self._first_id = Journey(), ""
        self._first_altitudes: dict[int, float] = {}
        self._timing, self._clock = timing, clock_of(table, column_map.time)
        self._has_ids: bool | None = None
        self._has_sensors: bool | None = None
        self._last: dict[tuple[int, str], Floats] = {}  # of each held sensor and id
        shared = slots.shared_offset(column_map.columns)
        self.has_one_clock = shared is not None
        # What is added to the stamps, by sensor. The last is for inputs, truth and empty rows.
        self.offsets = [*slots.offsets[:-1], shared or 0]
        self.sensors = sorted({slot.sensor for slot in column_map.columns} - {INPUT})

    def __iter__(self) -> Iterator[Readings]:
        waiting: list[_Parsed] = []
        for chunk in self._table.chunks(self._column_map.used()):
            waiting.append(self._parse(chunk))
            if not (self._column_map.places and self.plane.is_in_doubt):
                yield from self._finish(waiting)
                waiting = []
        yield from self._finish(waiting)

    def _parse(self, chunk: Chunk) -> _Parsed:
        column_map = self._column_map
        chunk.expect_numbers([*column_map.time[-1:], *column_map.numeric()])
        stamps = read_stamps(
            self._clock, chunk, column_map.time, column_map.id is None and column_map.sensor is None
        )
        for offset in {self.offsets[sensor] for sensor in self.sensors} - {0}:
            chunk.reject(
                np.flatnonzero(np.abs(stamps + offset) > MAX_STAMP_NS),
                "the time is out of range once the sensor's offset is added",
            )
        numbers = {column: chunk.numbers(column) for column in column_map.numeric()}
        values = {slot: numbers[column] for slot, column in column_map.columns.items()}
        self._keep_to_named_sensors(chunk, values)
        values |= {slot: numbers[column] for slot, column in column_map.params.items()}
        self._scale(chunk, values)
        ids = self._ids(chunk, stamps)
        self._check_positions(chunk, values, ids)
        return _Parsed(chunk, stamps, numbers, values, ids)

    def _finish(self, parts: list[_Parsed]) -> Iterator[Readings]:
        for chunk, stamps, numbers, values, ids in parts:
            fixes = self._to_metres(chunk, stamps, values, ids)
            truth = {
                state: numbers[column] * factor for state, (column, factor) in self._column_map.truth.items()
            }
            variances = self._variances(chunk, numbers, values)
            params = {slot: values.pop(slot) for slot in self._column_map.params}
            readings = Readings(chunk.places, stamps, ids, values, variances, truth, params, fixes)
            readings = readings if chunk.good.all() else readings.only(chunk.good)
            if len(readings.stamps):
                self._drop_repeats(readings)
                self._note_times(readings)
                yield readings

    def _note_times(self, readings: Readings) -> None:
        codes, name = readings.ids.codes if readings.ids else None, self._table.name
        self._timing.of[name, None].add(readings.stamps, codes, 0, self.offsets[INPUT])
        for sensor in self.sensors:
            present = [
                ~np.isnan(values) & ~(readings.variances[slot] >= IGNORED_VARIANCE)
                if slot in readings.variances
                else ~np.isnan(values)
                for slot, values in readings.values.items()
                if slot.sensor == sensor
            ]
            has_any = reduce(np.logical_or, present)
            rows = slice(None) if has_any.all() else has_any
            self._timing.of[name, self._slots.sensors[sensor]].add(
                readings.stamps[rows],
                None if codes is None else codes[rows],
                sum(int(np.count_nonzero(each)) for each in present),
                self.offsets[sensor],
            )

    def _ids(self, chunk: Chunk, stamps: Stamps) -> Labels | None:
        if self._column_map.id is None or self._has_ids is False:
            return None
        ids, context = chunk.labels(self._column_map.id), self._table.context
        if self._has_ids is None:
            # Such an id column is probably a row key, and not a fleet with one reading each.
            is_key = (
                len(ids.names) == len(stamps)
                and all(map(str.isdecimal, ids.names))
                and (stamps != stamps[0]).any()
            )
            self._has_ids = bool(context.settings.id or not is_key)
            if not self._has_ids:
                context.warn(
                    f"{self._table.name}: the id column has a new number on every row, "
                    "so it is not taken for a fleet; --id id insists"
                )
        return ids if self._has_ids else None

    def _keep_to_named_sensors(self, chunk: Chunk, values: dict[Slot, Floats]) -> None:
        if self._column_map.sensor is None or self._has_sensors is False:
            return
        labels = chunk.labels(self._column_map.sensor)
        known = {folded(name): i for i, name in enumerate(self._slots.sensors)}
        sensors = np.array([known.get(folded(name), -1) for name in labels.names])
        if self._has_sensors is None:
            self._has_sensors = bool((sensors >= 0).any())
            if not self._has_sensors and (
                len(labels.names) > 1 or len(set(self._column_map.columns.values())) < len(values)
            ):
                raise LogError(
                    f"{self._table.name}: its sensor column has {listed(labels.names)}, but the model has "
                    f"{listed(self._slots.sensors)}; if they are members of a fleet, give --id sensor"
                )
            if not self._has_sensors:
                return
        if others := [
            name for name, sensor in zip(labels.names, sensors, strict=True) if sensor < 0 and name
        ]:
            self._table.context.warn(
                f"{self._table.name}: the readings of unknown sensors are left out: {listed(others)}"
            )
        for slot in values:
            if not slot.is_input:
                values[slot] = np.where(sensors[labels.codes] == slot.sensor, values[slot], np.nan)

    def _scale(self, chunk: Chunk, values: dict[Slot, Floats]) -> None:
        for slot, (factor, offset) in self._column_map.scales.items():
            if (factor, offset) != (1, 0):
                values[slot] = values[slot] * factor + offset
            if slot.sensor <= INPUT:
                chunk.reject(
                    np.flatnonzero(np.isinf(values[slot])),
                    f"{'input' if slot.is_input else 'parameter'} {quoted(slot.full_name)} should be finite",
                )

    def _of_first_id(self, ids: Labels | None, latitude: Floats) -> Floats:
        """A fleet may be spread over the Earth, so only the first member with a fix bears on the origin."""
        if ids is None or not len(known := np.flatnonzero(~np.isnan(latitude))):
            return latitude
        self._first_id = self._first_id or ids.names[ids.codes[known[0]]]
        is_first = np.array([name == self._first_id for name in ids.names])
        return np.where(is_first[ids.codes], latitude, np.nan)

    def _check_positions(self, chunk: Chunk, values: dict[Slot, Floats], ids: Labels | None) -> None:
        for east, north in self._column_map.places:
            longitude, latitude = values[east], values[north]
            off_the_globe = (np.abs(latitude) > 90) | (np.abs(longitude) > 360)
            chunk.reject(np.flatnonzero(off_the_globe), "the latitude or longitude is not in degrees")
            if (no_fix := (latitude == 0) & (longitude == 0)).any():
                self._table.context.warn(
                    f"{self._table.name}: a position of exactly 0, 0 is taken to mean no fix"
                )
            values[north], origin = np.where(no_fix | ~chunk.good, np.nan, latitude), self.plane.origin
            self.plane.meet(self._of_first_id(ids, values[north]), longitude)
            if origin not in (None, self.plane.origin):
                self._table.context.warn(
                    f"{self._table.name}: the first fixes were far from those that followed, so the origin "
                    f"has moved to {self._origin()}. The first estimates lie with them; --origin avoids that"
                )

    def _origin(self) -> str:
        return ",".join(f"{degrees:.6f}" for degrees in self.plane.origin or ())

    def _to_metres(
        self, chunk: Chunk, stamps: Stamps, values: dict[Slot, Floats], ids: Labels | None
    ) -> dict[int, Floats]:
        """Returns the fixes as they were."""
        fixes = {}
        for east, north in self._column_map.places:
            fix = np.column_stack([values[north], values[east], np.full(len(stamps), np.nan)])
            metres, fixes[east.sensor] = self.plane.to_metres(values[north], values[east]), fix
            values[east], values[north] = metres[:2]
            if vertical := self._column_map.altitudes.get(east.sensor):
                fix[:, 2] = altitude = np.where(np.isnan(metres[0]), np.nan, values[vertical])
                known = altitude[np.isfinite(altitude)]
                first = self._first_altitudes.setdefault(east.sensor, known[0]) if len(known) else 0.0
                values[vertical] = VERTICAL_SIGNS[vertical.short_names[0]] * (altitude - first)
            own = np.where(np.isnan(self._of_first_id(ids, metres[0])), np.nan, metres)
            if (is_stray := self._journey.strays(stamps, own)).any():
                problem = (
                    f"the position is over {REPLAY_REACH_M / 1000:g} km from the origin, {self._origin()}"
                )
                if self.plane.is_given and (is_stray | np.isnan(own[0])).all():
                    problem += "; check --origin, which is LATITUDE,LONGITUDE"
                else:
                    problem += ", and does not follow on from the fixes before it"
                chunk.reject(np.flatnonzero(is_stray), problem)
        return fixes

    def _variances(
        self, chunk: Chunk, numbers: dict[int, Floats], values: dict[Slot, Floats]
    ) -> dict[Slot, Floats]:
        variances = {}
        for slot, (column, is_variance) in self._column_map.noises.items():
            given = np.where(np.isnan(values[slot]), np.nan, numbers[column])
            # Receivers write 0 or -1 for an accuracy that they do not know.
            if (unknown := given <= 0).any():
                self._table.context.warn(
                    f"{self._table.name}: where {quoted(self._table.headers[column])} is not above zero, "
                    "the model's R is used"
                )
            given[unknown] = np.nan
            with np.errstate(over="ignore"):
                given = given if is_variance else given**2
                scaled = given * self._column_map.scales.get(slot, (1, 0))[0] ** 2
            # A variance that means "ignore this channel" must keep that meaning in any unit.
            is_ignored = np.maximum(given, scaled) >= IGNORED_VARIANCE
            variances[slot] = np.where(is_ignored, IGNORED_VARIANCE, scaled)
        return variances

    def _drop_repeats(self, readings: Readings) -> None:
        """A held sensor's reading counts only where it differs from its last."""
        ids = readings.ids or Labels([""], np.zeros(len(readings.stamps), np.int64))
        for sensor in self._held:
            if not (slots := [slot for slot in readings.values if slot.sensor == sensor]):
                continue
            z = np.column_stack([readings.values[slot] for slot in slots])
            present = np.flatnonzero(~np.isnan(z).all(axis=1))
            present = present[np.argsort(ids.codes[present], kind="stable")]
            for rows in (
                np.split(present, np.flatnonzero(np.diff(ids.codes[present])) + 1) if len(present) else ()
            ):
                key, own = (sensor, ids.names[ids.codes[rows[0]]]), z[rows]
                before = np.vstack([self._last.get(key, np.full(len(slots), np.inf)), own[:-1]])
                self._last[key] = own[-1]
                z[rows[((own == before) | (np.isnan(own) & np.isnan(before))).all(axis=1)]] = np.nan
            readings.values |= zip(slots, z.T, strict=True)
