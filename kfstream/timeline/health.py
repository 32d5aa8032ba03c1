"""An instance's health, from its recent NIS, its covariance and its sensors.

Most of it is part of the belief, and so rewinds. What never reached the history is counted on the timeline.
"""

from kfstream.native.jit import inlined
from kfstream.protocol.outcomes import HEALTH
from kfstream.timeline.records import OUTLIER, ROUNDING, SOUND, STUCK, Belief, Timeline
from kfstream.timeline.rules import Rules

OK, COASTING, OVERCONFIDENT, LOCKED_OUT, DIVERGED, STARTING, REFUSING, DEGRADED = range(len(HEALTH))

# NIS is taken for each degree of freedom, and averaged for each sensor over about this many readings.
_NIS_MEMORY = 32
_NIS_CAP = 10.0  # so that a few gated outliers do not make a filter unhealthy
# With one channel a right model's average has a standard deviation of 0.18.
_OVERCONFIDENT_ABOVE, _SOUND_BELOW = 2.2, 1.5
_SPOILT = 1.3  # a window that is overconfident for about 30 readings
_WILD_NIS, _WILD_IN_A_ROW = 100.0, 10
# Variance may grow this much beyond the largest that it had in the first readings.
_MOST_GROWTH, _FIRST_READINGS = 1e12, 16
_BLANKS_TO_COAST, _INTERVALS_TO_COAST = 5, 3
# Readings that must be applied in a row after a lock-out: the one that is taken regardless, and three more.
_PROBATION = 4
# A gated reading says that the estimate may be wrong. One that is late or malformed does not, so more may come.
MANY_REFUSED, MANY_TURNED_AWAY = 3, 5


@inlined
def _is_outlier(nis: float, channels: int) -> bool:
    """By chance, about one reading in a billion."""
    return nis > 34 + 4 * channels


@inlined
def note_reading(rules: Rules, sensor: int, applied: bool) -> None:
    belief, correction = rules.belief, rules.estimator.method.correction
    window, nis_per_channel = belief.nis_window, correction.nis / max(correction.channels, 1)
    # A longer run of refusals shows by itself.
    if correction.channels and (
        applied or (belief.refusals[sensor] < MANY_REFUSED and belief.standing[sensor] < STUCK)
    ):
        window[sensor] += (min(nis_per_channel, _NIS_CAP) - 1 - window[sensor]) / _NIS_MEMORY
    if belief.readings and belief.t > belief.last_reading:
        gap, usual = float(belief.t - belief.last_reading), belief.interval
        belief.interval = usual + (min(gap, 4 * usual) - usual) / 4 if usual else gap
    belief.last_reading, belief.blank_run = belief.t, 0
    belief.readings += 1
    if applied:
        belief.wild_run = belief.wild_run + 1 if nis_per_channel > _WILD_NIS else 0
        belief.probations[sensor] = max(belief.probations[sensor] - 1, 0)
        if belief.nis_count[sensor] >= _FIRST_READINGS and 1 + window[sensor] < _SOUND_BELOW:
            belief.has_fitted[sensor] = 1
        belief.refusals[sensor] = belief.refused_run = 0
        spoilt = (
            OUTLIER * _is_outlier(correction.nis, correction.channels) | ROUNDING * correction.lost_digits
        )
        if spoilt:  # the estimate is off by more than P says, until later readings have outweighed this one
            rules.notes |= spoilt
            belief.outliers[sensor] += (spoilt & OUTLIER) != 0
            window[sensor] = max(window[sensor], _SPOILT)


@inlined
def note_applied(rules: Rules, sensor: int) -> None:
    belief, correction = rules.belief, rules.estimator.method.correction
    belief.log_likelihood += correction.log_likelihood
    belief.nis_sum[sensor] += correction.nis
    belief.nis_count[sensor] += correction.channels > 0


