"""Making room for a reading that the filter cannot take."""

import math

from kfstream.estimators.estimator import Estimator
from kfstream.estimators.gaussian import wide_variance
from kfstream.estimators.sensor import Sensor, evaluate_sensor, innovate
from kfstream.estimators.state_space import displace, limit_rotations, normalise, subtract
from kfstream.native.arrays import copy
from kfstream.native.jit import kernel, noinline
from kfstream.native.linalg import all_finite, dot
from kfstream.native.structs import Matrix, Vector

_MARGIN = 100.0
_STARTS, _SWEEPS, _HALVINGS = 16, 50, 30
_EXPLAINED = 25.0  # the most squared residual for each channel, in variances of the reading


@noinline
def widen(
    est: Estimator, sensor: Sensor, z: Vector, given_R: Matrix, prior_P: Matrix, most_growth: float
) -> None:
    """Grow the variances of the states that a sensor sees, until its reading z is an ordinary one.

    All grow, so that a wrong velocity is learnt again along with the position. The states that are read grow
    most, and no covariance does, or a jump in the position would be taken for a velocity. A state that is not read
    directly grows to at most `most_growth` times its variance, plus its prior's.
    """
    g, method = est.estimate, est.method
    est.bank.mixture.count = 0  # all hypotheses and modes start again from the estimate
    innovate(sensor, method.dynamics, method.sigma, g, z, given_R)
    P, n = g.P, len(g.P)
    copy(P, est.kept.P)
    for row in range(sensor.count):
        h, sees, variance = sensor.H[row], sensor.sees[sensor.present[row]], 0.0
        wanted = sensor.innovation[row] ** 2 + sensor.R[row, row] - wide_variance(g, h)
        for i in range(n):
            variance += h[i] * h[i] * P[i, i]
        length = dot(h, h)
        for i in range(n if wanted > variance and length > 0 else 0):
            if not variance > 1e-100 * wanted:  # there is no variance to scale
                P[i, i] += wanted * (h[i] / length) ** 2
            elif h[i] != 0 or (sees[i] and i == est.bank.search.angle):
                P[i, i] *= _MARGIN * wanted / variance
            elif sees[i] and P[i, i] > 0:
                P[i, i] = min(P[i, i] * (wanted / variance), est.kept.P[i, i] * most_growth + prior_P[i, i])
    limit_rotations(method.dynamics.space, P, est.kept.P)


@kernel
def _misfit(est: Estimator, sensor: Sensor, x: Vector, z: Vector) -> float:
    """The sum of squared residuals at a point, each over its variance; inf where the sensor has no value or slope."""
    evaluate_sensor(sensor, est.method.dynamics, x)
    subtract(sensor.space, z, sensor.expected, sensor.residual)
    total = 0.0
    for row in range(sensor.count):
        channel = sensor.present[row]
        total += sensor.residual[channel] ** 2 / max(
            sensor.R[channel, channel], (1e-6 * z[channel]) ** 2, 1e-100
        )
        if not all_finite(sensor.H[channel]):
            return math.inf
    return total if total < math.inf else math.inf


@kernel
def _descend(est: Estimator, sensor: Sensor, z: Vector) -> float:
    """Move the anchor by Newton steps, one channel at a time, halving each until it helps. Returns the misfit."""
    point, trial, step, P = sensor.anchor, est.kept.x, sensor.offset, est.estimate.P
    misfit = _misfit(est, sensor, point, z)
    for sweep in range(_SWEEPS * sensor.count if misfit < math.inf else 0):
        _misfit(est, sensor, point, z)
        channel = sensor.present[sweep % sensor.count]
        h = sensor.H[channel]
        for i in range(len(h)):
            step[i] = h[i] * (P[i, i] if P[i, i] > 0 else 1.0)
        size = sensor.residual[channel] / dot(h, step)
        for _ in range(_HALVINGS):
            displace(est.method.dynamics.space, point, size, step, trial)
            tried = _misfit(est, sensor, trial, z)
            if tried < misfit:
                misfit = tried
                copy(trial, point)
                break
            size /= 2
    return misfit


@noinline
def find_anchor(est: Estimator, sensor: Sensor, z: Vector, prior_x: Vector) -> bool:
    """Look for a state that explains z, to linearise the sensor there. It starts at the prior, and then around it."""
    for start in range(_STARTS):
        for i in range(len(prior_x)):
            scatter = math.sin(start * (1.7 + 2.3 * i)) * 2.0 ** (
                start // 2
            )  # any spread of sizes and signs will do
            sensor.anchor[i] = prior_x[i] + scatter * max(abs(prior_x[i]) / 4, 1.0)
        normalise(est.method.dynamics.space, sensor.anchor)
        if _descend(est, sensor, z) < _EXPLAINED * sensor.count:
            return True
    return False
