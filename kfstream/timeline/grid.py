"""Where a stamp falls in the model's time."""

import math

from kfstream.native.jit import inlined, kernel
from kfstream.timeline.records import Rules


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
    if rules.period == 0:
        return moment
    return origin + _grid_offset(rules, periods_in(rules, moment - origin))
