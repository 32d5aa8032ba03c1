"""The covariance after a gain, in the form that holds for any gain and keeps it non-negative.

Bucy and Joseph, "Filtering for Stochastic Processes with Applications to Guidance", 1968.
"""

from kfstream.native.arrays import local
from kfstream.native.jit import inlined
from kfstream.native.lanes import WIDTH, lanes, put
from kfstream.native.linalg import mirror
from kfstream.native.structs import Matrix, Vector


@inlined
def joseph(P: Matrix, k: Vector, h: Vector, r: float, Ph: Vector, scratch: Vector) -> None:
    """P <- (I - k h) P (I - k h)' + k r k', for one channel. `Ph` is P h'."""
    n, rest_h, upper = len(k), scratch, local(P)  # rest_h = (I - k h) P h'
    for i in range(0, n, WIDTH):
        total = (lanes(P[0], i) - lanes(k, i) * Ph[0]) * h[0]
        for j in range(1, n):
            total += (lanes(P[j], i) - lanes(k, i) * Ph[j]) * h[j]
        put(rest_h, i, total)
    for i in range(n):
        for j in range(i - i % WIDTH, n, WIDTH):
            before, k_j = lanes(P[i], j), lanes(k, j)
            above = before - k[i] * lanes(Ph, j) - rest_h[i] * k_j
            below = before - k_j * Ph[i] - lanes(rest_h, j) * k[i]
            put(upper[i], j, (above + below) / 2.0 + k[i] * r * k_j)
    mirror(upper, P)
