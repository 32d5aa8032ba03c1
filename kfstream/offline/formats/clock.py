"""A log's time column as stamps. Its unit or date format is detected from the first rows, and logged."""

import re
import time
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.dates import AmbiguousDateError, Dates, lacks_seconds
from kfstream.offline.formats.header import folded, time_name
from kfstream.offline.formats.log import Chunk, ReadContext
from kfstream.offline.formats.times import DIGITS, largest, stamp_of, stamps_of
from kfstream.stamps import MAX_STAMP_NS, NS

Stamps = NDArray[np.int64]
_WORDS = {
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
}
_SECONDS_IN = {"min": 60, "h": 3600, "d": 86400}
_EPOCH_FROM_S = 3e8  # 1979
_SPREADSHEET_ROUNDING = re.compile(r"\d([.,]\d{1,5})?E\+(09|1\d)")
_ROUNDED = "export all of its digits, or give the seconds between rows with --every, or --time-unit to take it as it is"


def _as_number(value: Any) -> Decimal | None:
    try:
        number = Decimal(str(value))
        return None if number.is_nan() else number
    except InvalidOperation:
        return None


def _is_missing(value: Any) -> bool:
    return str(value).lower() in ("", "none", "nan", "na", "n/a", "null", "nat", "<na>", "#n/a")


