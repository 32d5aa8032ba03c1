"""One reading applied to one belief. A step depends only on the past, so a re-run repeats it exactly."""

import math

from kfstream.estimators.estimator import (
    accept,
    adapt_noise,
    predict,
    reject,
    restart,
    restart_modes,
    update,
    update_rarely,
)
from kfstream.estimators.recovery import find_anchor, widen
from kfstream.estimators.sensor import Sensor, find_present, is_active, sensor_at
from kfstream.native.arrays import copy, of_size
from kfstream.native.jit import inlined, kernel, noinline, sized
from kfstream.native.linalg import all_finite, fill
from kfstream.stamps import NS
from kfstream.timeline.constant_readings import apply_constants, next_due
from kfstream.timeline.fixes import has_fix, take_fix
from kfstream.timeline.grid import periods_in
from kfstream.timeline.health import judge, note_applied, note_reading, note_recovery, note_refusal
from kfstream.timeline.inputs import (
    expire_inputs,
    has_inputs,
    set_delayed_inputs,
    set_time,
    take_inputs,
    take_later_inputs,
)
from kfstream.timeline.records import (
    FOREVER,
    GATED,
    INVALID,
    NO_SENSOR,
    NOTHING,
    PREDICTED,
    REANCHORED,
    RELOCATED,
    STRAY_FIX,
    STUCK,
    UPDATED,
    Timeline,
)
from kfstream.timeline.rules import Rules
from kfstream.timeline.screening import blank_non_readings
from kfstream.timeline.sensor_checks import LOCK_OUT, REFUSE, TAKE, note_silence, review

# The square of a larger state overflows, so no reading could bring it back.
_LARGEST_STATE = 1e150


@sized
def _is_sound(n: int, rules: Rules) -> bool:
    g = rules.estimator.estimate
    sound = all_finite(of_size(n, g.P)) and (not g.rank or all_finite(g.W[: g.rank]))
    for i in range(n):
        sound &= abs(g.x[i]) < _LARGEST_STATE
    return sound


@kernel
def return_to_prior(rules: Rules, line: Timeline) -> None:
    """Forget all but the counts and sums."""
    belief = rules.belief
    restart(rules.estimator, line.prior_x, line.prior_P, line.prior_W[: line.prior_rank])
    if len(line.mode_x):
        restart_modes(rules.estimator, line.mode_x, line.mode_P)
    copy(rules.inputs, belief.u)
    for each in (belief.nis_window, belief.usual_gap, belief.last_residual, belief.tangent):
        fill(each, 0.0)
    for counts in (belief.standing, belief.gated_run, belief.refusals, belief.repeats, belief.noisiness):
        for sensor in range(len(counts)):
            counts[sensor] = belief.steady_run[sensor] = belief.probations[sensor] = 0
    for sensor in range(len(belief.heard_at)):
        belief.heard_at[sensor] = belief.run_began_at[sensor] = belief.jumped_at[sensor] = 0
    for index in range(len(belief.expiries)):
        belief.expiries[index] = FOREVER
    belief.t = NOTHING
    belief.failures = belief.readings = belief.blank_run = belief.wild_run = 0
    belief.refused_run = belief.recovered_at = belief.starting = belief.sign_is_known = 0
    belief.interval = belief.early_variance = 0.0


@inlined
def advance(rules: Rules, line: Timeline, rows: int) -> bool:
    """Predict the belief, which follows the first `rows`, to the reading's time. False if that is not finite."""
    belief, est, t, given = rules.belief, rules.estimator, rules.reading.t, rules.reading.params
    for i in range(len(given)):
        est.method.dynamics.params[i] = line.params[i] if math.isnan(given[i]) else given[i]
    if belief.t == NOTHING or belief.starting:
        belief.t = belief.began = t
    while True:
        until = expire_inputs(rules, line, t) if len(belief.expiries) else t
        if len(rules.looking_back):
            until = take_later_inputs(rules, line, rows, until)
        if len(rules.delayed_inputs):
            until = set_delayed_inputs(rules, line, rows, until)
        if len(rules.constants):
            until = min(until, next_due(rules, line, t))
        set_time(rules)
        if until <= belief.t:
            return True
        dt, periods = (until - belief.t) / NS, 1
        if rules.period > 0:
            dt, periods = rules.period, periods_in(rules, until - belief.t)
        steps = predict(est, dt, periods)
        belief.work += min(steps, est.max_steps)
        rules.allowance -= min(steps, est.max_steps) - 1
        belief.cut_gaps += steps > est.max_steps
        if not _is_sound(len(belief.x), rules):
            return False
        belief.t, belief.failures = until, 0
        if len(rules.constants) and not est.method.tracking:
            set_time(rules)
            apply_constants(rules, line)


