"""CSV and its relatives, split into cells a block at a time, with each row's line number kept."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.cells import DecimalMark, TextChunk
from kfstream.offline.formats.header import (
    CELL_ERROR,
    COMMENT,
    SPACES,
    Header,
    cells_of,
    delimiter_of,
    find_header,
    is_a_comment,
)
from kfstream.offline.formats.log import Chunk, LogTable, ReadContext
from kfstream.offline.formats.text import TextBlock, TextFile

_LONGEST_QUOTE = 4 << 20


class DelimitedTable(LogTable):
    counted_in = "line"

    def __init__(self, text: TextFile, context: ReadContext) -> None:
        self.name, self.context, self._text = text.name, context, text
        settings = context.settings
        self._tags = settings.tag
        lines = text.start.split("\n", 200)[:200]
        if self._tags:
            tagged = next(
                (line for line in lines if re.split(r"[\s,;|]", line.strip())[0] in self._tags), lines[0]
            )
            self._header = Header(delimiter_of(tagged), None, 1)
            self.headers = list(
                dict.fromkeys(name for names in self._tags.values() for name in names if name)
            )
        else:
            self._header = find_header(text.start, [*context.names, *(settings.columns or ())])
            self.headers = settings.columns or self._header.names or []
            if self._header.names is None and not settings.columns:
                delimiter = self._header.delimiter
                rows = [line for line in lines[self._header.first_data_line - 1 :] if not is_a_comment(line)]
                # A short row is a fault, and a separator at the end of every row is no column.
                widths = [len(cells_of(row.rstrip(delimiter), delimiter)) for row in rows]
                width = min(max(widths), len(cells_of(rows[0], delimiter)))
                self.headers = [str(i + 1) for i in range(width)]
                self.has_header = False
        names = {"\t": "tabs", ";": "semicolons", ",": "commas", SPACES: "spaces"}
        self.format = (
            f"a table with {names.get(self._header.delimiter, quoted(self._header.delimiter))} between cells"
        )

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        mark = DecimalMark(self.context.settings.decimal, self._header.delimiter)
        for block in self._data_blocks():
            if (frame := self._split_plain(block, columns)) is not None:
                places = block.first_line + np.arange(len(frame))
                cells = {index: frame[str(index)].fill_null("") for index in columns}
            else:
                rows = (
                    self._tagged(self._split(block))
                    if self._tags
                    else self._of_full_width(self._split(block), block)
                )
                places = rows["line"].cast(pl.Int64).to_numpy()
                cells = {index: self._column(rows, index).str.strip_chars() for index in columns}
            if len(places):
                yield TextChunk(self, places, cells, mark)

    def _data_blocks(self) -> Iterator[TextBlock]:
        """The blocks below the header. None ends inside quotes."""
        carried: TextBlock | None = None
        for line, text in self._text.blocks():
            if (skipped := self._header.first_data_line - line) > 0:
                line, text = line + skipped, "".join(text.split("\n", skipped)[skipped:])
            block = TextBlock(carried.first_line, carried.text + text) if carried else TextBlock(line, text)
            is_open = block.text.count('"') % 2 and not self.context.live and len(block.text) < _LONGEST_QUOTE
            carried = block if is_open else None
            if block.text and not carried:
                yield block
        if carried:
            yield carried

    def _split_plain(self, block: TextBlock, columns: Sequence[int]) -> pl.DataFrame | None:
        """The quick way, for a block whose every line is a full row with nothing odd in it."""
        text, delimiter, width = block.text, self._header.delimiter, len(self.headers)
        lines = text.count("\n") + (text[-1] != "\n")
        odd = ['"', "#", "%", "//", "\0", f"\n{delimiter * (width - 1)}\n", "\n\n", self._header.text or "\0"]
        if self._tags or delimiter == SPACES or width < 2 or any(each in f"\n{text}" for each in odd):
            return None
        if text.count(delimiter) != lines * (width - 1):
            return None
        # If the count of separators is right, a short row implies a long one, which Polars refuses.
        with suppress(pl.exceptions.PolarsError):
            schema = {str(index): pl.String for index in range(width)}
            frame = pl.read_csv(
                text.encode(), has_header=False, separator=delimiter, schema=schema, quote_char=None
            )
            if len(frame) == lines and text.split("\n", 1)[0].count(delimiter) == width - 1:
                is_padded = " " in text or not text.isascii() or ("\t" in text and delimiter != "\t")
                return (
                    frame.select(pl.col(str(i)).str.strip_chars() for i in set(columns))
                    if is_padded
                    else frame
                )
        return None

    def _split(self, block: TextBlock) -> pl.DataFrame:
        """The line and the cells of each row that has anything in it."""
        delimiter = self._header.delimiter
        if '"' in block.text:
            records = [record for record in self._records(block) if "".join(record[1]).strip()]
            return pl.DataFrame(
                {"line": [line for line, _ in records], "cells": [cells for _, cells in records]},
                {"line": pl.Int64, "cells": pl.List(pl.String)},
            )
        line = pl.col("cells")
        return (
            pl.DataFrame({"cells": pl.Series([block.text]).str.split("\n")[0]})
            .with_row_index("line", block.first_line)
            .filter(
                line.str.contains(rf"[^\s{re.escape(delimiter)}]"),
                ~line.str.contains(COMMENT) | line.str.contains(CELL_ERROR),
                line != self._header.text,
            )
            .with_columns(line.str.extract_all(r"\S+") if delimiter == SPACES else line.str.split(delimiter))
        )

    def _records(self, block: TextBlock) -> Iterator[tuple[int, list[str]]]:
        lines = (
            "\n" if is_a_comment(line) or line.rstrip("\n") == self._header.text else line
            for line in io.StringIO(block.text)
        )
        delimiter = self._header.delimiter
        if delimiter == SPACES:
            yield from enumerate((cells_of(line, SPACES) for line in lines), block.first_line)
            return
        # The reader would take a space after a closing quote for a mistake.
        padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
        reader = csv.reader(
            (padding.sub("", line) for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        while True:
            line = block.first_line + reader.line_num
            try:
                yield line, next(reader)
            except StopIteration:
                return
            except csv.Error as error:
                if (
                    block.first_line + reader.line_num > line + 1
                ):  # skipping it would take the lines after it too
                    raise LogError(
                        f"{self.place(line)}: has a misplaced or unclosed quote ({error})"
                    ) from None
                self.context.bad_row(self.place(line), f"has a misplaced or unclosed quote ({error})")

    def _of_full_width(self, rows: pl.DataFrame, block: TextBlock) -> pl.DataFrame:
        """A cell too many or too few may have moved the others under the wrong names."""
        width, lengths = len(self.headers), rows["cells"].list.len()
        if (lengths == width).all():
            return rows
        spills = rows["cells"].list.slice(width).list.join("").str.strip_chars() != ""
        # Empty cells at the end are harmless only on every row: on one, a decimal comma may have pushed them out.
        usual = max(width, lengths.filter(lengths >= width).min() or 0)
        wrong = (lengths < width) | spills | ((lengths > usual) if self._header.delimiter == "," else False)
        for line, length in zip(rows["line"].filter(wrong), lengths.filter(wrong), strict=True):
            if (
                length < width
                and not block.text.endswith("\n")
                and line == block.first_line + block.text.count("\n")
            ):
                self.context.warn(f"{self.place(line)}: is cut off; the log is read up to the line before")
                continue
            cure = "keep the separators of empty cells"
            if length > width:
                cure = "name every column, and put quotes around a cell that holds the separator or a decimal comma"
            self.context.bad_row(
                self.place(line), f"has {length} cell(s), but the header has {width}; {cure}"
            )
        return rows.filter(~wrong)

    def _tagged(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows of the known tags. Cells past a tag's columns are left alone."""
        rows = rows.with_columns(tag=pl.col("cells").list.first().str.strip_chars())
        known = rows["tag"].is_in(list(self._tags))
        if others := rows["tag"].filter(~known).unique(maintain_order=True).head(5).to_list():
            self.context.warn(
                f"{self.name}: rows with no --tag are left out, such as {', '.join(map(quoted, others))}"
            )
        rows = rows.filter(known)
        needed = rows["tag"].replace_strict(
            {tag: len(names) + 1 for tag, names in self._tags.items()}, return_dtype=pl.UInt32
        )
        short = rows["cells"].list.len() < needed
        for line, tag in rows.filter(short).select("line", "tag").iter_rows():
            self.context.bad_row(
                self.place(line), f"has fewer than the {len(self._tags[tag])} cells that follow {quoted(tag)}"
            )
        return rows.filter(~short)

    def _column(self, rows: pl.DataFrame, index: int) -> pl.Series:
        if not self._tags:
            return rows["cells"].list.get(index)
        name = self.headers[index]
        places = {tag: names.index(name) + 1 for tag, names in self._tags.items() if name in names}
        place = pl.col("tag").replace_strict(places, default=None, return_dtype=pl.Int64)
        return rows.select(pl.col("cells").list.get(place, null_on_oob=True).fill_null("")).to_series()
