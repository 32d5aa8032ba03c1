"""Correcting a Gaussian with a reading, by the optimal gain.

The channels are made independent, then taken one at a time (Koopman and Durbin, "Fast filtering and smoothing
for multivariate state space models", Journal of Time Series Analysis 21, 2000). For a channel with
innovation y, slope h and variance r:

    s = h P h' + r        k = P h' / s        x <- x + k y        P <- (I - k h) P (I - k h)' + k r k'

That needs no matrix inverse, copes with singular covariances, and gives the same mean, covariance, NIS
(the sum of y^2 / s) and likelihood as one joint update.
"""

import math

import numpy as np

from kfstream.estimators.gaussian import UNKNOWN_ABOVE, WIDE_RATIO, Gaussian, absorb, factorise, isolate
from kfstream.estimators.joseph import joseph
from kfstream.estimators.sensor import Sensor
from kfstream.estimators.state_space import StateSpace, add, shorten_to_bounds
from kfstream.native.arrays import local, of_size
from kfstream.native.jit import inlined, kernel, noinline, sized
from kfstream.native.lanes import WIDTH, lanes, put
from kfstream.native.linalg import add_scaled, combine, dot, fill
from kfstream.native.structs import Matrix, Struct, Vector

# A variance this far below the terms that made it is rounding error.
_ROUNDING = 1e-14
# One this far below has fewer than three good digits.
_DOUBTFUL = 1e-13
_LOG_TAU = math.log(math.tau)


class Correction(Struct):
    may_factorise: int  # P is the error covariance under the optimal gain, so it may move into W
    # Of the last reading.
    nis: float  # not finite if the reading is impossible
    channels: int  # its degrees of freedom
    log_likelihood: float
    lost_digits: int  # rounding has spoilt P, which was widened to cover that
    # Scratch.
    step: Vector
    Ph: Vector
    gain: Vector
    rest: Vector

    def __init__(self, n: int, may_factorise: bool) -> None:
        super().__init__()
        self.may_factorise = may_factorise
        self.step, self.Ph, self.gain, self.rest = np.zeros((4, n))


@inlined
def _uncorrelated_variance(P: Matrix, h: Vector) -> float:
    """The size of the terms in h P h'."""
    total = 0.0
    for i in range(len(h)):
        total += h[i] * h[i] * P[i, i]
    return total


@noinline
def _wide_gain(g: Gaussian, b: float, Ph: Vector, s: float, k: Vector) -> float:
    """Set the gain where h sees the last row w of W as b, and return the whole innovation variance.

    k = (w b + P h') / (b^2 + s), and w <- (I - k h) w = (w s - P h' b) / (b^2 + s).
    For an unknown w the limits are k = w / b and w = 0.
    """
    w = g.W[g.rank - 1]
    if b * b > UNKNOWN_ABOVE:
        for i in range(len(k)):
            k[i] = w[i] / b
        g.rank -= 1
        return math.inf
    total = b * b + s
    for i in range(len(k)):
        k[i], w[i] = (w[i] * b + Ph[i]) / total, (w[i] * s - Ph[i] * b) / total
    return total


@inlined
def condition(g: Gaussian, h: Vector, r: float, k: Vector, Ph: Vector, rest: Vector, is_wide: bool) -> float:
    """Take one channel into the covariance, and set its gain k.

    Returns s: inf if the channel is used up in finding an unknown state, and zero, with no gain, if it
    is an exact reading of what is known exactly.
    """
    P = of_size(len(k), g.P)
    combine(h, P, Ph)
    s = dot(h, Ph)
    b = isolate(g.W[: g.rank], h) if is_wide and g.rank else 0.0
    if r == 0 and b == 0 and s <= _ROUNDING * _uncorrelated_variance(P, h):
        return 0.0
    s = r if s < 0 else s + r
    if b != 0:
        s = _wide_gain(g, b, Ph, s, k)
    else:
        for i in range(0, len(k), WIDTH):
            put(k, i, lanes(Ph, i) / s)
    joseph(P, k, h, r, Ph, rest)
    return s


@kernel
def _states_read(h: Vector) -> int:
    count = 0
    for i in range(len(h)):
        count += int(h[i] != 0)
    return count


@noinline
def _guard_mixture(work: Correction, g: Gaussian, h: Vector, r: float) -> None:
    """Before a precise reading of a sum of states, whose variance is then a small difference of large ones."""
    terms = _uncorrelated_variance(g.P, h)
    if r > 0 and terms > WIDE_RATIO * r and _states_read(h) > 1:
        combine(h, g.P, work.Ph)
        if dot(h, work.Ph) + r < _DOUBTFUL * terms:
            work.lost_digits = 1
            for i in range(len(h)):
                g.P[i, i] *= 1 + 10 * _DOUBTFUL
        elif dot(h, work.Ph) > WIDE_RATIO * r:
            factorise(g)


