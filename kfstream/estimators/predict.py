"""Carrying a belief across a gap."""

import math

from kfstream.estimators.calling import JACOBIAN, NOISE, VALUE, call_model
from kfstream.estimators.discretise import set_dynamics, span_periods, span_seconds
from kfstream.estimators.estimator import Estimator
from kfstream.estimators.robust import inflate, size_up
from kfstream.estimators.unscented import draw, fit
from kfstream.native.arrays import copy, local, of_size
from kfstream.native.jit import apart, inlined, kernel, sized
from kfstream.native.linalg import (
    add_scaled,
    all_finite,
    dot,
    equal,
    fill,
    is_indefinite,
    multiply,
    sandwich,
    set_identity,
    swap,
    wrap_angles,
)
from kfstream.native.structs import Matrix, Vector

_MOST_PIECES = 1000.0


@inlined
def _evaluate(est: Estimator, x: Vector, dt: float, parts: int) -> None:
    call_model(est.dynamics, x, est.u, est.params, dt, parts, est.f, est.J, est.Q)


@inlined
def offset_from_centre(est: Estimator, out: Vector) -> None:
    """x - centre, with angles the short way round."""
    x, centre = est.x, est.centre
    for i in range(len(out)):
        out[i] = x[i] - centre[i]
    wrap_angles(out, est.angles)


@inlined
def _carry_covariance(est: Estimator, F: Matrix, Q: Matrix) -> None:
    sandwich(F, est.P, Q, est.P, est.scratch)
    if est.tracking:
        multiply(F, est.total_F, est.matrices[0])
        copy(est.matrices[0], est.total_F)


@inlined
def _spoil_if_indefinite(est: Estimator, Q: Matrix) -> None:
    if est.noise_varies and is_indefinite(Q, est.matrices[0]):
        Q[0, 0] = math.nan


@inlined
def _scale_noise(est: Estimator, Q: Matrix) -> None:
    if len(est.noise_scales):
        add_scaled(Q, est.noise_scales[0] - 1, Q)


@sized
def _move_mean(n: int, est: Estimator) -> None:
    x, offset, c = of_size(n, est.x), local(of_size(n, est.vectors[0])), of_size(n, est.f)
    F, Gamma, centre = of_size(n, est.transition.F), of_size(n, est.transition.Gamma), est.centre
    offset_from_centre(est, offset)
    for i in range(n):
        x[i] = centre[i] + dot(offset, F[i])
    if est.driven:
        if not est.continuous:
            add_scaled(c, -1.0, centre)
        for i in range(n):
            x[i] += dot(c, Gamma[i])


@inlined
def _predict_linear(est: Estimator, dt: float, periods: int) -> None:
    transition, centre = est.transition, est.centre
    if not est.fixed or math.isnan(transition.gap):
        _evaluate(est, centre, dt, NOISE)
        if not (equal(est.J, transition.A) and equal(est.Q, transition.W)):
            _spoil_if_indefinite(est, est.Q)
            set_dynamics(transition, est.J, est.Q)
    elif est.driven:
        _evaluate(est, centre, dt, VALUE)
    if est.continuous:
        if transition.gap != dt:
            span_seconds(transition, dt)
    elif transition.gap != periods:
        span_periods(transition, periods)
    _move_mean(len(est.x), est)
    Q = transition.Q
    if len(est.noise_scales):
        Q = est.step_Q
        copy(transition.Q, Q)
        _scale_noise(est, Q)
    _carry_covariance(est, transition.F, Q)


@kernel
def _integrate(est: Estimator, x: Vector, h: float, with_covariance: bool) -> None:
    """One classical Runge-Kutta step of `x`, and if asked of its transition matrix and its noise."""
    n, F = len(x), est.step_F
    start, stage = est.vectors[0], est.vectors[1]
    scratch, stage_F, slope_F, first_J = est.scratch, est.matrices[1], est.matrices[2], est.matrices[3]
    copy(x, start)
    copy(x, stage)
    for index in range(4):
        weight = h / 6 if index == 0 or index == 3 else h / 3
        reach = h if index == 2 else h / 2  # of the next stage
        _evaluate(est, stage, h, VALUE if not with_covariance else NOISE if index == 2 else JACOBIAN)
        for i in range(n):
            x[i] += weight * est.f[i]
            stage[i] = start[i] + reach * est.f[i]
        if with_covariance:
            if index == 0:
                set_identity(F)
                copy(est.J, first_J)
                copy(est.J, slope_F)
            else:
                multiply(est.J, stage_F, slope_F)
            add_scaled(F, weight, slope_F)
            set_identity(stage_F)
            add_scaled(stage_F, reach, slope_F)
    if not with_covariance:
        return

    # Noise enters all along the step. Simpson's rule adds it at the start, middle and end; each part is
    # a covariance, so the sum is one. Hermite interpolation gives the transition from middle to end.
    half_F, W, Q = stage_F, slope_F, est.step_Q
    multiply(F, first_J, scratch)
    for i in range(n):
        for j in range(n):
            half_F[i, j] = (F[i, j] + (i == j)) / 2 + h / 8 * (est.J[i, j] - scratch[i, j])
    fill(W, 0.0)
    add_scaled(W, h / 6, est.Q)
    sandwich(F, W, W, Q, scratch)
    add_scaled(W, 3.0, W)
    sandwich(half_F, W, Q, Q, scratch)


