"""Which column of a table is the time, the id, and each channel, input, parameter, accuracy and truth."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from kfstream.errors import LogError, quoted, suggestion
from kfstream.model.equations import INPUT
from kfstream.model.positions import PLANE_CHANNELS, VERTICAL_SIGNS
from kfstream.offline.formats.header import folded, split_unit
from kfstream.offline.formats.log import LogTable, ReadContext
from kfstream.offline.formats.settings import LogSettings
from kfstream.offline.mapping.finding import SPELLINGS, find, find_time, repeated
from kfstream.offline.mapping.slots import PARAMETER, Slot, Slots, listed
from kfstream.offline.mapping.units import conversion, is_known, read_scale

_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
_ALTITUDES = ("altitude", "alt", "elevation", "ele", "height")
_LONE_VALUES = ("value", "z")


@dataclass
class ColumnMap:
    time: list[int]
    columns: dict[Slot, int]
    id: int | None = None
    sensor: int | None = None  # says which sensor each row is of
    scales: dict[Slot, tuple[float, float]] = field(default_factory=dict)  # a factor and an offset
    # The column of each slot's accuracy, and whether it holds a variance.
    noises: dict[Slot, tuple[int, bool]] = field(default_factory=dict)
    places: list[tuple[Slot, Slot]] = field(default_factory=list)  # whose columns are longitude and latitude
    altitudes: dict[int, Slot] = field(
        default_factory=dict
    )  # by sensor: its `up` or `down`, if a column is one
    truth: dict[str, tuple[int, float]] = field(default_factory=dict)  # by name: the column, and a factor
    params: dict[Slot, int] = field(default_factory=dict)

    def numeric(self) -> list[int]:
        pairs = [*self.noises.values(), *self.truth.values()]
        return list(
            dict.fromkeys([*self.columns.values(), *self.params.values(), *(column for column, _ in pairs)])
        )

    def used(self) -> list[int]:
        return list(
            dict.fromkeys(
                [*self.time, *self.numeric(), *(c for c in (self.id, self.sensor) if c is not None)]
            )
        )


def _ending_in(table: LogTable, columns: Sequence[int], names: Sequence[str]) -> list[int]:
    return [i for i in columns if folded(split_unit(table.headers[i])[0]).rpartition(".")[2] in names]


def useful_names(slots: Slots, settings: LogSettings) -> list[str]:
    names = [
        *slots.short_names,
        *(slot.full_name for slot in slots.each),
        *_LATITUDES,
        *_LONGITUDES,
        *_ALTITUDES,
        "value",
    ]
    return names + [name for _, name in settings.named_columns()]


class Matcher:
    """Matches each table's columns to the model's names and the user's settings."""

    def __init__(self, slots: Slots, context: ReadContext) -> None:
        self._slots, self._context, settings = slots, context, context.settings
        self._settings = settings
        self._mapped = {slots.named("map", key)[0]: column for key, column in settings.map.items()}
        if len(self._mapped) < len(settings.map):
            raise LogError("--map: gives one channel two columns")
        self._places = []
        for sensor, (latitude, longitude) in settings.latlon.items():
            if len(own := slots.named("latlon", sensor, whole_sensors=True)) < 2:
                raise LogError(
                    f"--latlon: {quoted(sensor)} should be a sensor whose first two channels are east and north"
                )
            east, north = own[:2] if own[0].short_names[0] != "north" else own[1::-1]
            self._mapped |= {east: longitude, north: latitude}
            self._places.append((east, north))
        self._scales = {
            slot: read_scale(key, scale, slot.unit)
            for key, scale in settings.scale.items()
            for slot in slots.named("scale", key, True)
        }
        self._noises = {
            slot: (column, flag == "variance")
            for flag in ("accuracy", "variance")
            for key, column in getattr(settings, flag).items()
            for slot in slots.named(flag, key, True)
        }
        self.held = {slot.sensor for key in settings.held for slot in slots.named("held", key, True)} - {
            INPUT
        }
        self._estimated = [*slots.spec.states, *slots.spec.outputs]
        for name in settings.truth:
            if name not in self._estimated:
                raise LogError(f"--truth: unknown state {quoted(name)}; {suggestion(name, self._estimated)}")

    def match(self, tables: Sequence[LogTable], others: bool) -> list[ColumnMap]:
        """A column map for each table. With `others`, there are also logs that are not tables."""
        for table in tables:
            self._name_bare_columns(table)
        for flag, name in self._settings.named_columns():
            if all(find(table, name) is None for table in tables):
                headers = [header for table in tables for header in table.headers]
                found = "; ".join(f"{table.name} has {listed(table.headers)}" for table in tables[:3])
                hint = (
                    suggestion(name, headers) + " (`kfstream inspect` lists all)"
                    if len(headers) > 30
                    else found
                )
                raise LogError(f"--{flag}: there is no column {quoted(name)}; {hint or 'no log is a table'}")
        column_maps = [self._column_map(table) for table in tables]
        # A table of inputs or truth alone is of use only beside a log of readings, if the model takes any.
        wanted = [slot for slot in self._slots.each if not slot.is_input] or self._slots.each
        has_readings = others or any(slot in each.columns for each in column_maps for slot in wanted)
        for table, column_map in zip(tables, column_maps, strict=True):
            if not ((column_map.columns or column_map.truth) and has_readings):
                channels = listed([slot.full_name for slot in wanted])
                raise LogError(
                    f"{table.name}: no column matches a channel. Its columns are {listed(table.headers)}; "
                    f"the channels are {channels}. Name one with --map SENSOR.CHANNEL=COLUMN"
                )
            unused = [name for index, name in enumerate(table.headers) if index not in column_map.used()]
            if unused and table.time is None:
                self._context.note(f"{table.name}: columns not used: {listed(unused)}")
            for name in unused:
                if name in self._slots.spec.params and name not in self._settings.map:
                    self._context.warn(
                        f"{table.name}: column {quoted(name)} is not used, so that parameter keeps the "
                        f"model's value; --map {name}={name} takes it from the log"
                    )
        if tables and not others:
            self._note_unfilled(tables, column_maps)
        return column_maps

    def _note_unfilled(self, tables: Sequence[LogTable], column_maps: Sequence[ColumnMap]) -> None:
        unfilled = [
            slot
            for slot in self._slots.each
            if all(slot not in column_map.columns for column_map in column_maps)
        ]
        found = (
            listed([name for table in tables for name in table.headers])
            if tables[0].time is None
            else "as `kfstream inspect` lists them"
        )
        if channels := [slot.full_name for slot in unfilled if not slot.is_input]:
            self._context.warn(
                f"channels with no column, taken as missing: {listed(channels)}. "
                f"The columns are {found}; see --map"
            )
        if inputs := [slot.full_name for slot in unfilled if slot.is_input]:
            self._context.warn(f"inputs with no column, left at their starting values: {listed(inputs)}")

    def _name_bare_columns(self, table: LogTable) -> None:
        if table.has_header or self._mapped:
            return
        names = ["t"] * (self._settings.every is None and self._settings.time != "now")
        names += [slot.full_name for slot in self._slots.each if not (slot.is_input and self._slots.senders)]
        if len(names) != len(table.headers) or self._settings.time not in (None, "now"):
            raise LogError(
                f"{table.name}: has no header; name its {len(table.headers)} columns with "
                f"--columns {','.join(names)},... "
                "or, if each row starts with a sensor's tag, with --tag"
            )
        table.headers = names
        self._context.warn(
            f"{table.name}: has no header, so its columns are taken as {', '.join(names)}; see --columns"
        )

    def _column_map(self, table: LogTable) -> ColumnMap:
        mapped = {slot: find(table, name) for slot, name in self._mapped.items()}
        columns = {slot: index for slot, index in mapped.items() if index is not None}
        params = {slot: columns.pop(slot) for slot in list(columns) if slot.sensor == PARAMETER}
        free = [index for index in range(len(table.headers)) if index not in columns.values()]
        column_map = ColumnMap(find_time(table, free, self._slots.short_names), columns, params=params)
        free = [index for index in free if index not in column_map.time]
        column_map.places = [pair for pair in self._places if all(slot in columns for slot in pair)]
        if "sensor" not in self._slots.short_names and self._settings.id != "sensor":
            column_map.sensor = find(table, "sensor", free)
        for spell in SPELLINGS:
            full_names = _by_name(
                (spell(slot.full_name), slot) for slot in self._slots.each if not slot.is_input
            )
            short_names = _by_name(
                (spell(name), slot) for slot in self._slots.each for name in slot.short_names
            )
            for names in (full_names, short_names):
                found = self._claim(
                    table, column_map, {i: names.get(spell(table.headers[i]), []) for i in free}
                )
                columns |= found
                free = [index for index in free if index not in found.values()]
        if column_map.sensor is not None and (
            lone := [c for name in _LONE_VALUES if (c := find(table, name, free)) is not None]
        ):
            columns |= {
                slot: lone[0]
                for slot in self._open(column_map)
                if not slot.is_input and len(slot.short_names) == 2
            }
        self._find_place(table, column_map, free)
        self._find_altitude(table, column_map, free)
        column_map.id = find(table, self._settings.id) if self._settings.id else find(table, "id", free)
        for slot, (name, is_variance) in self._noises.items():
            if slot in columns and (column := find(table, name)) is not None:
                column_map.noises[slot] = column, is_variance
        in_degrees = [slot for pair in column_map.places for slot in pair]
        for slot in (columns | params).keys() - in_degrees:
            column_map.scales[slot] = self._scales.get(slot) or (
                self._factor(table, (columns | params)[slot], slot.unit, slot.full_name),
                0,
            )
        for state in self._estimated:
            named = self._settings.truth.get(state)
            if (column := find(table, named) if named else find(table, f"{state}_true", free)) is not None:
                spec = self._slots.spec
                unit = "rad" if spec.state_periods.get(state) == math.tau else spec.units.get(state)
                column_map.truth[state] = column, self._factor(table, column, unit, None)
        return column_map

    def _open(self, column_map: ColumnMap) -> list[Slot]:
        return [
            slot for slot in self._slots.each if slot not in column_map.columns and slot not in self._mapped
        ]

    def _factor(self, table: LogTable, column: int, wanted: str | None, name: str | None) -> float:
        """The factor from the unit in a header to the model's unit."""
        header = table.headers[column]
        if (
            (given := split_unit(header)[1]) is None
            or table.time is not None
            or header in self._slots.short_names
        ):
            return 1
        factor = conversion(given, wanted or given)
        if factor is None and is_known(given) and is_known(wanted or ""):
            cure = f"give the factor with --scale {name}=..." if name else "rename the column"
            raise LogError(
                f"{table.name}: column {quoted(header)} is in {given}, but the model's is in {wanted}; {cure}"
            )
        if factor is None or (wanted is None and is_known(given) and conversion(given, "m") not in (None, 1)):
            self._context.warn(
                f"{table.name}: column {quoted(header)} is taken as it is, whatever its unit; see --scale"
            )
        elif factor != 1:
            self._context.note(f"{table.name}: column {quoted(header)} is converted to {wanted}")
        return factor or 1

    def _find_place(self, table: LogTable, column_map: ColumnMap, free: Sequence[int]) -> None:
        """Latitude and longitude fill a sensor's east and north, if nothing else does."""
        open_slots = self._open(column_map)
        pairs = [
            (east, north)
            for names in PLANE_CHANNELS
            for east in open_slots
            for north in open_slots
            if east.sensor == north.sensor != INPUT and (east.short_names[0], north.short_names[0]) == names
        ]
        latitudes, longitudes = _ending_in(table, free, _LATITUDES), _ending_in(table, free, _LONGITUDES)
        if not (pairs and latitudes and longitudes):
            return
        if len(pairs) > 1 or len(latitudes) > 1 or len(longitudes) > 1:
            raise LogError(
                f"{table.name}: say which sensor takes which position, with --latlon SENSOR=LATITUDE,LONGITUDE"
            )
        column_map.columns |= dict(zip(pairs[0], (longitudes[0], latitudes[0]), strict=True))
        column_map.places.append(pairs[0])
        self._context.note(
            f"{table.name}: {table.headers[latitudes[0]]} and {table.headers[longitudes[0]]} "
            f"give {pairs[0][0].full_name} and {pairs[0][1].full_name}, in metres"
        )

    def _find_altitude(self, table: LogTable, column_map: ColumnMap, free: Sequence[int]) -> None:
        """It fills the `up` or `down` of a sensor that takes latitude and longitude, if nothing else does."""
        sensors = [east.sensor for east, _ in column_map.places]
        slots = [
            s for s in self._open(column_map) if s.sensor in sensors and s.short_names[0] in VERTICAL_SIGNS
        ]
        found = [column for name in _ALTITUDES for column in _ending_in(table, free, [name])]
        if len(slots) == 1 and found:
            column_map.columns[slots[0]], column_map.altitudes[slots[0].sensor] = found[0], slots[0]
            self._context.note(
                f"{table.name}: {table.headers[found[0]]} gives {slots[0].full_name}, from its first value"
            )

    def _claim(self, table: LogTable, column_map: ColumnMap, fits: dict[int, list[Slot]]) -> dict[Slot, int]:
        """The columns that fit just one slot, if it is still open; or several, if each row names its sensor."""
        found: dict[Slot, int] = {}
        open_slots = self._open(column_map)
        for index, slots in fits.items():
            unfilled = [slot for slot in slots if slot in open_slots]
            # An input has no SENSOR.CHANNEL name, so it gets the column if no channel needs it.
            is_clear = len(slots) == 1 or (len(unfilled) == 1 and unfilled[0].is_input)
            if (
                unfilled
                and not is_clear
                and (column_map.sensor is None or any(slot.is_input for slot in slots))
            ):
                raise LogError(
                    f"{table.name}: column {quoted(table.headers[index])} could be any of "
                    f"{listed([slot.full_name for slot in slots])}. Name it SENSOR.CHANNEL, or use --map"
                )
            for slot in unfilled:
                if found.setdefault(slot, index) != index:
                    raise repeated(table, [found[slot], index])
        return found


def _by_name(pairs: Iterable[tuple[str, Slot]]) -> dict[str, list[Slot]]:
    slots: dict[str, list[Slot]] = {}
    for name, slot in dict.fromkeys(pairs):
        slots.setdefault(name, []).append(slot)
    return slots