@inlined
def note_constant_reading(rules: Rules, sensor: int, applied: bool) -> None:
    """It is no sign of life, unless the model has no other kind."""
    belief, correction = rules.belief, rules.estimator.method.correction
    nis_per_channel = correction.nis / max(correction.channels, 1)
    capped = nis_per_channel if nis_per_channel < _NIS_CAP else _NIS_CAP
    belief.nis_window[sensor] += (capped - 1 - belief.nis_window[sensor]) / _NIS_MEMORY
    belief.readings += rules.has_only_constants
    if applied:
        before = belief.log_likelihood
        note_applied(rules, sensor)
        if rules.omits_constants:
            belief.log_likelihood = before


@inlined
def note_refusal(belief: Belief, sensor: int) -> None:
    """Of a reading from a sensor that is in use."""
    belief.refusals[sensor] += 1
    belief.refused_run += 1
    belief.probations[sensor] = _PROBATION if belief.probations[sensor] else 0


@inlined
def note_recovery(belief: Belief, sensor: int) -> None:
    # One that soon follows another has cured nothing, so it takes longer to be `ok` again.
    is_repeated = 0 < belief.recovered_at > belief.readings - _NIS_MEMORY * len(belief.nis_window)
    belief.probations[sensor], belief.nis_window[sensor] = _PROBATION, _SPOILT * is_repeated
    belief.recovered_at = belief.readings
    belief.refusals[sensor] = belief.refused_run = 0


@inlined
def has_just_recovered(belief: Belief, sensor: int) -> bool:
    """Then its next reading is taken, whatever it says."""
    return bool(belief.probations[sensor] == _PROBATION and belief.refusals[sensor] == 0)


@inlined
def note_arrival(line: Timeline, sensor: int, turned_away: int) -> None:
    """Count measurements that did not reach the history, or with zero one that did."""
    line.turned_away = line.turned_away + turned_away if turned_away else 0
    runs = line.turned_away_by_sensor
    if len(runs) and sensor >= 0:
        line.sensors_turned_away -= runs[sensor] >= MANY_TURNED_AWAY
        runs[sensor] = runs[sensor] + turned_away if turned_away else 0
        line.sensors_turned_away += runs[sensor] >= MANY_TURNED_AWAY


@inlined
def judge(rules: Rules) -> None:
    belief, variance, excess, is_degraded = rules.belief, 0.0, -1.0, False
    belief.on_probation = 0
    for i in range(rules.shown):
        variance += belief.P[i, i]
    if belief.readings <= _FIRST_READINGS or belief.early_variance == 0:
        belief.early_variance = max(belief.early_variance, variance)
    for sensor in range(len(belief.nis_window)):
        excess = max(excess, belief.nis_window[sensor])
        belief.on_probation |= belief.probations[sensor]
        is_degraded |= belief.standing[sensor] != SOUND or belief.refusals[sensor] >= MANY_REFUSED
    belief.overconfident = 1 + excess > (_SOUND_BELOW if belief.overconfident else _OVERCONFIDENT_ABOVE)

    quiet = belief.readings == 0 or belief.t - belief.last_reading > _INTERVALS_TO_COAST * belief.interval
    if (
        belief.failures
        or belief.wild_run >= _WILD_IN_A_ROW
        or variance > _MOST_GROWTH * belief.early_variance
    ):
        belief.health = DIVERGED
    elif belief.refused_run >= MANY_REFUSED:
        belief.health = REFUSING
    elif belief.blank_run >= _BLANKS_TO_COAST and quiet:
        belief.health = COASTING
    elif is_degraded:
        belief.health = DEGRADED
    elif belief.on_probation:
        belief.health = LOCKED_OUT
    else:
        belief.health = OVERCONFIDENT if belief.overconfident else OK


@inlined
def health_of(belief: Belief, line: Timeline, timed_out: bool) -> int:
    if belief.starting:
        return STARTING
    if line.turned_away >= MANY_TURNED_AWAY and belief.health != DIVERGED:
        return REFUSING
    if timed_out:
        return COASTING
    return DEGRADED if line.sensors_turned_away and belief.health in (OK, OVERCONFIDENT) else belief.health
