"""A weighted sum of Gaussians, and the one Gaussian that stands for it:

x = sum of w x        P = sum of w (P + d d'), with d each member's difference from that x
"""

import math

import numpy as np

from kfstream.estimators.gaussian import Gaussian, assign, gaussian_at
from kfstream.estimators.state_space import StateSpace, add, subtract
from kfstream.native.jit import inlined, kernel
from kfstream.native.linalg import add_outer, add_scaled, fill
from kfstream.native.structs import Ints, Struct, Vector


class Mixture(Struct):
    count: int  # zero while one Gaussian will do
    members: Ints  # addresses, the likeliest first
    kept: Ints  # the same before an update
    # Scratch.
    weights: Vector
    nis: Vector
    difference: Vector
    direction: Vector

    def __init__(self, most: int, n: int) -> None:
        super().__init__()
        self._gaussians = [Gaussian(n) for _ in range(2 * most)]
        self.members, self.kept = np.array([each.address for each in self._gaussians], np.int64).reshape(
            2, most
        )
        (self.weights, self.nis), (self.difference, self.direction) = np.zeros((2, most)), np.zeros((2, n))


@inlined
def member(mixture: Mixture, index: int) -> Gaussian:
    return gaussian_at(mixture.members[index])


@kernel
def mix(mixture: Mixture, space: StateSpace, base: int, about_mean: bool, g: Gaussian) -> None:
    """Set g from the members and `weights`. Without `about_mean` it keeps the mean of the member `base`."""
    d = mixture.difference
    assign(member(mixture, base), g)
    if about_mean:
        fill(mixture.direction, 0.0)
        for index in range(mixture.count):
            subtract(space, member(mixture, index).x, g.x, d)
            add_scaled(mixture.direction, mixture.weights[index], d)
        add(space, g.x, mixture.direction)
    fill(g.P, 0.0)
    for index in range(mixture.count):
        subtract(space, member(mixture, index).x, g.x, d)
        add_scaled(g.P, mixture.weights[index], member(mixture, index).P)
        add_outer(g.P, mixture.weights[index], d)


@kernel
def normalise_weights(mixture: Mixture) -> float:
    """Returns the log of what their sum was."""
    largest, total = -math.inf, 0.0
    for index in range(mixture.count):
        largest = max(largest, member(mixture, index).log_weight)
    for index in range(mixture.count):
        total += math.exp(member(mixture, index).log_weight - largest)
    for index in range(mixture.count):
        member(mixture, index).log_weight -= largest + math.log(total)
    return largest + math.log(total)


@kernel
def drop(mixture: Mixture, index: int) -> None:
    mixture.count -= 1
    assign(member(mixture, mixture.count), member(mixture, index))
