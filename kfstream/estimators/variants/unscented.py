"""The unscented transform, as the straight line that fits a function best over the sigma points.

With L the root of P, g the spread, and a function's values at the mean and at each pair of points:

    d = (plus - minus) / 2g        e = (plus + minus) / 2 - middle        shift = sum e / g^2

the usual weighted sums come to: mean = middle + shift, cross-covariance = L D', and covariance =
D D' + sum e e' / g^2 + (beta - alpha^2) shift shift'. So the UKF is the linear filter with the slope
D / L and the last two terms as extra noise. In this form nothing large is subtracted, and the one Joseph
update and the one smoother serve it too.

Julier, "The scaled unscented transformation", American Control Conference, 2002.
"""

import math
from dataclasses import replace

import numpy as np

from kfstream.estimators.dynamics import Dynamics
from kfstream.estimators.gaussian import Gaussian, sum_known_parts
from kfstream.estimators.state_space import StateSpace, displace, subtract
from kfstream.estimators.variants.extended import Extended, move_point
from kfstream.model.compiled import CompiledModel, Space
from kfstream.model.equations import Function
from kfstream.native.arrays import copy
from kfstream.native.jit import noinline
from kfstream.native.linalg import cholesky
from kfstream.native.structs import Matrix, Struct, Vector

# Points that are closer together than this share of their size differ mostly by rounding.
_LEAST_SPREAD = 1e-10


class SigmaPoints(Struct):
    spread: float  # g
    centre_weight: float  # beta - alpha^2
    root: Matrix  # L
    direction: Vector  # scratch: one of L's
    points: Matrix  # the mean plus, then minus, g times each column
    images: Matrix  # what a function gives for each
    shift: Vector

    def __init__(self, model: CompiledModel) -> None:
        super().__init__()
        spec, n = model.spec.ukf, model.size * (model.kind == "ukf")
        width = max(n, *map(len, model.channels.values()))
        self.spread = spec.alpha * max(n + spec.kappa, 0) ** 0.5
        self.centre_weight = spec.beta - spec.alpha**2
        self.root, self.direction, self.points = np.zeros((n, n)), np.zeros(n), np.zeros((2 * n, n))
        self.images, self.shift = np.zeros((2 * n, width)), np.zeros(width)


def space_of_images(model: CompiledModel, function: Function, space: Space, jumps: bool = True) -> StateSpace:
    """Only an angle from atan2 can jump by a turn between two sigma points. Any other may truly be that far."""
    graph, periods, unbounded = (
        model.equations.graph,
        space.periods.copy(),
        np.full(len(space.periods), math.inf),
    )
    for index in np.flatnonzero(periods):
        names = {graph.operations[node].name for node in graph.reachable([function.value[index]])}
        periods[index] *= jumps and "atan2" in names
    return StateSpace(replace(space, periods=periods, lower=-unbounded, upper=unbounded))


@noinline
def draw(sigma: SigmaPoints, space: StateSpace, g: Gaussian) -> None:
    n, root = len(g.P), sigma.root
    sum_known_parts(g, g.root)
    cholesky(g.root, root)
    for j in range(n):
        is_resolved = root[j, j] > _LEAST_SPREAD * abs(g.x[j])
        for i in range(n):
            sigma.direction[i] = root[i, j] = root[i, j] * is_resolved
        displace(space, g.x, sigma.spread, sigma.direction, sigma.points[j])
        displace(space, g.x, -sigma.spread, sigma.direction, sigma.points[n + j])


@noinline
def fit(sigma: SigmaPoints, space: StateSpace, value: Vector, slope: Matrix, noise: Matrix) -> None:
    """From the images, and `value` and `slope` at the mean: make `value` the mean, fit the slope, add to the noise.

    Where P has no spread, the slope stays that at the mean.
    """
    n, m, root, images, shift = len(sigma.root), len(slope), sigma.root, sigma.images, sigma.shift
    for point in range(2 * n):
        subtract(space, images[point], value, images[point, :m])
    for i in range(m):
        shift[i] = 0.0
        for j in range(n - 1, -1, -1):
            d = (images[j, i] - images[n + j, i]) / (2 * sigma.spread)
            for k in range(j + 1, n):
                d -= slope[i, k] * root[k, j]
            if root[j, j] > 0:
                slope[i, j] = d / root[j, j]
            elif not math.isfinite(slope[i, j]):
                slope[i, j] = 0.0
            images[j, i] = (images[j, i] + images[n + j, i]) / (2 * sigma.spread)  # e / g
            shift[i] += images[j, i] / sigma.spread
    displace(space, value, 1.0, shift[:m], value)
    for i in range(m):
        for k in range(m):
            extra = sigma.centre_weight * (shift[i] * shift[k])
            for j in range(n):
                extra += images[j, i] * images[j, k]
            noise[i, k] += extra


@noinline
def move_unscented(
    sigma: SigmaPoints, ekf: Extended, dynamics: Dynamics, image_space: StateSpace, g: Gaussian, dt: float
) -> None:
    """Take the mean one step on, and leave the fitted slope and the noise as the F and Q of `ekf`."""
    draw(sigma, dynamics.space, g)
    for point in range(len(sigma.points)):
        move_point(ekf, dynamics, sigma.points[point], dt, False)
        copy(sigma.points[point], sigma.images[point, : len(g.x)])
    move_point(ekf, dynamics, g.x, dt, True)
    fit(sigma, image_space, g.x, ekf.F, ekf.Q)
