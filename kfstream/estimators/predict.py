"""Carrying a belief across a gap."""

import math

from kfstream.estimators.calling import JACOBIAN, NOISE, VALUE, call_model
from kfstream.estimators.discretise import set_dynamics, span_periods, span_seconds
from kfstream.estimators.estimator import Estimator
from kfstream.native.arrays import copy, of_size
from kfstream.native.jit import inlined, kernel, sized
from kfstream.native.linalg import (
    add_scaled,
    all_finite,
    dot,
    equal,
    fill,
    multiply,
    sandwich,
    set_identity,
    wrap_angles,
)
from kfstream.native.structs import Matrix, Vector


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
    sandwich(F, est.P, Q, est.P, est.matrices[0])


@sized
def _move_mean(n: int, est: Estimator) -> None:
    x, offset, c = of_size(n, est.x), of_size(n, est.vectors[0]), of_size(n, est.f)
    F, Gamma, centre = of_size(n, est.transition.F), of_size(n, est.transition.Gamma), est.centre
    offset_from_centre(est, offset)
    for i in range(n):
        x[i] = centre[i] + dot(offset, F[i])
    if est.driven:
        if not est.continuous:
            add_scaled(c, -1.0, centre)
        for i in range(n):
            x[i] += dot(c, Gamma[i])


@kernel
def _predict_linear(est: Estimator, dt: float, periods: int) -> None:
    transition, centre = est.transition, est.centre
    if not est.fixed or math.isnan(transition.gap):
        _evaluate(est, centre, dt, NOISE)
        if not (equal(est.J, transition.A) and equal(est.Q, transition.W)):
            set_dynamics(transition, est.J, est.Q)
    elif est.driven:
        _evaluate(est, centre, dt, VALUE)
    if est.continuous:
        if transition.gap != dt:
            span_seconds(transition, dt)
    elif transition.gap != periods:
        span_periods(transition, periods)
    _move_mean(len(est.x), est)
    _carry_covariance(est, transition.F, transition.Q)


@kernel
def _integrate(est: Estimator, h: float) -> None:
    """One classical Runge-Kutta step of the state and of its transition matrix F."""
    x, n = est.x, len(est.x)
    start, stage = est.vectors[0], est.vectors[1]
    scratch, F, stage_F, slope_F = est.matrices[0], est.matrices[1], est.matrices[2], est.matrices[3]
    first_J, W = est.matrices[4], est.matrices[5]
    copy(x, start)
    set_identity(F)
    _evaluate(est, start, h, NOISE)
    copy(est.J, first_J)
    copy(est.J, slope_F)
    for index in range(4):
        if index > 0:
            reach = h if index == 3 else h / 2
            for i in range(n):
                stage[i] = start[i] + reach * est.f[i]
            set_identity(stage_F)
            add_scaled(stage_F, reach, slope_F)
            _evaluate(est, stage, h, NOISE if index == 2 else JACOBIAN)
            multiply(est.J, stage_F, slope_F)
        weight = h / 6 if index == 0 or index == 3 else h / 3
        add_scaled(x, weight, est.f)
        add_scaled(F, weight, slope_F)

    # Noise enters all along the step. Simpson's rule adds it at the start, middle and end; each part is
    # a covariance, so the sum is one. Hermite interpolation gives the transition from middle to end.
    half_F, Q = stage_F, slope_F
    multiply(F, first_J, scratch)
    for i in range(n):
        for j in range(n):
            half_F[i, j] = (F[i, j] + (i == j)) / 2 + h / 8 * (est.J[i, j] - scratch[i, j])
    fill(W, 0.0)
    add_scaled(W, h / 6, est.Q)
    sandwich(F, W, W, Q, scratch)
    add_scaled(W, 3.0, W)
    sandwich(half_F, W, Q, Q, scratch)
    _carry_covariance(est, F, Q)


@kernel
def predict(est: Estimator, dt: float, periods: int) -> int:
    """Predict over `periods` spans of `dt` seconds. Continuous dynamics take one span.

    Returns the steps that the gap needs. Past `max_steps` only those are taken: the state is then
    left where it got to, and its uncertainty grows in proportion to the gap.
    """
    steps = 1
    if est.linear:
        _predict_linear(est, dt, periods)
    else:
        # The slack keeps a gap of exactly k steps from becoming k + 1 through rounding.
        steps = max(1, math.ceil(dt / est.max_step - 1e-9)) if est.continuous else periods
        for _ in range(min(steps, est.max_steps)):
            if est.continuous:
                _integrate(est, dt / steps)
            else:
                _evaluate(est, est.x, dt, NOISE)
                copy(est.f, est.x)
                _carry_covariance(est, est.J, est.Q)
            wrap_angles(est.x, est.angles)
            if not (all_finite(est.x) and est.P[0, 0] < math.inf):
                return 1
        if steps > est.max_steps:
            add_scaled(est.P, (steps / est.max_steps) ** 2 - 1, est.P)
    wrap_angles(est.x, est.angles)
    return steps
