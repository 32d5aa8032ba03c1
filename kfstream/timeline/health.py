"""An instance's health, from its recent NIS and its covariance. It is part of the belief, so it rewinds."""

from kfstream.native.jit import inlined
from kfstream.protocol.outcomes import HEALTH
from kfstream.timeline.records import Belief, Rules

OK, COASTING, OVERCONFIDENT, LOCKED_OUT, DIVERGED, STARTING, REFUSING, DEGRADED = range(len(HEALTH))

# NIS is taken for each degree of freedom, and averaged for each sensor over about this many readings.
_NIS_MEMORY = 32
_NIS_CAP = 10.0  # so that a few outliers do not make a filter unhealthy
# With one channel a right model's average has a standard deviation of 0.18.
_OVERCONFIDENT_ABOVE, _SOUND_BELOW = 2.2, 1.5
_WILD_NIS, _WILD_IN_A_ROW = 100.0, 10
# Variance may grow this much beyond the largest that it had in the first readings.
_MOST_GROWTH, _FIRST_READINGS = 1e12, 16
_BLANKS_TO_COAST, _INTERVALS_TO_COAST = 5, 3
# Readings that must be applied after a lock-out: the one that is taken regardless, and three more.
_PROBATION = 4


@inlined
def note_reading(belief: Belief, sensor: int, nis_per_channel: float, applied: bool) -> None:
    belief.nis_window[sensor] += (
        min(nis_per_channel, _NIS_CAP) - 1 - belief.nis_window[sensor]
    ) / _NIS_MEMORY
    if belief.readings and belief.t > belief.last_reading:
        gap, usual = float(belief.t - belief.last_reading), belief.interval
        belief.interval = usual + (min(gap, 4 * usual) - usual) / 4 if usual else gap
    belief.last_reading, belief.blank_run = belief.t, 0
    belief.readings += 1
    if applied:
        belief.wild_run = belief.wild_run + 1 if nis_per_channel > _WILD_NIS else 0
        belief.probation = max(belief.probation - 1, 0)


@inlined
def note_lockout(belief: Belief, sensor: int) -> None:
    belief.lockouts += 1
    belief.probation, belief.nis_window[sensor] = _PROBATION, 0.0


@inlined
def judge(rules: Rules) -> None:
    belief, variance, excess = rules.belief, 0.0, -1.0
    for i in range(rules.shown):
        variance += belief.P[i, i]
    if belief.readings <= _FIRST_READINGS or belief.early_variance == 0:
        belief.early_variance = max(belief.early_variance, variance)
    for sensor in range(len(belief.nis_window)):
        excess = max(excess, belief.nis_window[sensor])
    belief.overconfident = 1 + excess > (_SOUND_BELOW if belief.overconfident else _OVERCONFIDENT_ABOVE)

    quiet = belief.readings == 0 or belief.t - belief.last_reading > _INTERVALS_TO_COAST * belief.interval
    if belief.wild_run >= _WILD_IN_A_ROW or variance > _MOST_GROWTH * belief.early_variance:
        belief.health = DIVERGED
    elif belief.blank_run >= _BLANKS_TO_COAST and quiet:
        belief.health = COASTING
    elif belief.probation:
        belief.health = LOCKED_OUT
    else:
        belief.health = OVERCONFIDENT if belief.overconfident else OK


@inlined
def health_of(belief: Belief) -> int:
    return DIVERGED if belief.failures else belief.health
