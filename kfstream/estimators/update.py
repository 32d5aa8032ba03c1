"""Correcting a belief with a reading.

The channels are made independent, then taken one at a time. That needs no matrix inverse, copes with
singular covariances, and gives the same mean, covariance, NIS and likelihood as one joint update.
"""

import math

from kfstream.estimators.adaptive import adapt, weigh_innovations
from kfstream.estimators.calling import NOISE, VALUE, call_model
from kfstream.estimators.estimator import OPTIMAL, Estimator, Sensor
from kfstream.estimators.fixed_gain import apply_fixed_gain
from kfstream.estimators.joseph import joseph
from kfstream.estimators.predict import offset_from_centre
from kfstream.estimators.unscented import draw, fit
from kfstream.native.arrays import copy, local, of_size
from kfstream.native.jit import apart, inlined, sized
from kfstream.native.lanes import WIDTH, lanes, put
from kfstream.native.linalg import add_scaled, combine, dot, fill, transform, wrap_angles
from kfstream.native.structs import Matrix, Vector

# A variance this far below the terms that made it is rounding error.
_ROUNDING = 1e-14
_LOG_TAU = math.log(math.tau)


@inlined
def _expect(est: Estimator, sensor: Sensor, given_R: Matrix) -> None:
    """Set the expected reading, H and R, for all of the sensor's channels."""
    expected, H, R, m = sensor.expected, sensor.H, sensor.R, len(sensor.expected)
    point = est.centre if sensor.linearised else est.x
    call_model(sensor.function, point, est.u, est.params, 0.0, NOISE, expected, H, R)
    if len(est.noise_scales):
        scales = est.noise_scales[1 + sensor.first_channel :]
        for i in range(m):
            for j in range(m):
                R[i, j] *= math.sqrt(scales[i] * scales[j])
    for i in range(m):
        if not math.isnan(given_R[i, i]):  # a channel with a variance of its own, and perhaps covariances
            for j in range(m):
                R[i, j] = R[j, i] = 0.0 if math.isnan(given_R[i, j]) else given_R[i, j]
    if sensor.linearised:
        offset_from_centre(est, est.vectors[0])
        for channel in range(m):
            expected[channel] += dot(est.vectors[0], H[channel])
    elif sensor.unscented:
        sigma = est.sigma
        draw(sigma, est.x, est.P)
        for i in range(len(sigma.points)):
            call_model(sensor.function, sigma.points[i], est.u, est.params, 0.0, VALUE, sigma.images[i], H, R)
        fit(sigma, sensor.wrapping, expected, H, R)


@inlined
def innovate(est: Estimator, sensor: Sensor, z: Vector, given_R: Matrix) -> int:
    """Set the sensor's innovation, H and R for the channels of `z` that are not NaN. Returns their number."""
    expected, y, H, R, present = sensor.expected, sensor.innovation, sensor.H, sensor.R, sensor.present
    count = 0
    for channel in range(len(y)):
        if not math.isnan(z[channel]):
            present[count] = channel
            count += 1
    if count == 0:
        return 0
    _expect(est, sensor, given_R)
    for channel in range(len(y)):
        y[channel] = z[channel] - expected[channel]
    wrap_angles(y, sensor.angles)
    if count < len(y):
        for i in range(count):
            y[i], expected[i] = y[present[i]], expected[present[i]]
            copy(H[present[i]], H[i])
            for j in range(count):
                R[i, j] = R[present[i], present[j]]
    return count


@apart
def _make_independent(sensor: Sensor, pivot: int, i: int, count: int) -> None:
    """Remove from a later channel the noise that it shares with the pivot."""
    y, H, R = sensor.innovation, sensor.H, sensor.R
    if R[pivot, pivot] > 0:
        share = R[i, pivot] / R[pivot, pivot]
        y[i] -= share * y[pivot]
        add_scaled(H[i], -share, H[pivot])
        before = R[i, i]
        for j in range(pivot + 1, count):
            R[i, j] -= share * R[pivot, j]
        if -1e-8 * before < R[i, i] < _ROUNDING * before:
            R[i, i] = 0.0


