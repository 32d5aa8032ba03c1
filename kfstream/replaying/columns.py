"""Which column of a table is the time, the id, and each channel and input."""

import logging
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from kfstream.errors import LogError, quoted, suggestion
from kfstream.logs.log import Table
from kfstream.logs.times import DIGITS
from kfstream.model.compiled import CompiledModel
from kfstream.timeline.records import NO_SENSOR

_log = logging.getLogger(__name__)
_TIME_NAMES = ("t", "time", "timestamp", "t_ns")
_MOST_LISTED = 30


@dataclass(frozen=True)
class Slot:
    """A channel of a sensor or, with NO_SENSOR, an input: what a column can fill."""

    sensor: int
    index: int
    full_name: str
    short_names: tuple[str, ...]

    @property
    def is_input(self) -> bool:
        return self.sensor == NO_SENSOR


@dataclass(frozen=True)
class Layout:
    time: int
    unit: str
    id: int | None
    columns: dict[Slot, int]
    truth: dict[str, int]  # by state


def listed(names: Iterable[str]) -> str:
    texts = [quoted(name) for name in names]
    more = f" and {len(texts) - _MOST_LISTED} more" if len(texts) > _MOST_LISTED else ""
    return ", ".join(texts[:_MOST_LISTED]) + more


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


# Every exact match is made before any loose one, so a time `t` and a temperature `T` stay apart.
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, _folded)


