"""A log's times, in its own unit, as nanoseconds."""

from decimal import ROUND_HALF_UP, Context, Decimal, InvalidOperation
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import quoted
from kfstream.stamps import MAX_STAMP_NS, array_to_ns, to_ns

DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}  # of nanoseconds in each unit
_EXACT = Context(prec=60, rounding=ROUND_HALF_UP)
_BLOCK = 8192  # keeps the temporaries in the cache


def largest(unit: str) -> int:
    return int(MAX_STAMP_NS // 10 ** DIGITS[unit])


def stamp_of(time: Any, unit: str) -> int:
    """For a number or its text. Raises ValueError, which says what is wrong."""
    text = str(time)
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise ValueError(
            f"the time {quoted(text)} is not a number; write it as a count of seconds, ms, us or ns"
        ) from None
    if number.is_nan():
        raise ValueError("the time is missing")
    if number.copy_abs() > largest(unit):
        raise ValueError(
            f"the time {text[:40]} is out of range: in {unit} it must be within {largest(unit):.0e} of zero. "
            "If it has another unit, give --time-unit (s, ms, us or ns)"
        )
    if isinstance(time, float) and unit == "s":
        return to_ns(time)
    return int(_EXACT.to_integral_value(number.scaleb(DIGITS[unit], _EXACT)))


def stamps_of(times: NDArray[Any], unit: str) -> NDArray[np.int64]:
    """For an array of integers or floats, all within `largest(unit)`."""
    scale: int = 10 ** DIGITS[unit]
    if times.dtype.kind != "f":
        return times.astype(np.int64) * scale
    stamps = np.empty(len(times), np.int64)
    for start in range(0, len(times), _BLOCK):
        block = times[start : start + _BLOCK].astype(np.float64, copy=False)
        stamps[start : start + _BLOCK] = array_to_ns(block) if unit == "s" else _fine_to_ns(block, scale)
    return stamps


def _fine_to_ns(times: NDArray[np.float64], scale: int) -> NDArray[np.int64]:
    """As for seconds, the nearest float to a whole number of microseconds means that number."""
    whole = times.astype(np.int64)
    nanoseconds = whole * scale + np.rint((times - whole) * scale).astype(np.int64)
    if scale <= 1000:
        return nanoseconds
    microseconds = (nanoseconds + 500) // 1000
    return np.where(microseconds / (scale // 1000) == times, microseconds * 1000, nanoseconds)
