"""A log's messages as checked measurements."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from kfstream.checking import IGNORED_VARIANCE
from kfstream.errors import LogError, MeasurementError, quoted, suggestion
from kfstream.offline.formats.clock import Clock
from kfstream.offline.formats.dates import AmbiguousDateError
from kfstream.offline.formats.log import MessageLog, ReadContext
from kfstream.offline.formats.records import WIRE_FIELDS
from kfstream.offline.mapping.slots import Slots
from kfstream.offline.mapping.timing import Timing
from kfstream.plain import to_plain
from kfstream.protocol.measurements import Measurement, read_measurement

NO_ID = ""
_MOST_UNKNOWN_FIELDS = 8


class LoggedRequest(NamedTuple):
    op: str
    params: Any
    initial: Any


_Run = list[tuple[int, str, Measurement | LoggedRequest]]


def count_values(z: Any) -> int:
    values = z.values() if type(z) is dict else z if type(z) is list else [z]
    return sum(value is not None and value == value for value in values)


def sensor_of(measurement: Measurement, sensors: Collection[str]) -> str | None:
    """The sensor that it names, or else a model's only one. A message of inputs alone has none."""
    if measurement.sensor is not None or len(sensors) != 1:
        return measurement.sensor
    return None if measurement.u and not count_values(measurement.z) else next(iter(sensors))


def _finite(R: Any) -> Any:
    """An infinite variance says to ignore the channel, but a message takes only finite ones."""
    if isinstance(R, list):
        return [_finite(entry) for entry in R]
    return IGNORED_VARIANCE if isinstance(R, float) and math.isinf(R) and R > 0 else R


class MessageReader:
    """One pass over a log of messages. Each comes with its number and its id."""

    def __init__(self, log: MessageLog, context: ReadContext) -> None:
        self._log, self._context, self._clock = log, context, Clock(context, log.name, "t")
        self._unknown: dict[str, int] = {}

    def __iter__(self) -> Iterator[_Run]:
        for run in self._log.runs():
            checked = []
            for number, fields in run:
                try:
                    checked.append((number, *self._read(number, fields)))
                except ValueError as error:
                    self.reject(number, error)
                except AmbiguousDateError as error:
                    raise LogError(f"{self._log.place(number)}: {error}") from None
            self._note_unknown()
            yield checked

    def reject(self, number: int, error: ValueError) -> None:
        self._note_unknown()  # a mistyped key is often the cause
        self._context.bad_row(self._log.place(number), str(error))

    def _read(self, number: int, given: Any) -> tuple[str, Measurement | LoggedRequest]:
        if not isinstance(given, Mapping):
            raise MeasurementError("a measurement should be a map, with t and z")
        if len(self._unknown) < _MOST_UNKNOWN_FIELDS and not WIRE_FIELDS.issuperset(given):
            self._unknown |= {
                str(key): number for key in given if key not in WIRE_FIELDS and str(key) not in self._unknown
            }
        id = given.get("id")
        if isinstance(id, bool) or not isinstance(id, str | int | np.integer | None):
            raise MeasurementError("id: should be text or a whole number")
        id = NO_ID if id is None else str(id)
        if "op" in given:
            if given["op"] not in ("create", "reset", "delete"):
                raise MeasurementError("op: should be create, reset or delete")
            return id, LoggedRequest(given["op"], given.get("params"), given.get("initial"))
        fields, t, settings = dict(given), given.get("t"), self._context.settings
        if settings.every is not None or settings.time == "now":
            fields["t"], fields["t_ns"] = None, int(self._clock.counted(1)[0])
        elif (
            fields.get("t_ns") is None
            and isinstance(t, int | float | Decimal | np.number | str)
            and type(t) is not bool
        ):
            fields["t"], fields["t_ns"] = None, self._clock.stamp(t.item() if isinstance(t, np.number) else t)
        elif isinstance(t, Decimal):
            fields["t"] = float(t)
        with suppress(MeasurementError):
            return id, read_measurement(fields)
        fields = to_plain(fields)
        return id, read_measurement(fields | {"R": _finite(fields.get("R"))})

    def _note_unknown(self) -> None:
        if self._unknown:
            first = list(self._unknown.items())[:_MOST_UNKNOWN_FIELDS]
            fields = ", ".join(f"{quoted(key)} ({self._log.counted_in} {number})" for key, number in first)
            self._context.warn(
                f"{self._log.name}: unknown fields are ignored: {fields}; "
                f"{suggestion(first[0][0], sorted(WIRE_FIELDS))}"
            )


class TimedMessageReader(MessageReader):
    """It also notes when each of a model's sensors has its readings."""

    def __init__(self, log: MessageLog, context: ReadContext, slots: Slots, timing: Timing) -> None:
        super().__init__(log, context)
        self._slots, self._timing = slots, timing

    def __iter__(self) -> Iterator[_Run]:
        for run in super().__iter__():
            self._note_times(run)
            yield run

    def _note_times(self, run: _Run) -> None:
        found: defaultdict[str | None, list[tuple[int, int, int]]] = defaultdict(list)
        for _, id, item in run:
            if isinstance(item, Measurement) and item.t_ns is not None:
                values = count_values(item.z)
                sensor = sensor_of(item, self._slots.senders) if values else None
                found[sensor].append((item.t_ns, hash(id), values))
        for sensor in filter(found.__contains__, (None, *self._slots.sensors)):
            stamps, ids, counts = np.array(found[sensor]).T
            offset = self._slots.offsets[self._slots.sensors.index(sensor)] if sensor else 0
            self._timing.of[self._log.name, sensor].add(
                stamps, ids if (ids != hash(NO_ID)).any() else None, int(counts.sum()), offset
            )
