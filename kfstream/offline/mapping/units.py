"""The units that a header or `--scale` can name."""

import math
import unicodedata

from kfstream.errors import LogError, quoted

_DEGREE = math.pi / 180
# By SI unit: other units, and how many of it each is.
_UNITS = {
    "m": {"mm": 1e-3, "cm": 0.01, "km": 1e3, "ft": 0.3048, "in": 0.0254, "metres": 1, "meters": 1},
    "m/s": {
        "km/h": 1 / 3.6,
        "kph": 1 / 3.6,
        "mph": 0.44704,
        "knots": 1852 / 3600,
        "kn": 1852 / 3600,
        "mm/s": 1e-3,
        "cm/s": 0.01,
    },
    "m/s^2": {"g": 9.80665, "m/s2": 1},
    "rad": {"deg": _DEGREE, "\u00b0": _DEGREE, "degree": _DEGREE, "degrees": _DEGREE, "radians": 1},
    "rad/s": {"deg/s": _DEGREE, "\u00b0/s": _DEGREE, "dps": _DEGREE, "rpm": math.tau / 60},
}
_BY_NAME = {
    name: (base, size) for base, others in _UNITS.items() for name, size in {base: 1, **others}.items()
}


def _spelt(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).strip().lower()


def conversion(given: str, wanted: str) -> float | None:
    """The factor from one unit to the other, if it is known."""
    given, wanted = _spelt(given), _spelt(wanted)
    (base, size), (wanted_base, wanted_size) = (_BY_NAME.get(unit, (unit, 1)) for unit in (given, wanted))
    return size / wanted_size if base == wanted_base else None


def is_known(unit: str) -> bool:
    return _spelt(unit) in _BY_NAME


def read_scale(name: str, scale: float | str, wanted: str | None) -> tuple[float, float]:
    """A factor and an offset, from a number, a fraction, a unit or `compass`.

    A unit is converted to `wanted` if that is of its kind, and else to SI.
    """
    if scale == "compass":  # degrees clockwise from north, to an angle anticlockwise from east
        degree = read_scale(name, "deg", wanted)[0]
        return -degree, 90 * degree
    if isinstance(scale, str) and is_known(scale):
        return conversion(scale, wanted or "") or _BY_NAME[_spelt(scale)][1], 0
    try:
        above, _, below = str(scale).partition("/")
        factor = float(above) / float(below or 1)
        if math.isfinite(factor) and factor:
            return factor, 0
    except (ValueError, ZeroDivisionError):
        pass
    raise LogError(
        f"--scale {name}: {quoted(str(scale))} should be a number, such as 0.001 or 1/3.6, "
        f"or compass, or one of {', '.join(_BY_NAME)}"
    )
