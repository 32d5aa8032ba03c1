"""The exact effect of linear dynamics over a gap: x <- F x + Gamma c, with added covariance Q.

For x' = A x + c + noise of density W, the three are power series in the gap h:

    F = sum A^k h^k / k!        Gamma = sum A^k h^(k+1) / (k+1)!
    Q = sum L_k h^(k+1) / (k+1)!,   where L_0 = W and L_(k+1) = A L_k + L_k A'

The matrix terms are kept, so a new gap costs only their weighted sums. A long gap is halved until the
series converge, then doubled back. Unlike one large matrix exponential (Van Loan, "Computing integrals
involving the matrix exponential", IEEE Transactions on Automatic Control 23, 1978), that cannot overflow on a
stable model.
"""

import math

import numpy as np

from kfstream.native.arrays import copy
from kfstream.native.jit import kernel, noinline
from kfstream.native.linalg import add_scaled, dot, fill, multiply, sandwich, set_identity
from kfstream.native.structs import Matrices, Matrix, Struct

# With |A| h <= 1/2, the first term left out is below 1 / 19!, under the rounding error.
_TERMS = 18
_REACH = 0.5


class Transition(Struct):
    A: Matrix
    W: Matrix
    F: Matrix
    Gamma: Matrix
    Q: Matrix
    gap: float  # what F, Gamma and Q are for, in seconds or periods; NaN if nothing yet
    driven: int  # whether Gamma is needed
    F_terms: Matrices
    Q_terms: Matrices
    terms: int  # fewer than all if the series end, as they do for a chain of integrators
    unit: float  # the terms are for time in this unit, a power of two that makes |A| about 1
    scratch: Matrix

    def __init__(self, n: int, continuous: int, driven: int) -> None:
        super().__init__()
        self.A, self.W, self.F, self.Gamma, self.Q = np.full((5, n, n), np.nan)
        self.scratch = np.zeros((2 * n, n))
        self.F_terms, self.Q_terms = np.zeros((2, _TERMS if continuous else 0, n, n))
        self.gap = math.nan
        self.driven = driven


@noinline
def set_dynamics(transition: Transition, A: Matrix, W: Matrix) -> None:
    copy(A, transition.A)
    copy(W, transition.W)
    transition.gap = math.nan
    F_terms, Q_terms, product = transition.F_terms, transition.Q_terms, transition.scratch
    if len(F_terms) == 0:
        return
    squares = 0.0
    for i in range(len(A)):
        squares += dot(A[i], A[i])
    unit = transition.unit = math.ldexp(1.0, -math.frexp(math.sqrt(squares))[1])
    set_identity(F_terms[0])
    copy(W, Q_terms[0])
    transition.terms = _TERMS
    for k in range(1, _TERMS):
        F_term, Q_term = F_terms[k], Q_terms[k]
        multiply(A, F_terms[k - 1], F_term)
        multiply(A, Q_terms[k - 1], product)
        ended = True
        for i in range(len(A)):
            for j in range(len(A)):
                F_term[i, j] *= unit / k
                Q_term[i, j] = (product[i, j] + product[j, i]) * unit / (k + 1)
                ended &= F_term[i, j] == 0 and Q_term[i, j] == 0
        if ended:
            transition.terms = k
            return


@kernel
def _double(transition: Transition) -> None:
    F, scratch = transition.F, transition.scratch
    sandwich(F, transition.Q, transition.Q, transition.Q, scratch)
    if transition.driven:
        multiply(F, transition.Gamma, scratch)
        add_scaled(transition.Gamma, 1.0, scratch)
    multiply(F, F, scratch)
    copy(scratch, F)


@noinline
def span_seconds(transition: Transition, gap: float) -> None:
    """Make the transition that of continuous dynamics over `gap` seconds."""
    F, Gamma, Q = transition.F, transition.Gamma, transition.Q
    h, halvings = gap, 0
    while transition.terms == _TERMS and h > _REACH * transition.unit:
        h /= 2
        halvings += 1
    fill(F, 0.0)
    fill(Gamma, 0.0)
    fill(Q, 0.0)
    power, scaled = 1.0, h / transition.unit
    for k in range(transition.terms):
        add_scaled(F, power, transition.F_terms[k])
        add_scaled(Q, power * h, transition.Q_terms[k])
        if transition.driven:
            add_scaled(Gamma, power * h / (k + 1), transition.F_terms[k])
        power *= scaled
    for _ in range(halvings):
        _double(transition)
    transition.gap = gap


@noinline
def span_periods(transition: Transition, periods: int) -> None:
    """Make the transition that of `periods` steps of discrete dynamics, by repeated squaring."""
    A, F, Gamma, scratch = transition.A, transition.F, transition.Gamma, transition.scratch
    copy(A, F)
    set_identity(Gamma)
    copy(transition.W, transition.Q)
    bit = 1
    while bit <= periods // 2:
        bit *= 2
    while bit > 1:
        bit //= 2
        _double(transition)
        if periods & bit:
            sandwich(A, transition.Q, transition.W, transition.Q, scratch)
            add_scaled(Gamma, 1.0, F)
            multiply(A, F, scratch)
            copy(scratch, F)
    transition.gap = periods
