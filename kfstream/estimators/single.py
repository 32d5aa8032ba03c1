"""One Gaussian's prediction and update, by the model's kind of filter.

Each kind moves the mean in its own way and gives a transition F and a noise Q. P <- F P F' + Q is here.
"""

import math

import numpy as np

from kfstream.estimators.correction import Correction, correct
from kfstream.estimators.dynamics import Dynamics
from kfstream.estimators.gaussian import WIDE_RATIO, Gaussian, assign, factorise, transform_wide
from kfstream.estimators.sensor import Sensor, innovate, weigh_down
from kfstream.estimators.state_space import StateSpace, add, normalise, shorten_to_bounds
from kfstream.estimators.variants.adaptive import Adaptive, standardise
from kfstream.estimators.variants.extended import Extended, move_point, pieces_needed
from kfstream.estimators.variants.fixed_gain import OPTIMAL, FixedGain, apply_fixed_gain
from kfstream.estimators.variants.linear import Linear, move_linearly
from kfstream.estimators.variants.robust import Robust, choose_scalings, inflate
from kfstream.estimators.variants.unscented import SigmaPoints, move_unscented, space_of_images
from kfstream.model.compiled import CompiledModel
from kfstream.native.arrays import copy, of_size
from kfstream.native.jit import inlined, kernel, noinline, sized
from kfstream.native.linalg import add_scaled, all_finite, fill, multiply, sandwich, scale
from kfstream.native.structs import Matrix, Record, Struct, Vector


class Moments(Record):
    """What an estimator carries from step to step. The states of delays follow the model's own."""

    x: Vector
    P: Matrix
    u: Vector  # the inputs, then the delayed ones
    nominal_x: Vector  # for `robust`
    nominal_P: Matrix
    noise_scales: Vector  # for adaptive noise
    trends: Vector

    @staticmethod
    def shapes(model: CompiledModel) -> dict[str, tuple[int, ...]]:
        n, channels = model.size, sum(map(len, model.channels.values()))
        nominal, adaptive = n * model.is_uncertain, model.spec.adaptive is not None
        return {
            "x": (n,),
            "P": (n, n),
            "u": model.inputs.shape,
            "nominal_x": (nominal,),
            "nominal_P": (nominal, nominal),
            "noise_scales": ((1 + channels) * adaptive,),
            "trends": (channels * adaptive,),
        }


class Method(Struct):
    """The kind of filter, with each variant's own data."""

    is_linear: int  # the dynamics are, or are linearised about a centre
    is_unscented: int
    stepwise: int  # a longer gap takes more steps
    max_step: float
    dynamics: Dynamics
    linear: Linear
    extended: Extended
    sigma: SigmaPoints
    image_space: StateSpace
    robust: Robust
    fixed_gain: FixedGain
    adaptive: Adaptive
    correction: Correction
    # For the smoother.
    tracking: int  # whether to multiply each step's transition into `total_F`
    total_F: Matrix
    keeps_form: int  # nothing moves from P into W meanwhile
    # Scratch.
    step: Vector
    products: Matrix

    def __init__(self, model: CompiledModel, moments: Moments, robust_scaling: float) -> None:
        super().__init__()
        spec, equations, n = model.spec.dynamics, model.equations, model.size
        # Dynamics that change with time are followed step by step, like nonlinear ones.
        is_timeless = not equations.uses_time(equations.dynamics)
        self.is_linear = model.centre is not None or (equations.is_linear(equations.dynamics) and is_timeless)
        self.is_unscented = model.kind == "ukf"
        self.stepwise = (spec.continuous or spec.period is not None) and (
            model.is_uncertain or not self.is_linear
        )
        # The hidden states of a delay move fast, and a longer Runge-Kutta step would be unstable on them.
        self.max_step = min(spec.max_step, equations.delays.shortest / (2 * spec.delay_order))
        self.dynamics = Dynamics(model, moments.u, moments.noise_scales)
        self.linear, self.extended, self.sigma = Linear(model), Extended(n), SigmaPoints(model)
        self.image_space = space_of_images(model, equations.dynamics, model.space, jumps=not spec.continuous)
        self.robust = Robust(model, robust_scaling, moments.nominal_x, moments.nominal_P)
        self.fixed_gain = FixedGain(model)
        self.adaptive = Adaptive(model, moments.noise_scales, moments.trends)
        self.correction = Correction(
            n, self.fixed_gain.rule == OPTIMAL and not (model.is_uncertain or model.spec.modes)
        )
        self.total_F, self.step, self.products = np.zeros((n, n)), np.zeros(n), np.zeros((2 * n, n))


