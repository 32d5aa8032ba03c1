"""The covariance after a gain, in the form that holds for any gain and keeps it non-negative."""

from kfstream.native.jit import inlined
from kfstream.native.structs import Matrix, Vector


@inlined
def joseph(P: Matrix, k: Vector, h: Vector, r: float, Ph: Vector, scratch: Vector) -> None:
    """P <- (I - k h) P (I - k h)' + k r k', for one channel. `Ph` is P h'."""
    n = len(k)
    for i in range(n):
        total = 0.0
        for j in range(n):
            P[i, j] -= k[i] * Ph[j]
            total += P[i, j] * h[j]
        scratch[i] = total
    for i in range(n):
        for j in range(i, n):
            upper = P[i, j] - scratch[i] * k[j]
            lower = P[j, i] - scratch[j] * k[i]
            P[i, j] = P[j, i] = (upper + lower) / 2 + k[i] * r * k[j]
        if P[i, i] < 0:
            P[i, i] = 0.0