@noinline
def _update_elsewhere(rules: Rules, line: Timeline, sensor: Sensor) -> bool:
    """For a reading that is not finite at the estimate: linearise where it is, and widen P to get there."""
    est, reading, was_anchored = rules.estimator, rules.reading, sensor.anchored
    reject(est)
    if sensor.nonlinear and not was_anchored:
        if not find_anchor(est, sensor, reading.z, line.prior_x):
            return False
        sensor.anchored = 1
    widen(est, sensor, reading.z, reading.R, line.prior_P, math.inf)
    nis = update_rarely(est, sensor, reading.z, reading.R, line.steady_gains)
    sensor.anchored = was_anchored
    if nis < math.inf:
        rules.belief.divergences += 1
        rules.notes |= REANCHORED
        note_recovery(rules.belief, reading.sensor)
    return nis < math.inf


@noinline
def _take_fix(rules: Rules) -> bool:
    """False if it is refused."""
    belief, reading = rules.belief, rules.reading
    notes = take_fix(rules.earth, belief.tangent, rules.estimator.estimate, reading)
    rules.notes |= notes | blank_non_readings(rules.screen, reading)
    if notes == RELOCATED:
        note_recovery(belief, reading.sensor)
    elif notes == STRAY_FIX:
        note_refusal(belief, reading.sensor)
        rules.estimator.method.correction.nis = math.nan
    return notes != STRAY_FIX


@inlined
def _take_reading(rules: Rules, line: Timeline) -> int:
    belief, reading, est, index = rules.belief, rules.reading, rules.estimator, rules.reading.sensor
    sensor, correction = sensor_at(est.sensors[index]), est.method.correction
    if has_fix(reading) and not _take_fix(rules):
        return GATED
    if not find_present(sensor, reading.z):
        return PREDICTED
    if belief.starting:
        correction.nis = math.nan
        return UPDATED
    if not is_active(sensor, est.method.dynamics, belief.x):
        return PREDICTED
    if not update(est, sensor, reading.z, reading.R, line.steady_gains) < math.inf:
        is_due = belief.refusals[index] + 1 >= rules.recover or belief.probations[index] > 0
        if not (is_due and belief.standing[index] < STUCK and _update_elsewhere(rules, line, sensor)):
            return INVALID
    verdict = review(rules, sensor, index)
    note_reading(rules, index, verdict == TAKE)
    if belief.standing[index] < STUCK:
        adapt_noise(est, sensor, reading.R)
    if verdict == TAKE:
        belief.sign_is_known |= est.tell_sign[index]
        accept(est, belief.sign_is_known != 0)
        note_applied(rules, index)
        return UPDATED
    reject(est)
    if verdict == LOCK_OUT:
        belief.lockouts += 1
        belief.gated_run[index] = belief.steady_run[index] = 0
        note_recovery(belief, index)
    if verdict != REFUSE:
        belief.widenings += 1
        widen(est, sensor, reading.z, reading.R, line.prior_P, rules.checks.most_growth)
    elif belief.standing[index] < STUCK:
        note_refusal(belief, index)
    return GATED


@inlined
def step(rules: Rules, line: Timeline, index: int) -> int:
    """Apply the reading of a row. After INVALID, only the belief's `work` and `failures` are still valid."""
    belief = rules.belief
    rules.allowance -= 1
    rules.notes = 0
    if not advance(rules, line, index):
        belief.failures += 1
        if belief.failures < rules.recover:
            return INVALID
        # No later reading could be applied either, so waiting longer only loses more of them.
        return_to_prior(rules, line)
        belief.t = belief.began = rules.reading.t
        set_time(rules)
        belief.divergences += 1
        if rules.reading.sensor != NO_SENSOR:
            note_recovery(belief, rules.reading.sensor)
    take_inputs(rules)
    outcome = PREDICTED if rules.reading.sensor == NO_SENSOR else _take_reading(rules, line)
    if belief.starting:
        return outcome
    if (
        outcome == PREDICTED and rules.has_only_constants and has_inputs(rules)
    ):  # then its inputs are its readings
        outcome, belief.blank_run, rules.estimator.method.correction.nis = UPDATED, 0, math.nan
        belief.last_reading = belief.t
    if outcome == PREDICTED:
        belief.blank_run += 1
    elif outcome == INVALID or not _is_sound(len(belief.x), rules):
        return INVALID
    note_silence(rules)
    judge(rules)
    return outcome
