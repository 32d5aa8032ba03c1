"""Where a stamp falls in the model's time."""

import math

from kfstream.native.jit import inlined, kernel, noinline
from kfstream.stamps import NS
from kfstream.timeline.rules import Rules

_DAY = 86400 * NS
_MARCH_1970 = 1970 * 12  # in months since March of the year 0
_DAYS_TO_1970 = 719_468


@kernel
def _first_day(month: int) -> int:
    """In days since 1970, of a month counted from March of the year 0. A leap day then ends its year."""
    year = month // 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month % 12) + 2) // 5 - _DAYS_TO_1970


@noinline
def _add_months(origin: int, months: int) -> int:
    """The same day and time of a later month, in UTC. The last day of a month stays the last."""
    day = origin // _DAY
    month = _MARCH_1970 + day * 4800 // 146_097  # within three of the right one
    while _first_day(month) > day:
        month -= 1
    last = _first_day(month + months + 1) - 1
    same = _first_day(month + months) + day - _first_day(month)
    return (last if day + 1 == _first_day(month + 1) else min(same, last)) * _DAY + origin % _DAY


@inlined
def _grid_offset(rules: Rules, periods: int) -> int:
    return periods * rules.period_ns + math.floor(periods * rules.period_fraction + 0.5)


@kernel
def periods_in(rules: Rules, span: int) -> int:
    """The nearest whole number of periods. The second pass mends what a float loses of a long span."""
    period = rules.period_ns + rules.period_fraction
    periods = math.floor(span / period + 0.5)
    return periods + math.floor((span - _grid_offset(rules, periods)) / period + 0.5)


@inlined
def snap(rules: Rules, origin: int, moment: int) -> int:
    """The nearest point of the grid."""
    if rules.period == 0:
        return moment
    periods = periods_in(rules, moment - origin)
    return (
        _add_months(origin, periods * rules.months) if rules.months else origin + _grid_offset(rules, periods)
    )


@kernel
def snap_up(rules: Rules, origin: int, moment: int) -> int:
    """The first point that is not before `moment`."""
    nearest = snap(rules, origin, moment)
    return nearest if nearest >= moment else snap(rules, origin, nearest + rules.period_ns)
