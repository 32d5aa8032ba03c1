"""Linear algebra for small matrices, without allocation. At these sizes a BLAS call costs more than a loop."""

import math

from kfstream.native.arrays import LARGEST_LOCAL, copy, local, of_size
from kfstream.native.jit import inlined, kernel, noinline, sized
from kfstream.native.lanes import WIDTH, any_nan, lanes, put
from kfstream.native.structs import Matrix, Vector


@inlined
def fill(target: Vector | Matrix, value: float) -> None:
    for i in range(0, target.size, WIDTH):
        put(target, i, value)


@inlined
def add_scaled(target: Vector | Matrix, factor: float, source: Vector | Matrix) -> None:
    for i in range(0, target.size, WIDTH):
        put(target, i, lanes(target, i) + factor * lanes(source, i))


@inlined
def scale(target: Vector | Matrix, factor: float) -> None:
    for i in range(0, target.size, WIDTH):
        put(target, i, factor * lanes(target, i))


@kernel
def add_outer(P: Matrix, weight: float, d: Vector) -> None:
    """P += weight d d'"""
    for i in range(len(d)):
        for j in range(len(d)):
            P[i, j] += weight * (d[i] * d[j])


@inlined
def set_identity(target: Matrix) -> None:
    fill(target, 0.0)
    for i in range(len(target)):
        target[i, i] = 1.0


@inlined
def equal(a: Matrix, b: Matrix) -> bool:
    differences = 0
    for i in range(a.size):
        differences += int(a.flat[i] != b.flat[i])
    return differences == 0


@inlined
def all_finite(values: Vector | Matrix) -> bool:
    zeros = 0.0 * lanes(values, 0)
    for i in range(WIDTH, values.size, WIDTH):
        zeros += 0.0 * lanes(values, i)
    return not any_nan(zeros)


@inlined
def dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def transform(A: Matrix, x: Vector, out: Vector) -> None:
    """out = A x"""
    for i in range(len(A)):
        out[i] = dot(x, A[i])


@inlined
def combine(weights: Vector, rows: Matrix, out: Vector) -> None:
    """out = weights' rows"""
    for j in range(0, len(out), WIDTH):
        total = weights[0] * lanes(rows[0], j)
        for k in range(1, len(weights)):
            total += weights[k] * lanes(rows[k], j)
        put(out, j, total)


@inlined
def mirror(upper: Matrix, out: Matrix) -> None:
    """Fill `out` from a triangle in `local(out)`: exactly symmetric, with no variance rounded below zero."""
    for i in range(len(out)):
        for j in range(i + 1, len(out)):
            upper[j, i] = upper[i, j]
    # Lanes that are read soon after being stored one by one would have to wait.
    for i in range(len(out) if len(out) <= LARGEST_LOCAL else 0):
        for j in range(0, len(out), WIDTH):
            put(out[i], j, lanes(upper[i], j))
    for i in range(len(out)):
        if upper[i, i] < 0:
            out[i, i] = 0.0


@inlined
def _product(A: Matrix, B: Matrix, out: Matrix) -> None:
    for i in range(len(A)):
        combine(A[i], B, out[i])


@sized
def _multiply(n: int, A: Matrix, B: Matrix, out: Matrix) -> None:
    _product(of_size(n, A), of_size(n, B), of_size(n, out))


@inlined
def multiply(A: Matrix, B: Matrix, out: Matrix) -> None:
    """out = A B, all square."""
    _multiply(len(A), A, B, out)


@sized
def _sandwich(n: int, F: Matrix, P: Matrix, Q: Matrix, out: Matrix, scratch: Matrix) -> None:
    F, Q, out = of_size(n, F), of_size(n, Q), of_size(n, out)
    FP, turned, upper = local(of_size(n, scratch)), local(of_size(n, scratch[n:])), local(out)
    _product(F, of_size(n, P), FP)
    for i in range(n):
        for j in range(n):
            turned[j, i] = F[i, j]
    for i in range(n):
        for j in range(i - i % WIDTH, n, WIDTH):
            total = lanes(Q[i], j)
            for k in range(n):
                total += FP[i, k] * lanes(turned[k], j)
            put(upper[i], j, total)
    mirror(upper, out)


@inlined
def sandwich(F: Matrix, P: Matrix, Q: Matrix, out: Matrix, scratch: Matrix) -> None:
    """out = F P F' + Q, as `mirror` leaves it. `out` may be P or Q. `scratch` has twice their rows."""
    _sandwich(len(F), F, P, Q, out, scratch)


@kernel
def cholesky(P: Matrix, L: Matrix) -> None:
    """The lower triangular L with L L' = P. Where P is singular, a column is zero."""
    fill(L, 0.0)
    for j in range(len(P)):
        pivot = P[j, j] - dot(L[j, :j], L[j])
        if pivot > 1e-14 * P[j, j]:
            L[j, j] = math.sqrt(pivot)
            for i in range(j + 1, len(P)):
                L[i, j] = (P[i, j] - dot(L[j, :j], L[i])) / L[j, j]


@noinline
def is_indefinite(P: Matrix, scratch: Matrix) -> bool:
    """Beyond what rounding explains."""
    largest = 0.0
    for i in range(len(P)):
        largest = max(largest, P[i, i])
    copy(P, scratch)
    for j in range(len(P)):
        pivot = scratch[j, j] + 1e-9 * largest
        if pivot < 0:
            return True
        for i in range(j + 1, len(P) if pivot > 0 else 0):
            add_scaled(scratch[i], -scratch[i, j] / pivot, scratch[j])
    return False


@kernel
def solve(L: Matrix, b: Vector) -> None:
    """Replace b by an x with L L' x = b, for L from `cholesky`."""
    for i in range(len(b)):
        b[i] = (b[i] - dot(L[i, :i], b)) / L[i, i] if L[i, i] > 0 else 0.0
    for i in range(len(b) - 1, -1, -1):
        for k in range(i + 1, len(b)):
            b[i] -= L[k, i] * b[k]
        b[i] = b[i] / L[i, i] if L[i, i] > 0 else 0.0
