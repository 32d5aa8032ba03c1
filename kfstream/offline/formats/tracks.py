"""Writing estimates, a block at a time, as CSV, JSON Lines or Parquet."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.output import whole_file
from kfstream.stamps import NS

Floats = NDArray[np.float64]
_FORMATS = {".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}
_NOT_WRITTEN = (".json", ".xlsx", ".xls", ".tsv", ".gz", ".png", ".gpx", ".mcap", ".bag")
# A field that is a map gives a column for each key, with this after its name.
_SUFFIXES = {"outputs": "", "outputs_var": "_var", "modes": "_probability"}
# These come first, in this order, so that a model's own columns never move them.
_FIXED = ("latitude", "longitude", "id", "t_ns")


def named_columns(fields: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Each field is a column, or a map of columns."""
    columns = [(name, fields[name]) for name in _FIXED if name in fields]
    for name, value in fields.items():
        if isinstance(value, Mapping):
            columns += [(key + _SUFFIXES.get(name, f"_{name}"), each) for key, each in value.items()]
        elif name not in _FIXED:
            columns.append((name, value))
    return columns


def check_names(states: Sequence[str], more: Sequence[str] = ()) -> None:
    others = ["t", "t_ns", *(f"{state}_var" for state in states), *more]
    for name in [*states, *more]:
        if others.count(name) + (name in states) > 1:
            which = "state" if name in states else "output or mode"
            raise LogError(f"the output would have two columns named {quoted(name)}: rename that {which}")


class TrackWriter:
    def __init__(self, file: BinaryIO, format: str, states: Sequence[str], scratch: Path) -> None:
        self._file, self._format, self._states, self._scratch = file, format, states, scratch
        self._parts: list[Path] = []
        self._has_header = False
        self.rows = 0
        # Printing the numbers takes as long as filtering them, and Polars can do it meanwhile.
        self.printer = ThreadPoolExecutor(1)
        self._printing: Future[None] | None = None

    def _wait(self) -> None:
        if self._printing:
            self._printing.result()

    def start_again(self) -> None:
        self._wait()
        self._file.seek(0)
        self._file.truncate()
        self._parts, self._has_header, self.rows = [], False, 0

    def write(self, t_ns: NDArray[np.int64], x: Floats, P: Floats, more: Mapping[str, Any]) -> None:
        check_names(self._states, [name for name, _ in named_columns(more)])
        self._wait()
        self._printing = self.printer.submit(self._print, t_ns, x, P, more)

    def _print(self, t_ns: NDArray[np.int64], x: Floats, P: Floats, more: Mapping[str, Any]) -> None:
        is_csv = self._format == "csv"
        columns: dict[str, Any] = {"t": _seconds(t_ns) if is_csv else t_ns // NS + t_ns % NS / NS}
        columns |= zip(self._states, np.ascontiguousarray(x.T), strict=True)
        columns |= {f"{state}_var": np.ascontiguousarray(P[:, i, i]) for i, state in enumerate(self._states)}
        for name, values in named_columns(more if is_csv else {**more, "t_ns": t_ns}):
            text = pl.Series(values.tolist(), dtype=pl.String) if values.dtype == object else None
            columns[name] = values if text is None else _as_text(text) if is_csv else text
        frame = pl.DataFrame(columns)
        if is_csv:
            self._file.write(frame.write_csv(include_header=not self._has_header).encode())
        elif self._format == "jsonl":
            self._file.write(frame.write_ndjson().encode())
        else:
            self._parts.append(self._scratch / f"{len(self._parts)}.parquet")
            frame.write_parquet(self._parts[-1], compression="lz4")
        self._has_header, self.rows = True, self.rows + len(frame)

    def finish(self) -> None:
        self._wait()
        if self._parts:
            pl.scan_parquet(self._parts, glob=False).sink_parquet(whole := self._scratch / "whole")
            with whole.open("rb") as joined:
                shutil.copyfileobj(joined, self._file)


@contextmanager
def track_writer(path: Path, states: Sequence[str]) -> Iterator[TrackWriter]:
    """The suffix chooses the format. The file appears only at the end, since the run may fail or restart."""
    if path.suffix.lower() in _NOT_WRITTEN:
        raise LogError(
            f"{path}: estimates are written as CSV, JSON Lines or Parquet; end the name with .csv, .jsonl or .parquet"
        )
    check_names(states)
    with whole_file(path, rewindable=True) as file, tempfile.TemporaryDirectory() as scratch:
        writer = TrackWriter(file, _FORMATS.get(path.suffix.lower(), "csv"), states, Path(scratch))
        with writer.printer:
            yield writer
            writer.finish()


def _seconds(t_ns: NDArray[np.int64]) -> pl.Series:
    """`stamps.format_seconds` for a column."""
    exact = pl.Series(t_ns).cast(pl.Decimal(38, 9)) / NS
    return exact.cast(pl.String).str.strip_chars_end("0").str.strip_suffix(".")


def _as_text(cells: pl.Series) -> pl.Series:
    """An apostrophe keeps a spreadsheet from running a cell. One that has it gets another, to stay distinct."""
    return cells.str.replace(r"^(\s*[=+\-@'])", "'${1}")
