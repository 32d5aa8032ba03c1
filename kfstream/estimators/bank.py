"""A bank of hypotheses about an angle that is not known, such as a vehicle's heading.

A filter that is linearised at a wrong angle may never find the right one. So while the angle is uncertain
the belief is a weighted sum of Gaussians around the circle (Alspach and Sorenson, "Nonlinear Bayesian
estimation using Gaussian sum approximations", IEEE Transactions on Automatic Control 17, 1972).
Each is filtered by itself, and a reading multiplies its weight w by the reading's likelihood under it.
Unlikely ones are dropped and alike ones merged, until one is left and the bank costs nothing.

The estimate is the mean of the likeliest, with the covariance about it: sum of w (P + d d'), for differences d.
"""

import math

import numpy as np

from kfstream.estimators.gaussian import (
    UNKNOWN_ABOVE,
    Gaussian,
    absorb,
    absorb_row,
    assign,
    gaussian_at,
    reflect,
)
from kfstream.estimators.sensor import Sensor
from kfstream.estimators.single import Method, predict_one, update_one
from kfstream.estimators.state_space import StateSpace, add, subtract
from kfstream.estimators.symmetry import HYPOTHESES, Search
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import add_outer, add_scaled, fill, scale
from kfstream.native.structs import Ints, Matrix, Struct, Vector

# Standard deviations of the angle, in turns: the most that one Gaussian may have; that of each new hypothesis;
# the least that says nothing; and that of an angle which could be anything.
_LOST, _NEW, _UNKNOWN, _UNIFORM = 1 / 8, 0.6 / HYPOTHESES, 1 / 4, 12**-0.5
_DROPPED_BELOW = math.log(1e-8)
_ALIKE = 0.5  # standard deviations
_NEW_LEADER = 1e-6  # in log weight, so that rounding does not choose among equals


class Bank(Struct):
    angle: int  # which state, or -1
    period: float
    length: int  # see `symmetry`
    count: int  # zero while one Gaussian will do
    members: Ints  # addresses, the likeliest first
    kept: Ints  # the same before an update
    nis: Vector  # of each in the last update
    difference: Vector  # scratch
    direction: Vector  # scratch

    def __init__(self, search: Search, n: int) -> None:
        super().__init__()
        self.angle, self.period, self.length = search.angle, search.period, search.length
        self._gaussians = [Gaussian(n) for _ in range(2 * search.hypotheses)]
        addresses = np.array([each.address for each in self._gaussians], np.int64)
        self.members, self.kept = addresses.reshape(2, search.hypotheses)
        self.nis, self.difference, self.direction = np.zeros(search.hypotheses), np.zeros(n), np.zeros(n)


@inlined
def member(bank: Bank, index: int) -> Gaussian:
    return gaussian_at(bank.members[index])


@kernel
def turn(bank: Bank, space: StateSpace, g: Gaussian, angle: float) -> None:
    fill(bank.difference, 0.0)
    bank.difference[bank.angle] = angle
    add(space, g.x, bank.difference)


@kernel
def mirror(bank: Bank, space: StateSpace, g: Gaussian) -> None:
    """The same motion, said the other way: half a turn on, with the opposite length."""
    reflect(g, bank.length)
    turn(bank, space, g, bank.period / 2)


@noinline
def summarise(bank: Bank, space: StateSpace, g: Gaussian) -> None:
    assign(member(bank, 0), g)
    fill(g.P, 0.0)
    for index in range(bank.count):
        each = member(bank, index)
        weight = math.exp(each.log_weight)
        subtract(space, each.x, g.x, bank.difference)
        add_scaled(g.P, weight, each.P)
        add_outer(g.P, weight, bank.difference)


@kernel
def _normalise_weights(bank: Bank) -> float:
    """Returns the log of what their sum was."""
    largest, total = -math.inf, 0.0
    for index in range(bank.count):
        largest = max(largest, member(bank, index).log_weight)
    for index in range(bank.count):
        total += math.exp(member(bank, index).log_weight - largest)
    for index in range(bank.count):
        member(bank, index).log_weight -= largest + math.log(total)
    return largest + math.log(total)


@kernel
def _angle_variance(bank: Bank, g: Gaussian) -> float:
    """In turns squared."""
    variance = g.P[bank.angle, bank.angle]
    for j in range(g.rank):
        variance += g.W[j, bank.angle] ** 2
    return variance / bank.period**2  # type: ignore[no-any-return]


