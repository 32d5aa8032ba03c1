"""CSV and its relatives, split into cells with each row's line number kept."""

import csv
import io
from collections.abc import Iterator, Sequence

import polars as pl

from kfstream.errors import LogError
from kfstream.logs.cells import read_numbers, read_stamps, with_decimal_points
from kfstream.logs.log import Labels, Values

# In a tie the earlier wins: a comma is the likeliest to be part of a name.
_DELIMITERS = "\t;,"
_FILLER = " " + _DELIMITERS


class DelimitedTable:
    """The first line that has anything on it is the header."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        start = text.rfind("\n", 0, len(text) - len(text.lstrip("\n" + _FILLER))) + 1
        end = text.find("\n", start) + 1 or len(text)
        while text.count('"', start, end) % 2 and (further := text.find("\n", end) + 1):
            end = further  # a name in quotes may go over several lines
        header, body = text[start:end], text[end:]
        unquoted = "".join(header.split('"')[::2])
        self._delimiter = max(_DELIMITERS, key=unquoted.count)
        _, names = next(self._records(header, text.count("\n", 0, start) + 1), (0, []))
        self.headers = [name.strip() for name in names]
        while self.headers and not self.headers[-1]:
            self.headers.pop()
        rows = self._split(body, text.count("\n", 0, end) + 1)
        self._lines, self._cells = rows["line"], rows["cells"]
        self._widths_checked = False

    def values(self, time: int, unit: str, columns: Sequence[int]) -> Values:
        texts = [self._column(index) for index in (time, *columns)]
        times, *numbers = with_decimal_points(texts, self._delimiter, self.place)
        return Values(
            read_stamps(times, unit, self.place),
            {index: read_numbers(cells, self.place) for index, cells in zip(columns, numbers, strict=True)},
        )

    def labels(self, column: int) -> Labels:
        return Labels.of(self._column(column))

    def place(self, row: int) -> str:
        return f"{self.name}, line {self._lines[row]}"

    def _column(self, index: int) -> pl.Series:
        # Not before now, so that a wrong header is reported as that, and not as rows of a wrong length.
        if not self._widths_checked:
            self._check_widths()
            self._widths_checked = True
        return self._cells.list.get(index).str.strip_chars().rename(self.headers[index])

    def _split(self, body: str, first_line: int) -> pl.DataFrame:
        """The rows that have anything in them. Polars' own reader pads short rows and counts no lines."""
        if '"' in body:
            records = [record for record in self._records(body, first_line) if "".join(record[1]).strip()]
            return pl.DataFrame(
                {"line": [line for line, _ in records], "cells": [cells for _, cells in records]},
                {"line": pl.Int64, "cells": pl.List(pl.String)},
            )
        lines = pl.DataFrame({"cells": pl.Series([body]).str.split("\n")[0]})
        return (
            lines.with_row_index("line", first_line)
            .filter(pl.col("cells").str.contains(rf"[^\s{self._delimiter}]"))
            .with_columns(pl.col("cells").str.split(self._delimiter))
        )

    def _records(self, text: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        line = first_line
        try:
            for cells in reader:
                yield line, cells
                line = first_line + reader.line_num
        except csv.Error as error:
            raise LogError(f"{self.name}, line {line}: has a misplaced or unclosed quote ({error})") from None

    def _check_widths(self) -> None:
        """A cell too many or too few may have moved the others under the wrong names."""
        width, lengths = len(self.headers), self._cells.list.len()
        if (lengths == width).all():
            return
        spills = self._cells.list.slice(width).list.join("").str.strip_chars() != ""
        # Empty cells at the end are harmless only on every row: on one, a decimal comma may have pushed them out.
        wrong = ((lengths < width) | spills | (lengths > max(width, lengths.sort()[0]))).arg_true()
        if len(wrong):
            row = wrong[0]
            cure = "keep the separators of empty cells, and remove a row that was cut off"
            if lengths[row] > width:
                cure = "name every column, and put quotes around a cell that holds the separator or a decimal comma"
            raise LogError(
                f"{self.place(row)}: has {lengths[row]} cell(s), but the header has {width}; {cure}"
            )