class Clock:
    def __init__(self, context: ReadContext, log: str, column: str, unit: str | None = None) -> None:
        """`unit` is given if the file format fixes it."""
        self._context, self._settings, self._log, self._column = context, context.settings, log, column
        self._unit = unit or (
            "ns" if folded(column) == "t_ns" else self._settings.time_unit or time_name(column)[1]
        )
        self._dates = Dates(self._settings.date_order, self._settings.time_zone)
        self._is_settled = self._is_dates = False
        self._rows = 0
        self.description = ""

    def counted(self, rows: int) -> Stamps:
        """For a log whose rows are evenly spaced, or are stamped as they come."""
        first, self._rows = self._rows, self._rows + rows
        if self._settings.every is None:
            self._say("the time of arrival")
            return np.full(rows, time.time_ns())
        self._say(f"a row every {self._settings.every:g} s")
        if self._rows * self._settings.every * NS > MAX_STAMP_NS:
            raise LogError("--every: is so long that the times go out of range")
        return stamps_of(np.arange(first, self._rows) * self._settings.every, "s")

    def stamp(self, value: Any) -> int:
        """Raises ValueError, which says what is wrong, or AmbiguousDateError."""
        if _is_missing(value):
            raise ValueError("the time is missing")
        if not self._is_settled:
            self._settle(value)
        if self._is_dates:
            try:
                return self._dates.stamp(str(value))
            except ValueError:
                raise ValueError(
                    f"the time {quoted(str(value))} is not a date that we know, such as 2024-01-31T12:00:00"
                ) from None
        if isinstance(value, str) and _SPREADSHEET_ROUNDING.fullmatch(value) and not self._settings.time_unit:
            raise AmbiguousDateError(f"the time {value} was rounded by a spreadsheet; {_ROUNDED}")
        if (
            self._unit in _SECONDS_IN
            and (number := _as_number(value)) is not None
            and number.is_finite()
            and number.copy_abs() < 10**20
        ):
            return stamp_of(number * _SECONDS_IN[self._unit], "s")
        return stamp_of(value, self._unit if self._unit in DIGITS else "s")

    def stamps(self, chunk: Chunk, values: Any) -> Stamps:
        """Plain numbers are converted all at once, and other cells one by one."""
        is_array = isinstance(values, np.ndarray)
        if is_array and values.dtype.kind in "mM":
            return self._from_numpy_times(chunk, values)
        row = 0
        try:
            if not self._is_settled:
                self._settle_by_first(values)
            stamps, others = self._plain_numbers(values) if is_array else self._plain_text(values)
            for row, value in zip(
                others.tolist(), values[others].tolist() if is_array else values.gather(others), strict=True
            ):
                try:
                    stamps[row] = self.stamp(value)
                except ValueError as error:
                    chunk.reject([row], f"{error} (column {quoted(self._column)})")
        except AmbiguousDateError as error:
            raise LogError(f"{chunk.table.place(int(chunk.places[row]))}: {error}") from None
        return stamps

    def refuse_lost_seconds(self, chunk: Chunk, values: Any, stamps: Stamps) -> None:
        """For rows that should each have a time of their own."""
        is_bunched = self._is_dates and len(stamps) > 2 and 2 * len(np.unique(stamps)) <= len(stamps)
        if (
            is_bunched
            and not self._settings.time_unit
            and all(lacks_seconds(str(value)) for value in values[:100])
        ):
            place = chunk.table.place(int(chunk.places[0]))
            raise LogError(
                f"{place}: the times repeat and have no seconds, as if a spreadsheet had rounded them; {_ROUNDED}"
            )

    def _say(self, description: str) -> None:
        if not self.description:
            self.description = description
            self._context.note(f"{self._log}: time is {description}")

    def _settle_by_first(self, values: Any) -> None:
        """Decide from several rows, so that one bad row at the top does no harm."""
        first = [
            value
            for value in (values[:50].tolist() if isinstance(values, np.ndarray) else values[:50])
            if not _is_missing(value)
        ]
        numbers = sorted(
            number.copy_abs()
            for number in map(_as_number, first)
            if number is not None and number.is_finite()
        )
        if numbers and 2 * len(numbers) >= len(first):
            self._settle(numbers[len(numbers) // 2])
        elif first:
            if not re.match(r"\d{4}-", str(first[0])):
                self._dates.learn_order({str(value).split(" ")[0] for value in values})
            self._settle(next(value for value in first if _as_number(value) is None))

    def _settle(self, value: Any) -> None:
        number, column = _as_number(value), f"column {quoted(self._column)}"
        self._is_settled, self._is_dates = True, number is None
        if number is None:
            self._say(
                f"{column}, as dates"
                + ("" if self._settings.time_zone else " (in UTC where they name no zone)")
            )
            return
        if (
            self._unit is None
            and folded(self._column).startswith("date")
            and number.copy_abs() < _EPOCH_FROM_S
        ):
            raise AmbiguousDateError(
                f"{column} holds plain numbers; write them as dates, or give --time-unit (d for a spreadsheet's)"
            )
        how = ""
        if self._unit is None:
            fits = [
                unit
                for unit in DIGITS
                if _EPOCH_FROM_S <= float(number.copy_abs()) / 10 ** (9 - DIGITS[unit]) <= largest("s")
            ]
            self._unit, how = (fits[0], " since 1970") if fits else ("s", " (--time-unit changes that)")
        self._say(f"{column}, in {_WORDS[self._unit]}{how}")

    def _plain_numbers(self, times: NDArray[Any]) -> tuple[Stamps, NDArray[np.int64]]:
        if times.dtype.kind in "iuf" and self._unit in DIGITS and len(times):
            limit = largest(self._unit)
            if -limit <= times.min().item() <= times.max().item() <= limit:
                return stamps_of(times, self._unit), np.arange(0)
        return np.zeros(len(times), np.int64), np.arange(len(times))

    def _plain_text(self, cells: Any) -> tuple[Stamps, NDArray[np.int64]]:
        import polars as pl

        text = pl.first()
        if self._is_dates and self._dates.zone is None and self._dates.has_zones is not None:
            form = "%Y-%m-%dT%H:%M:%S%.f" + "%#z" * self._dates.has_zones
            plain = text.str.contains(
                r"^(19[7-9]|20[0-8])\d-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(\.\d{1,9})?([Z+-]|$)"
            )
            stamp = (
                text.str.replace(" ", "T", literal=True)
                .str.to_datetime(form, time_unit="ns", strict=False)
                .dt.epoch("ns")
            )
        elif not self._is_dates and self._unit in DIGITS:
            digits, parts = DIGITS[self._unit], text.str.split_exact(".", 1)
            whole = parts.struct[0].cast(pl.Int64, strict=False).abs()
            fraction = parts.struct[1].fill_null("").str.slice(0, digits + 1).str.pad_end(digits + 1, "0")
            size = whole * 10**digits + (fraction.cast(pl.Int64, strict=False) + 5) // 10
            plain = text.str.contains(r"^-?[0-9]{1,19}(\.[0-9]*)?$") & whole.is_between(
                0, largest(self._unit) - 1
            )
            stamp = pl.when(text.str.starts_with("-")).then(-size).otherwise(size)
        else:
            return np.zeros(len(cells), np.int64), np.arange(len(cells))
        converted = (
            cells.rename("time").to_frame().lazy().select(pl.when(plain).then(stamp)).collect().to_series()
        )
        return converted.fill_null(0).to_numpy(writable=True), converted.is_null().arg_true().to_numpy()

    def _from_numpy_times(self, chunk: Chunk, times: NDArray[Any]) -> Stamps:
        self._say(f"column {quoted(self._column)}, as {'dates' if times.dtype.kind == 'M' else 'durations'}")
        seconds = times.astype(f"{times.dtype.kind}8[s]").astype(np.int64).astype(np.float64)
        wrong = np.abs(seconds) >= largest("s")
        chunk.reject(np.flatnonzero(wrong), lambda row: f"the time {times[row]} is missing or out of range")
        stamps = np.zeros(len(times), np.int64)
        stamps[~wrong] = times[~wrong].astype(f"{times.dtype.kind}8[ns]").astype(np.int64)
        return stamps
