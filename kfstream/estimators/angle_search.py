"""Hypotheses about an angle that is not known, such as a vehicle's heading.

A filter that is linearised at a wrong angle may never find the right one. So while the angle is uncertain
the belief is a sum of Gaussians around the circle. Alike ones are merged, until one is left.
"""

import math

from kfstream.estimators.gaussian import UNKNOWN_ABOVE, Gaussian, absorb, absorb_row, assign, reflect
from kfstream.estimators.mixture import Mixture, drop, member, normalise_weights
from kfstream.estimators.state_space import StateSpace, add, subtract
from kfstream.estimators.symmetry import HYPOTHESES, Search
from kfstream.native.arrays import copy
from kfstream.native.jit import kernel, noinline
from kfstream.native.linalg import add_outer, add_scaled, fill, scale
from kfstream.native.structs import Struct

# Standard deviations of the angle, in turns: the most that one Gaussian may have; that of each new hypothesis;
# the least that says nothing; and that of an angle which could be anything.
_LOST, _NEW, _UNKNOWN, _UNIFORM = 1 / 8, 0.6 / HYPOTHESES, 1 / 4, 12**-0.5
_ALIKE = 0.5  # standard deviations


class AngleSearch(Struct):
    angle: int  # which state, or -1
    period: float
    length: int  # see `symmetry`
    hypotheses: int

    def __init__(self, search: Search) -> None:
        super().__init__()
        self.angle, self.period, self.length, self.hypotheses = (
            search.angle,
            search.period,
            search.length,
            search.hypotheses,
        )


@kernel
def mirror(search: AngleSearch, space: StateSpace, g: Gaussian) -> None:
    """The same motion, said the other way: half a turn on, with the opposite length."""
    reflect(g, search.length)
    fill(g.row, 0.0)
    g.row[search.angle] = search.period / 2
    add(space, g.x, g.row)


@kernel
def _angle_variance(search: AngleSearch, g: Gaussian) -> float:
    """In turns squared."""
    variance = g.P[search.angle, search.angle]
    for j in range(g.rank):
        variance += g.W[j, search.angle] ** 2
    return variance / search.period**2  # type: ignore[no-any-return]


@noinline
def split_if_lost(search: AngleSearch, mixture: Mixture, space: StateSpace, g: Gaussian) -> None:
    """Spread hypotheses around the circle, if even the likeliest one is too unsure of its angle."""
    a, P, period, c = search.angle, g.P, search.period, mixture.direction
    if not _angle_variance(search, member(mixture, 0) if mixture.count else g) > _LOST**2:
        return
    is_unknown = _angle_variance(search, g) > _UNKNOWN**2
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
    mixture.count = search.hypotheses
    for index in range(mixture.count):
        each = member(mixture, index)
        d = (index if 2 * index <= mixture.count else index - mixture.count) * period / mixture.count
        assign(g, each)
        copy(P[a], c)
        scale(c, 1 / P[a, a])
        add_outer(each.P, -between, c)
        scale(c, d)
        add(space, each.x, c)
        each.log_weight = 0.0 if is_unknown else -d * d / between / 2
    if mixture.count:
        normalise_weights(mixture)


@kernel
def _merge_if_alike(mixture: Mixture, space: StateSpace, a: Gaussian, b: Gaussian) -> bool:
    """Give `a` the weight, the mean and the covariance of both."""
    d = mixture.difference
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
def tidy(search: AngleSearch, mixture: Mixture, space: StateSpace, g: Gaussian, sign_is_known: bool) -> None:
    """After an update: take the positive length, and merge the hypotheses that are then alike."""
    length, sign_is_free = search.length, search.length >= 0 and not sign_is_known
    # For one Gaussian, a length that is only near zero must not make the angle jump to and fro.
    if (
        sign_is_free
        and not mixture.count
        and not g.rank
        and g.x[length] < -2 * math.sqrt(g.P[length, length])
    ):
        mirror(search, space, g)
    for index in range(mixture.count if sign_is_free else 0):
        if member(mixture, index).x[length] < 0:
            mirror(search, space, member(mixture, index))
    for index in range(mixture.count - 1, 0, -1):
        for other in range(index):
            if _merge_if_alike(mixture, space, member(mixture, other), member(mixture, index)):
                drop(mixture, index)
                break
