"""A log's messages as checked measurements."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from kfstream.errors import LogError, MeasurementError, quoted, suggestion
from kfstream.logs.clock import Clock
from kfstream.logs.dates import AmbiguousDateError
from kfstream.logs.log import Messages, Reading
from kfstream.logs.records import WIRE_FIELDS
from kfstream.plain import to_plain
from kfstream.protocol.measurements import Measurement, read_measurement

NO_ID = ""
_MOST_UNKNOWN_FIELDS = 8


class Operation(NamedTuple):
    op: str
    params: Any
    initial: Any


class MessageReadings:
    """One pass over a log of messages. Each comes with its number and its id."""

    def __init__(self, log: Messages, reading: Reading) -> None:
        self._log, self._reading, self._clock = log, reading, Clock(reading, log.name, "t")
        self._unknown: dict[str, int] = {}

    def __iter__(self) -> Iterator[list[tuple[int, str, Measurement | Operation]]]:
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
        self._reading.bad_row(self._log.place(number), str(error))

    def _read(self, number: int, given: Any) -> tuple[str, Measurement | Operation]:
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
            return id, Operation(given["op"], given.get("params"), given.get("initial"))
        fields, t, settings = dict(given), given.get("t"), self._reading.settings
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
        return id, read_measurement(to_plain(fields))

    def _note_unknown(self) -> None:
        if self._unknown:
            first = list(self._unknown.items())[:_MOST_UNKNOWN_FIELDS]
            fields = ", ".join(f"{quoted(key)} ({self._log.counted_in} {number})" for key, number in first)
            self._reading.warn(
                f"{self._log.name}: unknown fields are ignored: {fields}; "
                f"{suggestion(first[0][0], sorted(WIRE_FIELDS))}"
            )
