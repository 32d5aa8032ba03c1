"""A Gaussian whose covariance is in two parts: P + W'W.

Each row of W is a direction of very large variance. Added to P, it would round the small variances away, so it
is kept apart until readings have made it small. A state that is unknown (`inf` in a prior) is a row of
length UNKNOWN_DEVIATION. The results are then those of the exact diffuse filter (Koopman, "Exact initial
Kalman filtering and smoothing for nonstationary time series models", JASA 92, 1997).

Usually W has no rows, and nothing here runs.
"""

import math

import numpy as np

from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import add_outer, cholesky, dot, fill, scale
from kfstream.native.structs import Matrix, Struct, Vector, finder

UNKNOWN_DEVIATION = 2.0**200
UNKNOWN_ABOVE = 2.0**200  # a variance: half way, in its exponent, between ordinary and unknown
# Two variances this far apart lose half their digits when they are added.
WIDE_RATIO = 1e7
# A sum this far below its terms is zero, but for rounding.
_CANCELLED = 1e-12


class Gaussian(Struct):
    x: Vector
    P: Matrix
    W: Matrix  # with room for twice as many rows as states, until `_compress`
    rank: int  # the rows of W in use
    log_weight: float  # in a bank, as is the next
    mode: int
    row: Vector  # scratch
    root: Matrix  # scratch

    def __init__(self, n: int, x: Vector | None = None, P: Matrix | None = None) -> None:
        """It works in place on `x` and `P`, if they are given."""
        super().__init__()
        self.x, self.P = np.zeros(n) if x is None else x, np.zeros((n, n)) if P is None else P
        self.W, self.row, self.root = np.zeros((2 * n, n)), np.zeros(n), np.zeros((n, n))


gaussian_at = finder(Gaussian)


@inlined
def assign(source: Gaussian, target: Gaussian) -> None:
    copy(source.x, target.x)
    copy(source.P, target.P)
    target.rank, target.log_weight, target.mode = source.rank, source.log_weight, source.mode
    if source.rank:
        copy(source.W, target.W[: source.rank])


@inlined
def _sum(a: float, b: float) -> float:
    return 0.0 if abs(a + b) <= _CANCELLED * abs(a) < math.inf else a + b


@kernel
def dot_or_zero(a: Vector, b: Vector) -> float:
    """Exactly zero where the terms cancel. Rounding error times an unknown would be unknown too."""
    total = size = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
        size += abs(a[i] * b[i])
    return 0.0 if abs(total) <= _CANCELLED * size < math.inf else total


@kernel
def subtract_or_zero(target: Vector, weight: float, source: Vector) -> None:
    """target -= weight source, exactly zero where they cancel."""
    for i in range(len(target)):
        target[i] = _sum(target[i], -weight * source[i])


@noinline
def wide_variance(g: Gaussian, h: Vector) -> float:
    """h W'W h'"""
    total = 0.0
    for j in range(g.rank):
        total += dot_or_zero(h, g.W[j]) ** 2
    return total


@noinline
def transform_wide(g: Gaussian, F: Matrix) -> None:
    """W <- W F'"""
    for j in range(g.rank):
        for i in range(len(F)):
            g.row[i] = dot_or_zero(F[i], g.W[j])
        copy(g.row, g.W[j])


@noinline
def isolate(W: Matrix, h: Vector) -> float:
    """Mix the rows by Givens rotations, which keep W'W, until h sees only the last. Returns h times that row."""
    last = W[len(W) - 1]
    seen = dot_or_zero(h, last)
    for j in range(len(W) - 1):
        row = W[j]
        own = dot_or_zero(h, row)
        if own != 0:
            length = math.hypot(own, seen)
            cos, sin = seen / length, own / length
            for i in range(len(h)):
                row[i], last[i] = _sum(cos * row[i], -sin * last[i]), _sum(sin * row[i], cos * last[i])
            seen = length
    return seen


@kernel
def _compress(g: Gaussian) -> None:
    """Leave no more rows than states, by making W triangular."""
    n = len(g.P)
    if g.rank <= n:
        return
    for i in range(n):
        fill(g.row, 0.0)
        g.row[i] = 1.0
        isolate(g.W[: g.rank - i], g.row)
    for j in range(n):
        copy(g.W[g.rank - n + j], g.W[j])
    g.rank = n


@kernel
def append_wide(g: Gaussian, rows: Matrix) -> None:
    for j in range(len(rows)):
        if dot_or_zero(rows[j], rows[j]) != 0:
            copy(rows[j], g.W[g.rank])
            g.rank += 1
    _compress(g)


@noinline
def factorise(g: Gaussian) -> None:
    """Move all of P into W, before a step that would round part of it away."""
    root = g.root
    cholesky(g.P, root)
    for i in range(len(root)):
        for j in range(i):
            root[j, i], root[i, j] = root[i, j], 0.0
    fill(g.P, 0.0)
    append_wide(g, root)


@kernel
def absorb_row(g: Gaussian, j: int) -> None:
    """Move a row of W into P."""
    add_outer(g.P, 1.0, g.W[j])
    g.rank -= 1
    copy(g.W[g.rank], g.W[j])


@noinline
def absorb(g: Gaussian) -> None:
    """Move into P the rows that are no longer wide."""
    for j in range(g.rank - 1, -1, -1):
        is_narrow = True
        for i in range(len(g.P)):
            is_narrow &= g.W[j, i] ** 2 <= WIDE_RATIO / 10 * g.P[i, i]
        if is_narrow:
            absorb_row(g, j)


@noinline
def reflect(g: Gaussian, state: int) -> None:
    """Change the sign of one state."""
    g.x[state] = -g.x[state]
    scale(g.P[state], -1.0)
    for i in range(len(g.P)):
        g.P[i, state] = -g.P[i, state]
    for j in range(g.rank):
        g.W[j, state] = -g.W[j, state]


@kernel
def sum_known_parts(g: Gaussian, out: Matrix) -> None:
    """P + W'W, without the rows that are unknown."""
    copy(g.P, out)
    for j in range(g.rank):
        if dot(g.W[j], g.W[j]) <= UNKNOWN_ABOVE:
            add_outer(out, 1.0, g.W[j])


@noinline
def add_wide_part(g: Gaussian, out: Matrix) -> None:
    """Add W'W to a corner of P, with inf for what is unknown."""
    for i in range(len(out)):
        for k in range(i + 1):
            total = 0.0
            for j in range(g.rank):
                total = _sum(total, g.W[j, i] * g.W[j, k])
            out[i, k] = out[k, i] = out[i, k] + (total * math.inf if abs(total) > UNKNOWN_ABOVE else total)