class Matcher:
    """A model's names and the user's choices, held against each table."""

    def __init__(self, model: CompiledModel, time: str | None, unit: str, mapping: Mapping[str, str]) -> None:
        if unit not in DIGITS:
            raise LogError(f"--time-unit: {quoted(str(unit))} is not one of {', '.join(DIGITS)}")
        self.unit, self._time, self._states = unit, time, model.spec.states
        self._slots = [
            Slot(sensor, index, f"{name}.{channel}", (channel, name) if len(channels) == 1 else (channel,))
            for sensor, (name, channels) in enumerate(model.channels.items())
            for index, channel in enumerate(channels)
        ]
        self._slots += [Slot(NO_SENSOR, index, name, (name,)) for index, name in enumerate(model.spec.inputs)]
        self._names = {name for slot in self._slots for name in slot.short_names}
        self._mapped = {self._slot_named(key): str(column) for key, column in mapping.items()}
        if len(self._mapped) < len(mapping):
            raise LogError("--map: gives one channel two columns")

    def match(self, tables: Sequence[Table], others: bool) -> list[Layout]:
        """A layout for each table. With `others`, there are also logs that are not tables."""
        for flag, name in [("--time", self._time), *(("--map", name) for name in self._mapped.values())]:
            if name is not None and all(_find(table, name) is None for table in tables):
                found = "; ".join(f"{table.name} has {listed(table.headers)}" for table in tables[:3])
                raise LogError(f"{flag}: there is no column {quoted(name)}; {found or 'no log is a table'}")
        layouts = [self._layout(table) for table in tables]
        # A table of inputs alone is of use only beside a log of readings.
        has_readings = others or any(not slot.is_input for layout in layouts for slot in layout.columns)
        for table, layout in zip(tables, layouts, strict=True):
            if not (layout.columns and has_readings):
                channels = listed(slot.full_name for slot in self._slots if not slot.is_input)
                raise LogError(
                    f"{table.name}: no column matches a channel. Its columns are {listed(table.headers)}; "
                    f"the channels are {channels}. Name one with --map SENSOR.CHANNEL=COLUMN"
                )
            used = {layout.time, layout.id, *layout.columns.values(), *layout.truth.values()}
            if unused := [name for index, name in enumerate(table.headers) if index not in used]:
                _log.info("%s: columns not used: %s", table.name, listed(unused))
        return layouts

    def note_unfilled(self, layouts: Sequence[Layout], heard: set[int]) -> None:
        """`heard` has the sensors that other logs have readings of, and NO_SENSOR if they have inputs."""
        filled = {slot for layout in layouts for slot in layout.columns}
        unfilled = [slot for slot in self._slots if slot not in filled and slot.sensor not in heard]
        if channels := [slot.full_name for slot in unfilled if not slot.is_input]:
            _log.warning("channels with no column, taken as missing: %s (see --map)", listed(channels))
        if inputs := [slot.full_name for slot in unfilled if slot.is_input]:
            _log.warning("inputs with no column, left at their starting values: %s", listed(inputs))

    def _slot_named(self, key: str) -> Slot:
        slots = [slot for slot in self._slots if key == slot.full_name]
        slots = slots or [slot for slot in self._slots if key in slot.short_names]
        if not slots:
            known = [slot.full_name for slot in self._slots]
            raise LogError(f"--map: unknown channel {quoted(str(key))}; {suggestion(str(key), known)}")
        if len(slots) > 1:
            raise LogError(f"--map: {quoted(key)} could be any of {listed(slot.full_name for slot in slots)}")
        return slots[0]

    def _layout(self, table: Table) -> Layout:
        mapped = {slot: _find(table, name) for slot, name in self._mapped.items()}
        columns = {slot: index for slot, index in mapped.items() if index is not None}
        free = {index: name for index, name in enumerate(table.headers) if index not in columns.values()}
        time = self._time_column(table, free)
        free.pop(time, None)
        for spell in _SPELLINGS:
            full_names = _by_name((spell(slot.full_name), slot) for slot in self._slots if not slot.is_input)
            short_names = _by_name((spell(name), slot) for slot in self._slots for name in slot.short_names)
            for names in (full_names, short_names):
                found = self._claim(table, free, columns, {i: names.get(spell(free[i]), []) for i in free})
                columns |= found
                free = {index: name for index, name in free.items() if index not in found.values()}
        unit = "ns" if _folded(table.headers[time]) == "t_ns" else self.unit
        truth = {
            state: index
            for state in self._states
            if (index := _find(table, f"{state}_true", free)) is not None
        }
        return Layout(time, unit, _find(table, "id", free), columns, truth)

    def _claim(
        self, table: Table, free: dict[int, str], filled: dict[Slot, int], fits: dict[int, list[Slot]]
    ) -> dict[Slot, int]:
        """The columns that fit just one slot, if it is still open."""
        found: dict[Slot, int] = {}
        for index, slots in fits.items():
            unfilled = [slot for slot in slots if slot not in filled and slot not in self._mapped]
            if not unfilled:
                continue
            # An input has no longer name to go by, so it gets the column once no channel needs it.
            if len(slots) > 1 and not (len(unfilled) == 1 and unfilled[0].is_input):
                raise LogError(
                    f"{table.name}: column {quoted(free[index])} could be any of "
                    f"{listed(slot.full_name for slot in slots)}. Name it SENSOR.CHANNEL, or use --map"
                )
            if unfilled[0] in found:
                raise _repeated(table, [found[unfilled[0]], index])
            found[unfilled[0]] = index
        return found

    def _time_column(self, table: Table, free: dict[int, str]) -> int:
        if self._time is not None and (chosen := _find(table, self._time)) is not None:
            return chosen
        for spell in _SPELLINGS:
            found = [i for i, name in free.items() if spell(name) in _TIME_NAMES and name not in self._names]
            names = [spell(free[index]) for index in found]
            if sorted(names) == ["t", "t_ns"]:
                return found[names.index("t_ns")]
            if len(set(names)) < len(names):
                raise _repeated(table, found)
            if len(found) > 1:
                raise LogError(f"{table.name}: the time could be any of {listed(names)}; choose with --time")
            if found:
                return found[0]
        usual = ", ".join(name for name in _TIME_NAMES if name not in self._names)
        raise LogError(
            f"{table.name}: has no time column ({usual}). Its header has {listed(table.headers) or 'no names'}. "
            "Name the column with --time, or put the header first, with commas, semicolons or tabs between names"
        )


def _by_name(pairs: Iterable[tuple[str, Slot]]) -> dict[str, list[Slot]]:
    slots: dict[str, list[Slot]] = {}
    for name, slot in dict.fromkeys(pairs):
        slots.setdefault(name, []).append(slot)
    return slots


def _find(table: Table, name: str, among: Iterable[int] | None = None) -> int | None:
    among = range(len(table.headers)) if among is None else among
    for spell in _SPELLINGS:
        found = [index for index in among if spell(table.headers[index]) == spell(name)]
        if len(found) > 1:
            raise _repeated(table, found)
        if found:
            return found[0]
    return None


def _repeated(table: Table, columns: Sequence[int]) -> LogError:
    which = " and ".join(f"{index + 1} ({quoted(table.headers[index])})" for index in columns[:2])
    return LogError(f"{table.name}: columns {which} are duplicates by name; rename or remove one")