@sized
def _swamps(n: int, transition: Matrix, covariance: Matrix, noise: Matrix) -> bool:
    """Whether F P F' would make a variance so much larger that its old value and its noise are rounded away."""
    F, P, Q, swamps = of_size(n, transition), of_size(n, covariance), of_size(n, noise), False
    for i in range(n):
        carried = 0.0
        for j in range(n):
            carried += F[i, j] * F[i, j] * P[j, j]
        swamps |= carried > WIDE_RATIO * (P[i, i] + Q[i, i]) > 0
    return swamps


@inlined
def _step(method: Method, g: Gaussian, dt: float, periods: int) -> None:
    dynamics, F, Q = method.dynamics, method.extended.F, method.extended.Q
    if method.is_linear:
        move_linearly(method.linear, dynamics, g.x, dt, periods)
        F, Q = method.linear.transition.F, method.linear.Q
    elif method.is_unscented:
        move_unscented(method.sigma, method.extended, dynamics, method.image_space, g, dt)
    else:
        move_point(method.extended, dynamics, g.x, dt, True)
    if method.correction.may_factorise and not method.keeps_form and _swamps(len(F), F, g.P, Q):
        factorise(g)
    sandwich(F, g.P, Q, g.P, method.products)
    if g.rank:
        transform_wide(g, F)
    elif len(dynamics.space.bounded):
        fill(method.step, 0.0)
        shorten_to_bounds(dynamics.space, g.x, g.P, method.step)
        add(dynamics.space, g.x, method.step)
    normalise(dynamics.space, g.x)
    if method.tracking:
        multiply(F, method.total_F, method.products)
        copy(method.products, method.total_F)


@kernel
def _one_step(method: Method, g: Gaussian, dt: float) -> None:
    _step(method, g, dt, 1)


@kernel
def _step_robustly(method: Method, g: Gaussian, dt: float) -> None:
    """The estimate and then the nominal course take the same step."""
    robust = method.robust
    inverse_a, t, added = choose_scalings(robust, method.dynamics, dt)
    for each in (g, robust.nominal):
        inflate(robust, method.dynamics, each, inverse_a, t)
        _one_step(method, each, dt)
        add_scaled(each.P, added, robust.MM)


@inlined
def _restart_nominal_course(method: Method, g: Gaussian) -> None:
    """No bound exists while a state is unknown, so `robust` starts its course from the estimate that finds it."""
    copy(g.x, method.robust.nominal.x)
    copy(g.P, method.robust.nominal.P)


@noinline
def _predict_stepwise(method: Method, g: Gaussian, dt: float, periods: int, max_steps: int) -> int:
    steps, dynamics = periods, method.dynamics
    if dynamics.continuous:
        # The slack keeps a gap of exactly k steps from becoming k + 1 through rounding.
        steps = max(1, math.ceil(min(dt / method.max_step, 1e18) - 1e-9))
        dt /= steps
    covered = taken = 0
    start = dynamics.step_start
    while covered < steps and taken < max_steps:
        pieces = pieces_needed(dynamics, g.x, dt) if dynamics.continuous and not method.is_linear else 1
        for piece in range(pieces):
            dynamics.step_start = start + (covered + piece / pieces) * dt
            if method.robust.function and not g.rank:
                _step_robustly(method, g, dt / pieces)
            else:
                _one_step(method, g, dt / pieces)
        covered, taken = covered + 1, taken + pieces
        if not (all_finite(g.x) and g.P[0, 0] < math.inf):
            break
    dynamics.step_start = start
    if covered < steps and taken >= max_steps:
        scale(g.P, (steps / covered) ** 2)
        return max_steps + 1
    return min(taken, max_steps)


@inlined
def predict_one(method: Method, g: Gaussian, dt: float, periods: int, max_steps: int) -> int:
    """Predict over `periods` spans of `dt` seconds. Continuous dynamics take one span.

    Returns the steps taken, or more than `max_steps` if those did not cover the gap: the state is then
    left where it got to, and its uncertainty grows in proportion to the gap.
    """
    if method.stepwise:
        return _predict_stepwise(method, g, dt, periods, max_steps)
    _step(method, g, dt, periods)
    return 1


@inlined
def update_one(
    method: Method, g: Gaussian, sensor: Sensor, z: Vector, given_R: Matrix, steady_gains: Matrix
) -> None:
    """Apply a reading. Whatever the gain, its NIS and likelihood in `correction` are those of the optimal one."""
    dynamics, fixed, had_unknown = method.dynamics, method.fixed_gain, g.rank
    innovate(sensor, dynamics, method.sigma, g, z, given_R)
    if sensor.loss:
        weigh_down(sensor, g)
    if len(dynamics.noise_scales):
        standardise(method.adaptive, g, sensor)
    is_fixed = fixed.rule != OPTIMAL and apply_fixed_gain(fixed, dynamics.space, g, sensor, steady_gains)
    correct(method.correction, dynamics.space, g, sensor)
    if is_fixed:
        assign(fixed.result, g)
    if had_unknown:
        _restart_nominal_course(method, g)