@noinline
def split_if_lost(bank: Bank, space: StateSpace, g: Gaussian) -> None:
    """Spread hypotheses around the circle, if even the likeliest one is too unsure of its angle."""
    a, P, period = bank.angle, g.P, bank.period
    if not _angle_variance(bank, member(bank, 0) if bank.count else g) > _LOST**2:
        return
    is_unknown = _angle_variance(bank, g) > _UNKNOWN**2
    for j in range(g.rank - 1, -1, -1):
        if g.W[j, a] ** 2 > UNKNOWN_ABOVE:
            g.W[j, a] = 0.0
        elif g.W[j, a] != 0:
            absorb_row(g, j)
    absorb(g)
    if is_unknown:  # with the number of whole turns unknown, the angle says nothing of the other states
        for i in range(len(P)):
            P[a, i] = P[i, a] = 0.0
        P[a, a] = (_UNIFORM * period) ** 2
    # Each hypothesis is g, given a reading of the angle: x + c d and P - c c' between, for c = P e / e'P e.
    between = P[a, a] - (_NEW * period) ** 2
    bank.count = len(bank.members)
    for index in range(bank.count):
        each = member(bank, index)
        d = (index if 2 * index <= bank.count else index - bank.count) * period / bank.count
        assign(g, each)
        copy(P[a], bank.direction)
        scale(bank.direction, 1 / P[a, a])
        add_outer(each.P, -between, bank.direction)
        scale(bank.direction, d)
        add(space, each.x, bank.direction)
        each.log_weight = 0.0 if is_unknown else -d * d / between / 2
    if bank.count:
        _normalise_weights(bank)


@noinline
def predict_all(bank: Bank, method: Method, g: Gaussian, dt: float, periods: int, max_steps: int) -> int:
    """As `predict_one`. The members share the steps."""
    share, most = max_steps // bank.count, 0
    for index in range(bank.count):
        most = max(most, predict_one(method, member(bank, index), dt, periods, share))
    summarise(bank, method.dynamics.space, g)
    return max_steps + 1 if most > share else most * bank.count


@noinline
def update_all(
    bank: Bank, method: Method, sensor: Sensor, z: Vector, given_R: Matrix, steady_gains: Matrix
) -> None:
    """As `update_one`, with the NIS of the member that is then the likeliest. `settle` or `undo_all` must follow."""
    correction, best = method.correction, 0
    for index in range(bank.count - 1, -1, -1):  # the sensor is left with the first one's innovation
        each = member(bank, index)
        assign(each, gaussian_at(bank.kept[index]))
        update_one(method, each, sensor, z, given_R, steady_gains)
        bank.nis[index] = correction.nis
        each.log_weight += correction.log_likelihood if correction.nis < math.inf else -math.inf
    for index in range(bank.count):
        if member(bank, index).log_weight > member(bank, best).log_weight:
            best = index
    correction.nis, correction.log_likelihood = bank.nis[best], _normalise_weights(bank)


@noinline
def undo_all(bank: Bank) -> None:
    for index in range(bank.count):
        assign(gaussian_at(bank.kept[index]), member(bank, index))


@kernel
def _drop(bank: Bank, index: int) -> None:
    bank.count -= 1
    assign(member(bank, bank.count), member(bank, index))


@kernel
def _merge_if_alike(bank: Bank, space: StateSpace, a: Gaussian, b: Gaussian) -> bool:
    """Give `a` the weight, the mean and the covariance of both."""
    d = bank.difference
    subtract(space, b.x, a.x, d)
    for i in range(len(d)):
        if not d[i] ** 2 <= _ALIKE**2 * min(a.P[i, i], b.P[i, i]):
            return False
    weight_a, weight_b = math.exp(a.log_weight), math.exp(b.log_weight)
    share = weight_b / (weight_a + weight_b)
    scale(a.P, 1 - share)
    add_scaled(a.P, share, b.P)
    add_outer(a.P, share * (1 - share), d)
    scale(d, share)
    add(space, a.x, d)
    a.log_weight = math.log(weight_a + weight_b)
    return True


@noinline
def settle(bank: Bank, space: StateSpace, g: Gaussian, sign_is_free: bool) -> None:
    """After an update: drop, merge and sort the members, and set the estimate."""
    if not bank.count:
        # A length that is only near zero must not make the angle jump to and fro.
        if sign_is_free and g.x[bank.length] < -2 * math.sqrt(g.P[bank.length, bank.length]) and not g.rank:
            mirror(bank, space, g)
        return
    for index in range(bank.count - 1, -1, -1):
        if not member(bank, index).log_weight > _DROPPED_BELOW:
            _drop(bank, index)
        elif sign_is_free and member(bank, index).x[bank.length] < 0:
            mirror(bank, space, member(bank, index))
    for index in range(bank.count - 1, 0, -1):
        for other in range(index):
            if _merge_if_alike(bank, space, member(bank, other), member(bank, index)):
                _drop(bank, index)
                break
    for index in range(1, bank.count):
        if member(bank, index).log_weight > member(bank, 0).log_weight + _NEW_LEADER:
            assign(member(bank, 0), g)
            assign(member(bank, index), member(bank, 0))
            assign(g, member(bank, index))
    _normalise_weights(bank)
    summarise(bank, space, g)
    if bank.count == 1:
        bank.count = 0
