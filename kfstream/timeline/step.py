"""One reading applied to one belief. A step depends on nothing else, so a re-run repeats it exactly."""

import math

from kfstream.estimators.estimator import sensor_at
from kfstream.estimators.predict import predict
from kfstream.estimators.update import correct, innovate, widen
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel
from kfstream.native.linalg import all_finite
from kfstream.native.structs import Vector
from kfstream.stamps import NS
from kfstream.timeline.grid import periods_in
from kfstream.timeline.records import GATED, INVALID, NO_SENSOR, NOTHING, PREDICTED, UPDATED, Rules, Timeline

# The square of a larger state overflows, so no reading could bring it back.
_LARGEST_STATE = 1e150


@inlined
def _override(values: Vector, given: Vector) -> None:
    for i in range(len(values)):
        if not math.isnan(given[i]):
            values[i] = given[i]


@inlined
def _is_sound(rules: Rules) -> bool:
    x, P = rules.belief.x, rules.belief.P
    sound = all_finite(P)
    for i in range(len(x)):
        sound &= (abs(x[i]) < _LARGEST_STATE) & (P[i, i] >= 0)
    return sound


@kernel
def return_to_prior(rules: Rules, line: Timeline) -> None:
    belief = rules.belief
    copy(line.prior_x, belief.x)
    copy(line.prior_P, belief.P)
    copy(rules.inputs, belief.u)
    belief.t = NOTHING
    belief.failures = 0
    for sensor in range(len(belief.gated_run)):
        belief.gated_run[sensor] = 0


@kernel
def advance(rules: Rules, line: Timeline) -> bool:
    """Predict the belief to the reading's time. False if the result is not finite."""
    belief, est, t = rules.belief, rules.estimator, rules.reading.t
    copy(line.params, est.params)
    _override(est.params, rules.reading.params)
    if belief.t != NOTHING and t > belief.t:
        dt, periods = (t - belief.t) / NS, 1
        if rules.period > 0:
            dt, periods = rules.period, periods_in(rules, t - belief.t)
        steps = predict(est, dt, periods)
        belief.work += min(steps, est.max_steps)
        belief.cut_gaps += steps > est.max_steps
        if not _is_sound(rules):
            return False
        belief.failures = 0
    belief.t = t
    return True


@inlined
def _take_reading(rules: Rules) -> int:
    belief, reading, est, index = rules.belief, rules.reading, rules.estimator, rules.reading.sensor
    sensor = sensor_at(est.sensors[index])
    count = innovate(est, sensor, reading.z, reading.R)
    if count == 0:
        return PREDICTED
    # After a lock-out the next reading is taken, whatever it says.
    gate = math.inf if belief.gated_run[index] >= rules.recover else sensor.gates[count]
    predicted_x, predicted_P = est.f, est.J
    if gate < math.inf:
        copy(est.x, predicted_x)
        copy(est.P, predicted_P)
    correct(len(est.x), est, sensor, count)
    if not est.nis < math.inf:
        return INVALID
    if est.nis <= gate:
        belief.gated_run[index] = 0
        belief.log_likelihood += est.log_likelihood
        belief.nis_sum[index] += est.nis
        belief.nis_count[index] += 1
        return UPDATED
    copy(predicted_x, est.x)
    copy(predicted_P, est.P)
    belief.gated_run[index] += 1
    if belief.gated_run[index] == rules.recover:
        belief.lockouts += 1
        widen(est, sensor, innovate(est, sensor, reading.z, reading.R))
    return GATED


@kernel
def step(rules: Rules, line: Timeline) -> int:
    """Apply the reading. After INVALID the belief is spoilt, but for its `work` and `failures`."""
    belief = rules.belief
    if not advance(rules, line):
        belief.failures += 1
        if belief.failures < rules.recover:
            return INVALID
        # No later reading could be applied either, so waiting longer only loses more of them.
        return_to_prior(rules, line)
        belief.t = rules.reading.t
        belief.divergences += 1
    _override(belief.u, rules.reading.u)
    if rules.reading.sensor == NO_SENSOR:
        return PREDICTED
    outcome = _take_reading(rules)
    return outcome if _is_sound(rules) else INVALID
