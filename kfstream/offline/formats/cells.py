"""Columns of text as numbers."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.log import Chunk, Labels, LogTable

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nat"]
_SWITCHES = {"true": "1", "false": "0"}


class DecimalMark:
    """A file's decimal mark, taken from the first numbers that have one."""

    def __init__(self, given: str | None, delimiter: str) -> None:
        self._mark, self._is_given, self._delimiter = given, given is not None, delimiter

    def made_points(self, chunk: Chunk, columns: Mapping[int, pl.Series]) -> dict[int, pl.Series]:
        """The columns with decimal points. Refuses marks that may be grouping thousands."""
        if self._is_given:
            grouping = "." if self._mark == "," else ","
            grouped = rf"^[+-]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+([{self._mark}]\d*)?$"
            columns = {
                index: cells.zip_with(
                    ~cells.str.contains(grouped), cells.str.replace_all(grouping, "", literal=True)
                )
                for index, cells in columns.items()
            }
        elif columns:
            self._settle(chunk, list(columns.values()))
        if self._mark != ",":
            return dict(columns)
        return {
            i: cells.str.replace(r"^([+-]?\d*),(\d*([eE][+-]?\d+)?)$", "${1}.${2}")
            for i, cells in columns.items()
        }

    def _settle(self, chunk: Chunk, columns: list[pl.Series]) -> None:
        cells, height = pl.concat(columns), len(columns[0])

        def marked(mark: str) -> pl.Series:
            if not cells.str.contains(mark, literal=True).any():
                return pl.Series(dtype=pl.UInt32)
            return cells.str.contains(rf"^[+-]?\d*[{mark}]\d*([eE][+-]?\d+)?$").arg_true()

        def place(cell: int) -> str:
            return f"{chunk.table.place(int(chunk.places[cell % height]))}: {quoted(cells[cell])}"

        commas = marked(",")
        if commas.is_empty() and self._delimiter != ";" and self._mark != ",":
            self._mark = self._mark or ("." if cells.str.contains(".", literal=True).any() else None)
            return
        points = marked(".")
        if (len(commas) or self._mark == ",") and (len(points) or self._mark == "."):
            odd = (
                points if self._mark == "," else commas if self._mark == "." else min(commas, points, key=len)
            )
            raise LogError(
                f"{place(odd[0])} and other numbers mix commas and points; say which is decimal with --decimal"
            )
        found = commas if len(commas) else points
        if self._mark or found.is_empty():
            return
        self._mark = "," if len(commas) else "."
        is_doubtful = cells.gather(found).str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$").all()
        if is_doubtful and (self._delimiter != ";" or len(points)):
            # A spreadsheet writes no trailing zeros, so bare whole numbers beside these point to grouping.
            if len(commas) or any(map(_mixes_whole_numbers, columns)):
                raise LogError(
                    f"{place(found[0])} may have a thousands separator; give the decimal mark with --decimal"
                )
            chunk.table.context.warn(
                f"{place(found[0])} may have a thousands separator; it is read as a decimal point"
            )


def _mixes_whole_numbers(column: pl.Series) -> bool:
    return bool(column.str.contains(".", literal=True).any() and column.str.contains(r"^[+-]?\d+$").any())


def _ungrouped(words: pl.Series) -> pl.Series:
    """Remove thousands separators that are certain: spaces, or marks in a number with a decimal mark."""
    word = pl.first().str.normalize("NFKC")
    for group, mark in ((",", "."), (".", ","), (" '", ".,")):
        decimals = rf"([{mark}]\d+)" + "?" * (len(mark) > 1)
        plain = word.str.replace_all(f"[{group}]", "").str.replace(",", ".", literal=True)
        word = (
            pl.when(word.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+{decimals}$"))
            .then(plain)
            .otherwise(word)
        )
    return words.to_frame().select(word).to_series()


class TextChunk(Chunk):
    def __init__(
        self, table: LogTable, places: NDArray[np.int64], cells: dict[int, pl.Series], mark: DecimalMark
    ) -> None:
        super().__init__(table, places)
        self._cells, self._mark = cells, mark
        self._pointed: dict[int, pl.Series] = {}

    def expect_numbers(self, columns: list[int]) -> None:
        self._pointed = self._mark.made_points(self, {index: self._cells[index] for index in columns})

    def numbers(self, column: int) -> NDArray[np.float64]:
        cells = self._pointed.get(column, self._cells[column])
        numbers = cells.cast(pl.Float64, strict=False)
        unread = numbers.is_null().arg_true()
        if len(unread) and ((words := cells.gather(unread)) != "").any():
            words = (
                words.str.to_lowercase().str.replace("\u2212", "-").str.strip_chars("'").replace(_SWITCHES)
            )
            retried = _ungrouped(words).cast(pl.Float64, strict=False)
            numbers = numbers.scatter(unread, retried)
            self.reject(
                unread.filter(retried.is_null() & ~words.is_in(MISSING)),
                lambda row: (
                    f"{quoted(self._cells[column][row])} in column {quoted(self.table.headers[column])} "
                    "is not a number; leave the cell empty if there was no reading"
                ),
            )
        return numbers.fill_null(np.nan).to_numpy()

    def labels(self, column: int) -> Labels:
        cells = self._cells[column].str.normalize("NFC")
        names = cells.unique(maintain_order=True)
        codes = cells.cast(pl.Enum(names)).to_physical().to_numpy()
        return Labels(names.to_list(), codes.astype(np.int64))

    def times(self, column: int) -> pl.Series:
        return self._pointed.get(column, self._cells[column])
