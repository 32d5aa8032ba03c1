"""Columns of text as numbers and times."""

import logging
import re
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kfstream.errors import LogError, quoted
from kfstream.logs.times import DIGITS, largest, stamp_of

Place = Callable[[int], str]

_log = logging.getLogger(__name__)
_MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"]
_SPREADSHEET_ROUNDING = re.compile(r"\d(\.\d{1,5})?E\+1\d")


def with_decimal_points(columns: Sequence[pl.Series], delimiter: str, place: Place) -> list[pl.Series]:
    """The columns with any decimal commas made points. Refuses marks that may be grouping thousands."""
    cells, height = pl.concat(columns), len(columns[0])

    def marked(mark: str) -> pl.Series:
        if not cells.str.contains(mark, literal=True).any():
            return pl.Series(dtype=pl.UInt32)
        return cells.str.contains(rf"^[+-]?\d*[{mark}]\d*([eE][+-]?\d+)?$").arg_true()

    commas = marked(",")
    if commas.is_empty() and delimiter != ";":
        return list(columns)
    points = marked(".")
    if len(commas) and len(points):
        odd, usual = sorted((commas, points), key=len)
        raise LogError(
            f"{place(odd[0] % height)}: {quoted(cells[odd[0]])} and {quoted(cells[usual[0]])} mix commas and "
            "points; write numbers with one decimal mark and no thousands separators"
        )
    found = commas if len(commas) else points
    if len(found) and cells.gather(found).str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$").all():
        doubt = f"{place(found[0] % height)}: {quoted(cells[found[0]])} may have a thousands separator"
        # A spreadsheet writes no trailing zeros, so bare whole numbers beside these point to grouping.
        if delimiter != ";" or len(points):
            if len(commas) or _mixes_whole_numbers(columns):
                raise LogError(f"{doubt}; save the file with commas between cells, and plain numbers")
            _log.warning("%s; it is read as a decimal point", doubt)
    return [_comma_to_point(column) for column in columns] if len(commas) else list(columns)


def _mixes_whole_numbers(columns: Sequence[pl.Series]) -> bool:
    return any(
        column.str.contains(".", literal=True).any() and column.str.contains(r"^[+-]?\d+$").any()
        for column in columns
    )


def _comma_to_point(column: pl.Series) -> pl.Series:
    return column.str.replace(r"^([+-]?\d*),(\d*([eE][+-]?\d+)?)$", "${1}.${2}")


def read_numbers(column: pl.Series, place: Place) -> NDArray[np.float64]:
    numbers = column.cast(pl.Float64, strict=False)
    unread = numbers.is_null().arg_true()
    wrong = unread.filter(~column.gather(unread).str.to_lowercase().is_in(_MISSING))
    if len(wrong):
        raise LogError(
            f"{place(wrong[0])}: {quoted(column[wrong[0]])} in column {quoted(column.name)} is not a number; "
            "leave the cell empty if there was no reading"
        )
    return numbers.fill_null(np.nan).to_numpy()


def read_stamps(column: pl.Series, unit: str, place: Place) -> NDArray[np.int64]:
    """Plain decimals are converted all at once, in integers; any other spelling one by one."""
    digits, text = DIGITS[unit], pl.first()
    parts = text.str.split_exact(".", 1)
    whole = parts.struct[0].cast(pl.Int64, strict=False).abs()
    fraction = parts.struct[1].fill_null("").str.slice(0, digits + 1).str.pad_end(digits + 1, "0")
    size = whole * 10**digits + (fraction.cast(pl.Int64, strict=False) + 5) // 10
    plain = text.str.contains(r"^-?[0-9]{1,19}(\.[0-9]*)?$") & whole.is_between(0, largest(unit) - 1)
    signed = pl.when(text.str.starts_with("-")).then(-size).otherwise(size)
    converted = column.rename("time").to_frame().select(pl.when(plain).then(signed)).to_series()
    stamps = converted.fill_null(0).to_numpy(writable=True)
    others = converted.is_null().arg_true()
    for row, cell in zip(others, column.gather(others), strict=True):
        try:
            if cell.lower() in _MISSING:
                raise ValueError("the time is missing")
            if _SPREADSHEET_ROUNDING.fullmatch(cell):
                raise ValueError(f"the time {cell} was rounded by a spreadsheet; export all of its digits")
            stamps[row] = stamp_of(cell, unit)
        except ValueError as error:
            raise LogError(f"{place(row)}: {error} (column {quoted(column.name)})") from None
    return stamps