@noinline
def _guard_remainder(work: Correction, g: Gaussian, h: Vector, r: float) -> None:
    """After a reading: a variance may be all that rounding left of a far larger one."""
    for i in range(len(h)):
        removed = work.gain[i] * work.Ph[i]
        if r > 0 and h[i] == 0 and g.P[i, i] < _DOUBTFUL * removed:
            work.lost_digits = 1
            g.P[i, i] += _DOUBTFUL * removed


@noinline
def make_independent(y: Vector, H: Matrix, R: Matrix, pivot: int, i: int, count: int) -> float:
    """Remove from a later channel the noise that it shares with the pivot. Returns the multiple removed."""
    if not R[pivot, pivot] > 0:
        return 0.0
    share, before = R[i, pivot] / R[pivot, pivot], R[i, i]
    y[i] -= share * y[pivot]
    add_scaled(H[i], -share, H[pivot])
    for j in range(pivot + 1, count):
        R[i, j] -= share * R[pivot, j]
    if -1e-8 * before < R[i, i] < _ROUNDING * before:
        R[i, i] = 0.0
    return share  # type: ignore[no-any-return]


@inlined
def _take_channels(
    work: Correction,
    g: Gaussian,
    sensor: Sensor,
    step: Vector,
    k: Vector,
    Ph: Vector,
    rest: Vector,
    careful: bool,
) -> None:
    n, count = len(k), sensor.count
    fill(step, 0.0)
    nis, log_volume, determinant, channels = 0.0, 0.0, 1.0, 0
    for channel in range(count):
        for later in range(channel + 1, count):
            if sensor.R[later, channel] != 0:
                make_independent(sensor.innovation, sensor.H, sensor.R, channel, later, count)
        h, r = of_size(n, sensor.H[channel]), sensor.R[channel, channel]
        explained = dot(h, step)
        y = sensor.innovation[channel] - explained
        if not r >= 0:
            nis = math.nan
        if careful and work.may_factorise:
            _guard_mixture(work, g, h, r)
        s = condition(g, h, r, k, Ph, rest, careful)
        if s == 0:  # it agrees, or it cannot be
            if not abs(y) <= 1e-9 * (abs(sensor.expected[sensor.present[channel]]) + abs(explained)):
                nis = math.inf
            continue
        add_scaled(step, y, k)
        if careful and work.may_factorise and not g.rank:
            _guard_remainder(work, g, h, r)
        nis += y * y / s
        if careful and s == math.inf:
            continue
        channels += 1
        if 1e-100 < determinant * s < 1e100:
            determinant *= s
        else:
            log_volume += math.log(s)
    work.nis, work.channels = nis, channels
    work.log_likelihood = -(nis + log_volume + math.log(determinant) + channels * _LOG_TAU) / 2


@noinline
def _correct_carefully(work: Correction, space: StateSpace, g: Gaussian, sensor: Sensor) -> None:
    """The same equations, with the rows of W, the guards against rounding, and the bounds."""
    _take_channels(work, g, sensor, work.step, work.gain, work.Ph, work.rest, True)
    absorb(g)
    if not g.rank:
        shorten_to_bounds(space, g.x, g.P, work.step)
    add(space, g.x, work.step)


@sized
def _correct(n: int, work: Correction, space: StateSpace, g: Gaussian, sensor: Sensor) -> bool:
    """False, with nothing changed, if the reading needs `_correct_carefully`."""
    if g.rank or len(space.bounded):
        return False
    for row in range(sensor.count):
        if (
            _uncorrelated_variance(of_size(n, g.P), of_size(n, sensor.H[row]))
            > WIDE_RATIO * sensor.R[row, row]
        ):
            return False
    step, Ph = local(of_size(n, work.step)), local(of_size(n, work.Ph))
    k, rest = local(of_size(n, work.gain)), local(of_size(n, work.rest))
    _take_channels(work, g, sensor, step, k, Ph, rest, False)
    add(space, of_size(n, g.x), step)
    return True


@inlined
def correct(work: Correction, space: StateSpace, g: Gaussian, sensor: Sensor) -> None:
    """Apply what `innovate` prepared, and set the NIS and the likelihood."""
    work.lost_digits = 0
    if not _correct(len(g.P), work, space, g, sensor):
        _correct_carefully(work, space, g, sensor)
