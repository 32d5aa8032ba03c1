"""The model's dynamics, as every kind of filter calls them: x' = f(x, u) + noise, or x <- f(x, u) + noise."""

import math
from itertools import chain

import numpy as np

from kfstream.estimators.calling import call_model
from kfstream.estimators.state_space import StateSpace
from kfstream.model.compiled import CompiledModel
from kfstream.native.jit import inlined
from kfstream.native.linalg import is_indefinite, scale
from kfstream.native.structs import Matrix, Struct, Vector


class Dynamics(Struct):
    function: int
    continuous: int
    noise_varies: int  # so a state, an input or a measurement's params could make it no covariance
    time_slot: int  # where `t` is among the inputs, or -1
    step_start: float  # the time at the start of the present step
    space: StateSpace
    u: Vector  # the inputs, then the delayed ones
    params: Vector  # of this step
    noise_scales: Vector  # with adaptive noise: the factor on Q, then one on each channel's R
    # What `evaluate` sets: the value, its Jacobian, and the noise.
    f: Vector
    J: Matrix
    Q: Matrix
    elimination: Matrix  # scratch

    def __init__(self, model: CompiledModel, u: Vector, noise_scales: Vector) -> None:
        super().__init__()
        equations, n = model.equations, model.size
        self.function, self.continuous = model.dynamics_address, model.spec.dynamics.continuous
        self.noise_varies = bool(equations.graph.uses(chain(*equations.covariances["dynamics.Q"])))
        self.time_slot = len(u) - 1 if model.uses_time else -1
        self.space, self.u, self.noise_scales = StateSpace(model.space), u, noise_scales
        self.params, self.f = np.zeros(len(model.spec.params)), np.zeros(n)
        self.J, self.Q, self.elimination = np.zeros((3, n, n))


@inlined
def evaluate(dynamics: Dynamics, x: Vector, dt: float, parts: int) -> None:
    call_model(
        dynamics.function, x, dynamics.u, dynamics.params, dt, parts, dynamics.f, dynamics.J, dynamics.Q
    )


@inlined
def pass_time(dynamics: Dynamics, seconds: float) -> None:
    if dynamics.time_slot >= 0:
        dynamics.u[dynamics.time_slot] = dynamics.step_start + seconds


@inlined
def check_noise(dynamics: Dynamics, Q: Matrix) -> None:
    """Put NaN in a Q that is no covariance, so that the step is refused."""
    if dynamics.noise_varies and is_indefinite(Q, dynamics.elimination):
        Q[0, 0] = math.nan


@inlined
def scale_noise(dynamics: Dynamics, Q: Matrix) -> None:
    if len(dynamics.noise_scales):
        scale(Q, dynamics.noise_scales[0])