@kernel
def _propagate(est: Estimator, x: Vector, dt: float, with_covariance: bool) -> None:
    if est.continuous:
        _integrate(est, x, dt, with_covariance)
    else:
        parts = NOISE if with_covariance else VALUE
        call_model(est.dynamics, x, est.u, est.params, dt, parts, est.f, est.step_F, est.step_Q)
        copy(est.f, x)


@apart
def _predict_nonlinear(est: Estimator, dt: float) -> None:
    sigma, n = est.sigma, len(est.x)
    if est.unscented:
        draw(sigma, est.x, est.P)
        for point in range(2 * n):
            _propagate(est, sigma.points[point], dt, False)
            copy(sigma.points[point], sigma.images[point, :n])
    _propagate(est, est.x, dt, True)
    _spoil_if_indefinite(est, est.step_Q)
    _scale_noise(est, est.step_Q)
    if est.unscented:
        fit(sigma, est.wrapping, est.x, est.step_F, est.step_Q)
    _carry_covariance(est, est.step_F, est.step_Q)


@inlined
def _predict_nominally(est: Estimator, dt: float, periods: int) -> None:
    if est.linear:
        _predict_linear(est, dt, periods)
    else:
        _predict_nonlinear(est, dt)
    wrap_angles(est.x, est.angles)


@kernel
def _predict_robustly(est: Estimator, dt: float) -> None:
    """The estimate and then the nominal course take the same step."""
    inverse_a, t, added = size_up(est, dt)
    for turn in range(2):
        inflate(est, inverse_a, t, turn == 1)
        _predict_nominally(est, dt, 1)
        add_scaled(est.P, added, est.uncertainty.MM)
        swap(est.x, est.nominal_x)
        swap(est.P, est.nominal_P)


@kernel
def _pieces(est: Estimator, h: float) -> int:
    """How many parts a step needs, so that none is longer than the fastest time constant here.

    A longer Runge-Kutta step would grow what should decay. The sum stands for the largest eigenvalue
    squared, and unlike a norm it does not depend on the states' units.
    """
    _evaluate(est, est.x, h, JACOBIAN)
    J, squared = est.J, 0.0
    for i in range(len(J)):
        for j in range(len(J)):
            squared += abs(J[i, j] * J[j, i])
    needed = h * math.sqrt(squared)
    return math.ceil(min(needed, _MOST_PIECES)) if needed > 1 else 1


@inlined
def predict(est: Estimator, dt: float, periods: int) -> int:
    """Predict over `periods` spans of `dt` seconds. Continuous dynamics take one span.

    Returns the steps taken, or more than `max_steps` if those did not cover the gap: the state is then
    left where it got to, and its uncertainty grows in proportion to the gap.
    """
    if not est.stepwise:
        _predict_nominally(est, dt, periods)
        return 1
    return _predict_stepwise(est, dt, periods)


@apart
def _predict_stepwise(est: Estimator, dt: float, periods: int) -> int:
    steps = periods
    if est.continuous:
        # The slack keeps a gap of exactly k steps from becoming k + 1 through rounding.
        steps = max(1, math.ceil(min(dt / est.max_step, 1e18) - 1e-9))
        dt /= steps
    covered = taken = 0
    while covered < steps and taken < est.max_steps:
        pieces = _pieces(est, dt) if est.continuous and not est.linear else 1
        for _ in range(pieces):
            if est.uncertainty.function:
                _predict_robustly(est, dt / pieces)
            else:
                _predict_nominally(est, dt / pieces, 1)
        covered, taken = covered + 1, taken + pieces
        if not (all_finite(est.x) and est.P[0, 0] < math.inf):
            break
    if covered < steps and taken >= est.max_steps:
        add_scaled(est.P, (steps / covered) ** 2 - 1, est.P)
        return est.max_steps + 1
    return min(taken, est.max_steps)
