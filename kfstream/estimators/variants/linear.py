"""The Kalman filter's prediction, for dynamics that are linear, or linearised once about a centre c:

    x <- c + F (x - c) + Gamma d        P <- F P F' + Q

d is f(c), less c if the dynamics are discrete. `discretise` gives F, Gamma and Q, exactly, for any gap.

Kalman, "A new approach to linear filtering and prediction problems", Journal of Basic Engineering 82, 1960.
"""

import math
from itertools import chain

import numpy as np

from kfstream.estimators.calling import NOISE, VALUE
from kfstream.estimators.discretise import Transition, set_dynamics, span_periods, span_seconds
from kfstream.estimators.dynamics import Dynamics, check_noise, evaluate, scale_noise
from kfstream.estimators.state_space import subtract
from kfstream.model.compiled import CompiledModel
from kfstream.native.arrays import copy, local, of_size
from kfstream.native.jit import inlined, sized
from kfstream.native.linalg import add_scaled, dot, equal
from kfstream.native.structs import Matrix, Struct, Vector


class Linear(Struct):
    constant: int  # the Jacobian and the noise never change
    centre: Vector
    transition: Transition
    Q: Matrix  # the transition's own, unless adaptive noise scales it
    offset: Vector  # scratch: x - c

    def __init__(self, model: CompiledModel) -> None:
        super().__init__()
        graph, dynamics, n = model.equations.graph, model.equations.dynamics, model.size
        self.centre, self.offset = np.zeros(n) if model.centre is None else model.centre, np.zeros(n)
        self.constant = graph.uses(chain(*dynamics.jacobian, *dynamics.noise)) <= {"state"}
        at_centre = model.code.evaluate(0, self.centre, model.inputs, model.default_prior.params)[0]
        driven = model.centre is not None or graph.uses(dynamics.value) - {"state"} or at_centre.any()
        self.transition = Transition(n, model.spec.dynamics.continuous, bool(driven))
        self.Q = self.transition.Q if model.spec.adaptive is None else np.zeros((n, n))


@sized
def _move_mean(n: int, linear: Linear, dynamics: Dynamics, mean: Vector) -> None:
    x, offset, d = of_size(n, mean), local(of_size(n, linear.offset)), of_size(n, dynamics.f)
    F, Gamma, centre = of_size(n, linear.transition.F), of_size(n, linear.transition.Gamma), linear.centre
    subtract(dynamics.space, x, centre, offset)
    for i in range(n):
        x[i] = centre[i] + dot(offset, F[i])
    if linear.transition.driven:
        if not dynamics.continuous:
            add_scaled(d, -1.0, centre)
        for i in range(n):
            x[i] += dot(d, Gamma[i])


@inlined
def move_linearly(linear: Linear, dynamics: Dynamics, x: Vector, dt: float, periods: int) -> None:
    """Move x over `dt` seconds, or over `periods` steps, and set the transition's F and our Q."""
    transition = linear.transition
    if not linear.constant or math.isnan(transition.gap):
        evaluate(dynamics, linear.centre, dt, NOISE)
        if not (equal(dynamics.J, transition.A) and equal(dynamics.Q, transition.W)):
            check_noise(dynamics, dynamics.Q)
            set_dynamics(transition, dynamics.J, dynamics.Q)
    elif transition.driven:
        evaluate(dynamics, linear.centre, dt, VALUE)
    if dynamics.continuous:
        if transition.gap != dt:
            span_seconds(transition, dt)
    elif transition.gap != periods:
        span_periods(transition, periods)
    _move_mean(len(x), linear, dynamics, x)
    if len(dynamics.noise_scales):
        copy(transition.Q, linear.Q)
        scale_noise(dynamics, linear.Q)
