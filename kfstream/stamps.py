"""Time stamps: int64 nanoseconds inside, seconds at the edges."""

import re
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import quoted

NS = 1_000_000_000
# About 126 years either side of zero, so that the difference of two stamps fits in an int64.
MAX_STAMP_NS = 4 * 10**18
MAX_STAMP_S = MAX_STAMP_NS // NS
# Seconds. Below this a float is within a quarter of a nanosecond of what was meant, and rounding is enough.
_RESOLVES_NS_BELOW = 2.0**22
MEAN_MONTH_S = 2_629_746  # in the Gregorian calendar
_NS_IN = {"ns": 1, "us": 10**3, "\u00b5s": 10**3, "\u03bcs": 10**3, "ms": 10**6, "": NS, "s": NS}
_NS_IN |= {"m": 60 * NS, "min": 60 * NS, "h": 3600 * NS, "d": 86400 * NS, "w": 7 * 86400 * NS}
_DURATION = re.compile(
    r"\s*([+-]?(?:[0-9]{1,20}\.?[0-9]{0,20}|\.[0-9]{1,20})(?:[eE][+-]?[0-9]{1,2})?)\s*(\S*)\s*"
)


def read_duration(text: str) -> float:
    """Seconds, from text such as "20ms" or "10m". Raises ValueError."""
    match = _DURATION.fullmatch(text)
    if match and match[2] in _NS_IN:
        return float(Fraction(match[1]) * _NS_IN[match[2]] / NS)
    if read_months(text):
        raise ValueError(f"{quoted(text)} has no fixed length, so only a period can be that; give days: 30d")
    raise ValueError(
        f"{quoted(text)} is no duration: give seconds, or a number with ns, us, ms, s, m, h, d or w"
    )


def read_months(text: str) -> int:
    """The calendar months in text such as "3mo" or "1y"; zero for any other text."""
    match = re.fullmatch(r"\s*([0-9]{1,4})\s*(mo|y)\s*", text)
    return int(match[1]) * (12 if match[2] == "y" else 1) if match else 0


def to_ns(seconds: float) -> int:
    """Nanoseconds for a number of seconds within `MAX_STAMP_S`.

    An epoch float resolves only 238 ns. Where it is the nearest float to a whole number of
    microseconds, that is what was meant, and what the same stamp gives as text in a log.
    """
    whole = int(seconds)
    if not -_RESOLVES_NS_BELOW < seconds < _RESOLVES_NS_BELOW:
        microseconds = whole * 1_000_000 + round((seconds - whole) * 1e6)
        if microseconds / 1e6 == seconds:
            return microseconds * 1000
    return whole * NS + round((seconds - whole) * 1e9)


def array_to_ns(seconds: NDArray[np.float64]) -> NDArray[np.int64]:
    """`to_ns` for each element."""
    if np.abs(seconds).max(initial=0) < _RESOLVES_NS_BELOW:
        whole_ns = np.trunc(seconds)
        whole_ns = whole_ns * 1e9 + np.rint((seconds - whole_ns) * 1e9)
        return whole_ns.astype(np.int64)
    whole = seconds.astype(np.int64)
    fraction = seconds - whole
    microseconds = whole * 1_000_000 + np.rint(fraction * 1e6).astype(np.int64)
    nanoseconds = whole * NS + np.rint(fraction * 1e9).astype(np.int64)
    return np.where(microseconds / 1e6 == seconds, microseconds * 1000, nanoseconds)


def format_seconds(t_ns: int) -> str:
    """Seconds as decimal text, with every nanosecond kept."""
    whole, fraction = divmod(abs(t_ns), NS)
    return f"{'-' if t_ns < 0 else ''}{whole}.{fraction:09d}".rstrip("0").rstrip(".")
