"""Estimates as CSV."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kfstream.errors import LogError, quoted
from kfstream.stamps import NS

_BLOCK = 100_000


def column_names(states: Sequence[str], fleet: bool) -> list[str]:
    """Raises LogError if a state has the name of another column."""
    others = ["t", *(f"{state}_var" for state in states), *["id"] * fleet]
    for state in states:
        if state in others:
            raise LogError(f"the output would have two columns named {quoted(state)}: rename that state")
    return [others[0], *states, *others[1:]]


def write_estimates(
    file: BinaryIO,
    states: Sequence[str],
    t_ns: NDArray[np.int64],
    x: NDArray[np.float64],
    P: NDArray[np.float64],
    ids: NDArray[np.object_] | None,
) -> None:
    names = column_names(states, ids is not None)
    file.write(",".join(names).encode() + b"\n")
    for start in range(0, len(t_ns), _BLOCK):
        rows = slice(start, start + _BLOCK)
        numbers = [*x[rows].T, *np.diagonal(P[rows], axis1=1, axis2=2).T]
        columns = [_seconds(t_ns[rows]), *(pl.Series(np.ascontiguousarray(each)) for each in numbers)]
        if ids is not None:
            columns.append(_as_text(pl.Series(ids[rows].tolist(), dtype=pl.String)))
        frame = pl.DataFrame(dict(zip(names, columns, strict=True)))
        file.write(frame.write_csv(include_header=False).encode())


def _seconds(t_ns: NDArray[np.int64]) -> pl.Series:
    """`stamps.format_seconds` for a column."""
    stamp = pl.col("t")
    sign = pl.when(stamp < 0).then(pl.lit("-")).otherwise(pl.lit(""))
    fraction = (stamp.abs() % NS).cast(pl.String).str.zfill(9).str.strip_chars_end("0")
    text = pl.concat_str(sign, stamp.abs() // NS, pl.lit("."), fraction).str.strip_suffix(".")
    return pl.DataFrame({"t": t_ns}).select(text).to_series()


def _as_text(cells: pl.Series) -> pl.Series:
    """An apostrophe keeps a spreadsheet from running a cell. One that has it gets another, to stay distinct."""
    return cells.str.replace(r"^(\s*[=+\-@'])", "'${1}")
