"""The extended Kalman filter's prediction: x follows the dynamics, and P their Jacobian J along the way.

Discrete dynamics give F = J and Q at once. Continuous ones take a classical Runge-Kutta step of length h in

    x' = f(x)        F' = J(x) F, from F = I

Noise of density W enters all along the step. With G the transition from its middle to its end, Simpson's rule
gives Q = h/6 (F W F' + 4 G W G' + W). Each term is a covariance, so the sum is one.

Jazwinski, "Stochastic Processes and Filtering Theory", 1970.
"""

import math

import numpy as np

from kfstream.estimators.calling import JACOBIAN, NOISE, VALUE, call_model
from kfstream.estimators.dynamics import Dynamics, check_noise, evaluate, pass_time, scale_noise
from kfstream.estimators.state_space import clamp
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel
from kfstream.native.linalg import add_scaled, fill, multiply, sandwich, set_identity
from kfstream.native.structs import Matrix, Struct, Vector

_MOST_PIECES = 1000.0


class Extended(Struct):
    # Of the last step.
    F: Matrix
    Q: Matrix
    # Scratch for Runge-Kutta.
    start: Vector
    stage: Vector
    stage_F: Matrix
    rate_of_F: Matrix
    first_J: Matrix
    G: Matrix
    W: Matrix
    products: Matrix

    def __init__(self, n: int) -> None:
        super().__init__()
        self.start, self.stage = np.zeros((2, n))
        self.F, self.Q, self.stage_F, self.rate_of_F, self.first_J, self.G, self.W = np.zeros((7, n, n))
        self.products = np.zeros((2 * n, n))


@kernel
def _integrate(ekf: Extended, dynamics: Dynamics, x: Vector, h: float, with_covariance: bool) -> None:
    F, start, stage, stage_F, rate_of_F = ekf.F, ekf.start, ekf.stage, ekf.stage_F, ekf.rate_of_F
    copy(x, start)
    copy(x, stage)
    for index in range(4):
        weight = h / 6 if index == 0 or index == 3 else h / 3
        reach = h if index == 2 else h / 2  # of the next stage
        clamp(dynamics.space, stage)
        pass_time(dynamics, (index + 1) // 2 * h / 2)
        evaluate(dynamics, stage, h, VALUE if not with_covariance else NOISE if index == 2 else JACOBIAN)
        for i in range(len(x)):
            x[i] += weight * dynamics.f[i]
            stage[i] = start[i] + reach * dynamics.f[i]
        if with_covariance:
            if index == 0:
                set_identity(F)
                copy(dynamics.J, ekf.first_J)
                copy(dynamics.J, rate_of_F)
            else:
                multiply(dynamics.J, stage_F, rate_of_F)
            add_scaled(F, weight, rate_of_F)
            set_identity(stage_F)
            add_scaled(stage_F, reach, rate_of_F)
    if with_covariance:
        _integrate_noise(ekf, dynamics, h)


@inlined
def _integrate_noise(ekf: Extended, dynamics: Dynamics, h: float) -> None:
    F, G, W, Q, products = ekf.F, ekf.G, ekf.W, ekf.Q, ekf.products
    # Hermite interpolation: G = (F + I) / 2 + h/8 (J at the end - F J at the start).
    multiply(F, ekf.first_J, products)
    for i in range(len(F)):
        for j in range(len(F)):
            G[i, j] = (F[i, j] + (i == j)) / 2 + h / 8 * (dynamics.J[i, j] - products[i, j])
    fill(W, 0.0)
    add_scaled(W, h / 6, dynamics.Q)
    sandwich(F, W, W, Q, products)
    add_scaled(W, 3.0, W)
    sandwich(G, W, Q, Q, products)


@kernel
def move_point(ekf: Extended, dynamics: Dynamics, x: Vector, dt: float, with_covariance: bool) -> None:
    """Take x one step on, and set F and Q if asked."""
    if dynamics.continuous:
        _integrate(ekf, dynamics, x, dt, with_covariance)
    else:
        pass_time(dynamics, dt)
        parts = NOISE if with_covariance else VALUE
        call_model(dynamics.function, x, dynamics.u, dynamics.params, dt, parts, dynamics.f, ekf.F, ekf.Q)
        copy(dynamics.f, x)
    if with_covariance:
        check_noise(dynamics, ekf.Q)
        scale_noise(dynamics, ekf.Q)


@kernel
def pieces_needed(dynamics: Dynamics, x: Vector, h: float) -> int:
    """How many parts a step needs, so that none is longer than the fastest time constant here.

    A longer Runge-Kutta step would grow what should decay. The sum stands for the largest eigenvalue
    squared, and unlike a norm it does not depend on the states' units.
    """
    evaluate(dynamics, x, h, JACOBIAN)
    J, squared = dynamics.J, 0.0
    for i in range(len(J)):
        for j in range(len(J)):
            squared += abs(J[i, j] * J[j, i])
    needed = h * math.sqrt(squared)
    return math.ceil(min(needed, _MOST_PIECES)) if needed > 1 else 1
