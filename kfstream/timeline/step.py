"""One reading applied to one belief. A step depends only on the past, so a re-run repeats it exactly."""

import math

from kfstream.estimators.estimator import sensor_at
from kfstream.estimators.predict import predict
from kfstream.estimators.update import innovate, update, widen
from kfstream.native.arrays import copy, of_size
from kfstream.native.jit import inlined, kernel, sized
from kfstream.native.linalg import all_finite, fill
from kfstream.native.structs import Vector
from kfstream.stamps import NS
from kfstream.timeline.delayed_inputs import set_delayed_inputs
from kfstream.timeline.grid import periods_in
from kfstream.timeline.health import judge, note_lockout, note_reading
from kfstream.timeline.records import GATED, INVALID, NO_SENSOR, NOTHING, PREDICTED, UPDATED, Rules, Timeline

# The square of a larger state overflows, so no reading could bring it back.
_LARGEST_STATE = 1e150


@inlined
def _override(values: Vector, given: Vector) -> None:
    for i in range(len(given)):
        if not math.isnan(given[i]):
            values[i] = given[i]


@sized
def _is_sound(n: int, rules: Rules) -> bool:
    x, sound = rules.belief.x, all_finite(of_size(n, rules.belief.P))
    for i in range(n):
        sound &= abs(x[i]) < _LARGEST_STATE
    return sound


@kernel
def return_to_prior(rules: Rules, line: Timeline) -> None:
    """Forget all but the counts and sums."""
    belief = rules.belief
    copy(line.prior_x, belief.x)
    copy(line.prior_P, belief.P)
    copy(line.prior_x, belief.nominal_x)
    copy(line.prior_P, belief.nominal_P)
    copy(rules.inputs, belief.u)
    fill(belief.noise_scales, 1.0)
    fill(belief.trends, 0.0)
    fill(belief.nis_window, 0.0)
    belief.t = NOTHING
    belief.failures = belief.readings = belief.blank_run = belief.wild_run = belief.probation = 0
    belief.interval = belief.early_variance = 0.0
    for sensor in range(len(belief.gated_run)):
        belief.gated_run[sensor] = 0


@inlined
def advance(rules: Rules, line: Timeline, rows: int) -> bool:
    """Predict the belief, which follows the first `rows`, to the reading's time. False if that is not finite."""
    belief, est, t = rules.belief, rules.estimator, rules.reading.t
    for i in range(len(est.params)):
        est.params[i] = line.params[i] if math.isnan(rules.reading.params[i]) else rules.reading.params[i]
    if belief.t == NOTHING:
        belief.t = t
    while True:
        until = set_delayed_inputs(rules, line, rows, t) if len(rules.delayed_inputs) else t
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


@inlined
def _take_reading(rules: Rules, line: Timeline) -> int:
    belief, reading, est, index = rules.belief, rules.reading, rules.estimator, rules.reading.sensor
    sensor = sensor_at(est.sensors[index])
    count = innovate(est, sensor, reading.z, reading.R)
    if count == 0:
        return PREDICTED
    # After a lock-out the next reading is taken, whatever it says.
    gate = math.inf if belief.gated_run[index] >= rules.recover else sensor.gates[count]
    applied = update(est, sensor, count, gate, line.steady_gains, reading.R)
    if not est.nis < math.inf:
        return INVALID
    note_reading(belief, index, est.nis / max(est.channels, 1), applied)
    if applied:
        belief.gated_run[index] = 0
        belief.log_likelihood += est.log_likelihood
        belief.nis_sum[index] += est.nis
        belief.nis_count[index] += 1
        return UPDATED
    belief.gated_run[index] += 1
    if belief.gated_run[index] == rules.recover:
        note_lockout(belief, index)
        widen(est, sensor, innovate(est, sensor, reading.z, reading.R))
    return GATED


@inlined
def step(rules: Rules, line: Timeline, index: int) -> int:
    """Apply the reading of a row. After INVALID the belief is spoilt, but for its `work` and `failures`."""
    belief = rules.belief
    rules.allowance -= 1
    if not advance(rules, line, index):
        belief.failures += 1
        if belief.failures < rules.recover:
            return INVALID
        # No later reading could be applied either, so waiting longer only loses more of them.
        return_to_prior(rules, line)
        belief.t = rules.reading.t
        belief.divergences += 1
    _override(belief.u, rules.reading.u)
    outcome = PREDICTED if rules.reading.sensor == NO_SENSOR else _take_reading(rules, line)
    if outcome == PREDICTED:
        belief.blank_run += 1
    elif not _is_sound(len(belief.x), rules):
        return INVALID
    judge(rules)
    return outcome
