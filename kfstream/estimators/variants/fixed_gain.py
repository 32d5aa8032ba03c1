"""Updates whose gain K does not come from P. P follows the error that the gain leaves:

    x <- x + K y        P <- (I - K H) P (I - K H)' + K R K'

`steady` takes K from `design`. `lms` takes K = mu H', divided by epsilon + |H|^2 if it is normalised
(Widrow and Hoff, "Adaptive switching circuits", IRE WESCON Convention Record, 1960).
"""

import numpy as np

from kfstream.estimators.gaussian import Gaussian, assign, wide_variance
from kfstream.estimators.sensor import Sensor
from kfstream.estimators.state_space import StateSpace, add
from kfstream.model.compiled import CompiledModel
from kfstream.native.arrays import copy
from kfstream.native.jit import noinline
from kfstream.native.linalg import add_scaled, dot, fill, sandwich, set_identity
from kfstream.native.structs import Matrix, Struct, Vector

OPTIMAL, STEADY, LMS, NORMALISED_LMS = range(4)


class FixedGain(Struct):
    rule: int
    mu: float
    epsilon: float
    result: Gaussian
    # Scratch.
    K: Matrix  # transposed: a row for each channel present
    step: Vector  # K y
    rest: Matrix  # I - K H
    noise: Matrix  # K R K'
    products: Matrix

    def __init__(self, model: CompiledModel) -> None:
        super().__init__()
        lms = model.spec.lms
        self.rule = {"steady": STEADY, "lms": NORMALISED_LMS if lms.normalized else LMS}.get(
            model.kind, OPTIMAL
        )
        self.mu, self.epsilon, n = lms.mu, lms.epsilon, model.size * (self.rule != OPTIMAL)
        self.result, self.step, self.products = Gaussian(n), np.zeros(n), np.zeros((2 * n, n))
        self.K = np.zeros((max(map(len, model.channels.values())), n))
        self.rest, self.noise = np.zeros((2, n, n))


@noinline
def apply_fixed_gain(
    fixed: FixedGain, space: StateSpace, g: Gaussian, sensor: Sensor, steady_gains: Matrix
) -> bool:
    """Set `result` from what `innovate` prepared. False if it reads an unknown state: no fixed gain would find that."""
    K, H, R, count = fixed.K, sensor.H, sensor.R, sensor.count
    mu, power = fixed.mu, fixed.epsilon
    for row in range(count):
        if wide_variance(g, H[row]):
            return False
        power += dot(H[row], H[row])
    if fixed.rule == NORMALISED_LMS:
        mu = mu / power if power > 0 else 0.0
    for row in range(count):
        if fixed.rule == STEADY:
            copy(steady_gains[sensor.first_channel + sensor.present[row]], K[row])
        else:
            fill(K[row], 0.0)
            add_scaled(K[row], mu, H[row])

    rest, noise = fixed.rest, fixed.noise
    set_identity(rest)
    fill(noise, 0.0)
    fill(fixed.step, 0.0)
    for row in range(count):
        add_scaled(fixed.step, sensor.innovation[row], K[row])
        for i in range(len(rest)):
            add_scaled(rest[i], -K[row, i], H[row])
            for other in range(count):
                add_scaled(noise[i], K[row, i] * R[row, other], K[other])
    assign(g, fixed.result)
    sandwich(rest, g.P, noise, fixed.result.P, fixed.products)
    add(space, fixed.result.x, fixed.step)
    return True
