"""Tables whose columns are arrays: a dict, a NumPy array, or a pandas or Polars frame."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.log import Chunk, Labels, LogTable, ReadContext

_MISSING = ("", "<na>", "na", "n/a", "null", "none", "nat")


class ArrayChunk(Chunk):
    def __init__(
        self, table: LogTable, places: NDArray[np.int64], columns: Mapping[int, NDArray[Any]]
    ) -> None:
        super().__init__(table, places)
        self._columns = columns

    def numbers(self, column: int) -> NDArray[np.float64]:
        values, name = self._columns[column], f"column {quoted(self.table.headers[column])}"
        if values.dtype.kind in "biuf":
            return values.astype(np.float64, copy=False)
        if values.dtype.kind in "cmM":
            raise LogError(f"{self.table.name}: {name} holds {values.dtype}, but should hold real numbers")
        numbers = np.full(len(values), np.nan)
        for row, value in enumerate(values.tolist()):
            try:
                numbers[row] = float(value)
            except (TypeError, ValueError, OverflowError):
                if not _is_missing(value):
                    self.reject([row], lambda row: f"{quoted(str(values[row]))} in {name} is not a number")
        return numbers

    def labels(self, column: int) -> Labels:
        return Labels.of(
            "" if value is None or str(value) in ("nan", "<NA>") else str(value)
            for value in self._columns[column].tolist()
        )

    def times(self, column: int) -> NDArray[Any]:
        return self._columns[column]


def _is_missing(value: Any) -> bool:
    return str(value).strip().lower() in _MISSING


def as_array(given: Any) -> NDArray[Any]:
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        return np.where(given.mask, np.nan if given.dtype.kind == "f" else None, given.data)  # type: ignore[arg-type]
    if getattr(getattr(given, "dtype", None), "tz", None):  # pandas would give objects
        given = getattr(given, "dt", given).tz_convert(None)
    if hasattr(given, "null_count") and given.null_count() and given.dtype.is_integer():
        return np.array(given.to_list(), object)  # Polars would give floats, which cannot hold a stamp
    try:
        return np.asarray(given)
    except ValueError:
        return np.fromiter(given, object)  # ragged, which matters only if the column is used


class MemoryTable(LogTable):
    """A 2-D array under a sensor's name stands for the columns SENSOR.CHANNEL."""

    format = "a table in memory"

    def __init__(self, name: str, given: Any, context: ReadContext) -> None:
        self.name, self.context = name, context
        self.headers, self._columns = [], []
        for key, values in self._named_columns(given):
            array, members = as_array(values), context.groups.get(key)
            if members is None or array.ndim != 2:
                self.headers.append(str(key))
                self._columns.append(array)
            elif array.shape[1] == len(members):
                self.headers += [f"{key}.{member}" for member in members]
                self._columns += list(array.T)
            else:
                raise LogError(
                    f"{name}: {quoted(key)} has the shape {array.shape}, but should have a row for each time "
                    f"and {len(members)} column(s): {', '.join(members)}"
                )

    def _named_columns(self, given: Any) -> list[tuple[Any, Any]]:
        if hasattr(given, "get_columns"):
            return [(column.name, column) for column in given.get_columns()]
        if not isinstance(given, np.ndarray):
            index: Any = getattr(given, "index", None)
            is_time = index is not None and (index.name is not None or index.dtype.kind in "mM")
            named = list(given.items())
            return (
                [(index.name or "t", index), *named]
                if is_time and (index.name or "t") not in given
                else named
            )
        if given.dtype.names:
            return [(name, given[name]) for name in given.dtype.names]
        columns, names = given[:, None].T if given.ndim == 1 else given.T, self.context.settings.columns
        if given.ndim not in (1, 2) or (names and len(names) != len(columns)):
            raise LogError(
                f"{self.name}: has the shape {given.shape}, but should have rows, and a column for each name"
            )
        self.has_header = bool(names)
        return list(zip(names or map(str, range(1, len(columns) + 1)), columns, strict=True))

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        for index in columns:
            column, name = self._columns[index], f"{self.name}: column {quoted(self.headers[index])}"
            if column.ndim != 1:
                raise LogError(f"{name} has the shape {column.shape}, but should have one value for each row")
            if len(column) != (height := len(self._columns[columns[0]])):
                raise LogError(f"{name} has {len(column)} rows, but the time column has {height}")
        if columns and height:
            yield ArrayChunk(self, np.arange(height), {index: self._columns[index] for index in columns})