@sized
def _correct(n: int, est: Estimator, sensor: Sensor, count: int) -> None:
    """Apply what `innovate` prepared, and set the NIS: not finite if the reading is impossible."""
    P, vectors = of_size(n, est.P), est.vectors
    shift, Ph = local(of_size(n, vectors[0])), local(of_size(n, vectors[1]))
    k, scratch = local(of_size(n, vectors[2])), local(of_size(n, vectors[3]))
    fill(shift, 0.0)
    nis, log_volume, determinant = 0.0, 0.0, 1.0
    est.channels = count
    for channel in range(count):
        for later in range(channel + 1, count):
            if sensor.R[later, channel] != 0:
                _make_independent(sensor, channel, later, count)
        h, r = of_size(n, sensor.H[channel]), sensor.R[channel, channel]
        explained = dot(h, shift)
        y = sensor.innovation[channel] - explained
        combine(h, P, Ph)
        s = dot(h, Ph)
        if r == 0:
            scale = 0.0
            for i in range(n):
                scale += h[i] * h[i] * P[i, i]
            if s <= _ROUNDING * scale:
                # An exact reading of what is known exactly: it agrees, or it cannot be.
                est.channels -= 1
                if not abs(y) <= 1e-9 * (abs(sensor.expected[channel]) + abs(explained)):
                    nis = math.inf
                continue
        if not r >= 0:
            nis = math.nan
        s = r if s < 0 else s + r
        for i in range(0, n, WIDTH):
            put(k, i, lanes(Ph, i) / s)
        add_scaled(shift, y, k)
        joseph(P, k, h, r, Ph, scratch)
        nis += y * y / s
        determinant *= s
        if not 1e-100 < determinant < 1e100:
            log_volume += math.log(determinant)
            determinant = 1.0
    add_scaled(of_size(n, est.x), 1.0, shift)
    wrap_angles(est.x, est.angles)
    est.nis = nis
    est.log_likelihood = -(nis + log_volume + math.log(determinant) + est.channels * _LOG_TAU) / 2


@inlined
def update(
    est: Estimator, sensor: Sensor, count: int, gate: float, steady_gains: Matrix, given_R: Matrix
) -> bool:
    """Apply what `innovate` prepared, unless its NIS is above the gate. Says whether it was applied."""
    if len(est.noise_scales):
        weigh_innovations(est, sensor, count)
    if est.gain_rule != OPTIMAL:
        apply_fixed_gain(est, sensor, count, steady_gains)
    if gate < math.inf:
        copy(est.x, est.kept_x)
        copy(est.P, est.kept_P)
    # The NIS and the likelihood come from here whatever the gain.
    _correct(len(est.x), est, sensor, count)
    if len(est.noise_scales):
        adapt(est, sensor, count, given_R)
    if est.nis > gate:
        copy(est.kept_x, est.x)
        copy(est.kept_P, est.P)
    elif est.gain_rule != OPTIMAL:
        copy(est.other_x, est.x)
        copy(est.other_P, est.P)
    return est.nis <= gate


@apart
def widen(est: Estimator, sensor: Sensor, count: int) -> None:
    """Grow P until what `innovate` prepared is an ordinary reading."""
    P, n, Ph = est.P, len(est.x), est.vectors[0]
    for channel in range(count):
        h, wanted = sensor.H[channel], sensor.innovation[channel] ** 2
        transform(P, h, Ph)
        variance, length = dot(h, Ph), dot(h, h)
        if variance > 1e-12 * wanted:
            # Scaling all of P lets a wrong velocity be learnt again along with the position.
            add_scaled(P, max(wanted / variance - 1, 0.0), P)
        elif length > 0:
            for i in range(n):
                for j in range(n):
                    P[i, j] += h[i] * h[j] * (wanted / length**2)
