"""The Rauch-Tung-Striebel smoother's step back over one prediction.

From the earlier estimate (x, P), its prediction (x-, P-) through F, and the smoothed one after it (xs, Ps):

    G = P F' / P-        xs <- x + G (xs - x-)        Ps <- P + G (Ps - P-) G'

Where P has wide rows, that difference would be rounded away. The later state is then taken as a reading of
the earlier one, with slope F and noise Q. G is its gain and C the covariance that it leaves: Ps <- C + G Ps G'.

Rauch, Tung and Striebel, "Maximum likelihood estimates of linear dynamic systems", AIAA Journal 3, 1965.
"""

import math

import numpy as np

from kfstream.estimators.angle_search import mirror, split_if_lost
from kfstream.estimators.bank import give_to_all_modes
from kfstream.estimators.correction import condition, make_independent
from kfstream.estimators.estimator import Estimator
from kfstream.estimators.gaussian import (
    Gaussian,
    absorb,
    append_wide,
    assign,
    dot_or_zero,
    subtract_or_zero,
    transform_wide,
)
from kfstream.estimators.mixture import member
from kfstream.estimators.state_space import add, subtract
from kfstream.native.arrays import copy
from kfstream.native.jit import kernel, noinline
from kfstream.native.linalg import add_scaled, cholesky, fill, sandwich, set_identity, solve, transform
from kfstream.native.structs import Matrix, Struct, Vector


class Smoother(Struct):
    smoothed: Gaussian
    earlier: Gaussian
    G: Matrix
    # Scratch.
    root: Matrix  # of P-
    mixing: Matrix  # what makes the rows of F independent
    change: Vector
    step: Vector

    def __init__(self, n: int) -> None:
        super().__init__()
        self.smoothed, self.earlier = Gaussian(n), Gaussian(n)
        self.G, self.root, self.mixing = np.zeros((3, n, n))
        self.change, self.step = np.zeros((2, n))


@kernel
def _distance(smoother: Smoother, est: Estimator, g: Gaussian) -> float:
    """How badly a hypothesis fits the smoothed angle and length: minus twice a log-likelihood."""
    later, search, total = smoother.smoothed, est.bank.search, -2 * g.log_weight
    subtract(est.method.dynamics.space, later.x, g.x, smoother.change)
    for state in (search.angle, search.length):
        if state >= 0:
            total += smoother.change[state] ** 2 / (g.P[state, state] + later.P[state, state] + 1e-300)
    return total


@noinline
def choose_hypothesis(smoother: Smoother, est: Estimator, sign_is_known: bool) -> None:
    """Make the estimate the one Gaussian of a bank that leads to the smoothed belief."""
    search, mixture, space, least = est.bank.search, est.bank.mixture, est.method.dynamics.space, math.inf
    split_if_lost(search, mixture, space, est.estimate)
    assign(est.estimate, smoother.earlier)
    for index in range(max(mixture.count, 1)):
        assign(member(mixture, index) if mixture.count else est.estimate, est.kept)
        for mirrored in range(2 if search.length >= 0 and not sign_is_known else 1):
            if mirrored:
                mirror(search, space, est.kept)
            distance = _distance(smoother, est, est.kept)
            if distance < least:
                least = distance
                assign(est.kept, smoother.earlier)
    assign(smoother.earlier, est.estimate)
    mixture.count = 0


@noinline
def choose_mode(smoother: Smoother, est: Estimator) -> None:
    """Leave in the bank only the mode that is the likeliest at the end."""
    mixture = est.bank.mixture
    if not mixture.count:
        give_to_all_modes(est.bank, est.estimate)
    for index in range(mixture.count):
        if member(mixture, index).mode == smoother.smoothed.mode:
            assign(member(mixture, index), est.estimate)
    est.estimate.log_weight, est.estimate.mode, mixture.count = 0.0, smoother.smoothed.mode, 1
    assign(est.estimate, member(mixture, 0))


@kernel
def _gain_as_reading(smoother: Smoother, est: Estimator) -> None:
    """Set G, and leave C in `earlier`. All of its covariance must be in W, so that the prediction's P is Q."""
    work, G, mixing, row = est.method.correction, smoother.G, smoother.mixing, smoother.change
    H, R, n = est.method.total_F, est.estimate.P, len(smoother.G)
    fill(G, 0.0)
    set_identity(mixing)
    for i in range(n):
        for later in range(i + 1, n):
            add_scaled(mixing[later], -make_independent(row, H, R, i, later, n), mixing[i])
        if condition(smoother.earlier, H[i], max(R[i, i], 0.0), work.gain, work.Ph, work.rest, True) != 0:
            for j in range(n):  # G += k (mixing - h G)
                for k in range(n):
                    smoother.step[k] = G[k, j]
                row[j] = dot_or_zero(H[i], smoother.step)
            subtract_or_zero(row, 1.0, mixing[i])
            for j in range(n):
                subtract_or_zero(G[j], work.gain[j], row)


@kernel
def smooth_back(smoother: Smoother, est: Estimator, is_wide: bool) -> None:
    """Carry `smoothed` back to `earlier`, whose prediction through `total_F` is the estimate."""
    smoothed, earlier, predicted, G = smoother.smoothed, smoother.earlier, est.estimate, smoother.G
    space = est.method.dynamics.space
    if is_wide:
        _gain_as_reading(smoother, est)
    else:
        cholesky(predicted.P, smoother.root)
        for i in range(len(G)):
            transform(est.method.total_F, earlier.P[i], G[i])
            solve(smoother.root, G[i])
        add_scaled(smoothed.P, -1.0, predicted.P)
    subtract(space, smoothed.x, predicted.x, smoother.change)
    transform(G, smoother.change, smoother.step)
    copy(earlier.x, smoothed.x)
    add(space, smoothed.x, smoother.step)
    sandwich(G, smoothed.P, earlier.P, smoothed.P, est.method.products)
    if smoothed.rank or earlier.rank:
        transform_wide(smoothed, G)
        append_wide(smoothed, earlier.W[: earlier.rank])
        absorb(smoothed)
