"""A table that is already in memory, by column."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError, quoted
from kfstream.logs.log import Labels, Values
from kfstream.logs.times import largest, stamp_of, stamps_of


class MemoryTable:
    """A 2-D array under a name in `groups` stands for the columns NAME.MEMBER."""

    def __init__(self, name: str, columns: Mapping[Any, Any], groups: Mapping[str, Sequence[str]]) -> None:
        self.name = name
        self.headers: list[str] = []
        self._columns: list[NDArray[Any]] = []
        self._height: int | None = None
        for key, given in columns.items():
            array = _as_array(given)
            if key not in groups or array.ndim != 2:
                self.headers.append(str(key))
                self._columns.append(array)
            elif array.shape[1] == len(groups[key]):
                self.headers += [f"{key}.{member}" for member in groups[key]]
                self._columns += list(array.T)
            else:
                raise LogError(
                    f"{name}: {quoted(key)} has the shape {array.shape}, but should have a row for each time "
                    f"and {len(groups[key])} column(s): {', '.join(groups[key])}"
                )

    def values(self, time: int, unit: str, columns: Sequence[int]) -> Values:
        return Values(
            self._stamps(self._column(time), unit), {index: self._numbers(index) for index in columns}
        )

    def labels(self, column: int) -> Labels:
        return Labels.of("" if _is_missing(value) else str(value) for value in self._column(column).tolist())

    def place(self, row: int) -> str:
        return f"{self.name}, row {row}"

    def _column(self, index: int) -> NDArray[Any]:
        column, name = self._columns[index], f"{self.name}: column {quoted(self.headers[index])}"
        if column.ndim != 1:
            raise LogError(f"{name} has the shape {column.shape}, but should have one value for each row")
        if self._height is None:
            self._height = len(column)
        if len(column) != self._height:
            raise LogError(f"{name} has {len(column)} rows, but the time column has {self._height}")
        return column

    def _stamps(self, times: NDArray[Any], unit: str) -> NDArray[np.int64]:
        if times.dtype.kind in "mM":
            times, unit = self._counts(times), "ns"
        limit = largest(unit)
        if (
            times.dtype.kind in "iuf"
            and len(times)
            and -limit <= times.min().item() <= times.max().item() <= limit
        ):
            return stamps_of(times, unit)
        stamps = np.empty(len(times), np.int64)
        for row, time in enumerate(times.tolist()):
            try:
                stamps[row] = stamp_of(Decimal("NaN") if time is None else time, unit)
            except ValueError as error:
                raise LogError(f"{self.place(row)}: {error}") from None
        return stamps

    def _counts(self, times: NDArray[Any]) -> NDArray[np.int64]:
        """Dates or durations, which carry their own unit, in nanoseconds."""
        seconds = times.astype(f"{times.dtype.kind}8[s]").astype(np.int64).astype(np.float64)
        if len(wrong := np.flatnonzero(np.abs(seconds) >= largest("s"))):
            raise LogError(f"{self.place(wrong[0])}: the time {times[wrong[0]]} is missing or out of range")
        return times.astype(f"{times.dtype.kind}8[ns]").astype(np.int64)

    def _numbers(self, index: int) -> NDArray[np.float64]:
        column = self._column(index)
        if column.dtype.kind in "biuf":
            return column.astype(np.float64, copy=False)
        name = f"column {quoted(self.headers[index])}"
        if column.dtype.kind in "cmM":
            raise LogError(f"{self.name}: {name} holds {column.dtype}, but should hold real numbers")
        numbers = np.empty(len(column))
        for row, value in enumerate(column.tolist()):
            try:
                numbers[row] = np.nan if _is_missing(value) else float(value)
            except (TypeError, ValueError, OverflowError):
                raise LogError(f"{self.place(row)}: {quoted(str(value))} in {name} is not a number") from None
        return numbers


def _as_array(given: Any) -> NDArray[Any]:
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        return np.where(given.mask, np.nan if given.dtype.kind == "f" else None, given.data)  # type: ignore[arg-type]
    try:
        return np.asarray(given)
    except ValueError:
        return np.fromiter(given, object)  # ragged, which matters only if the column is used


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value) or str(value) in ("", "<NA>")
