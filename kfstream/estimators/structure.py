"""Which modes of a linear system the sensors see, which the noise drives, and which decay.

These decide whether a covariance settles. Each is a question of whether some number is zero, and a fixed
tolerance would make the answer depend on the units. So the work is also done on copies of the system that
differ in their last digits, and a number on which the copies disagree counts as zero.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kfstream.estimators.linear_system import LAST_DIGITS, Floats, LinearSystem

_PAIRS_OF_COPIES = 3
_SMALL_ANGLE = 1e-7  # between directions, in balanced units
# Past this growth in one step, a variance before a reading has no digits left for the one after it.
MOST_GROWTH = math.log(1e5)


def _copies(matrix: Floats, seed: int) -> Floats:
    """The matrix, and then copies with each entry moved a little, in opposite pairs."""
    moves = np.random.default_rng(seed).normal(0, LAST_DIGITS, (_PAIRS_OF_COPIES, *matrix.shape))
    return matrix * (1 + np.concatenate([0 * moves[:1], moves, -moves]))


def _without_noise(copies: Floats) -> Floats:
    return np.where(np.abs(copies[0]) > np.abs(copies - copies[0]).max(axis=0), copies, 0)


def _balanced_units(A: Floats, H: Floats, W: Floats) -> Floats:
    """Units for the states in which the entries are most alike in size, whatever units they came in."""
    n, m = len(A), len(H)
    unknown = np.eye(n + m + 2)  # the logarithms of the units of states, channels, time and noise
    (a_i, a_j), (h_i, h_j), (w_i,) = np.nonzero(A), np.nonzero(H), np.nonzero(W.diagonal())
    terms = np.vstack(
        [
            unknown[a_i] - unknown[a_j] + unknown[-2],
            unknown[n + h_i] - unknown[h_j],
            2 * unknown[w_i] + unknown[-1],
        ]
    )
    sizes = np.log(np.abs(np.concatenate([A[a_i, a_j], H[h_i, h_j], W[w_i, w_i]])))
    # The noise only settles what the slopes leave open.
    usual = np.concatenate([np.ones(len(a_i) + len(h_i)), np.full(len(w_i), 1e-3)])
    weights = usual
    for _ in range(3):  # a tiny entry should not make the others huge
        logarithms = np.linalg.lstsq(terms * weights[:, None], sizes * weights, rcond=1e-9)[0]
        weights = usual / (1 + np.maximum(terms @ logarithms - sizes, 0))
    units: Floats = np.exp(logarithms[:n] - logarithms[:n].mean())
    return units


def _hidden(slopes: Sequence[Floats], rows: Floats) -> tuple[Floats, Floats]:
    """Rows that span the states which `rows` never show under these slopes, and the last slope within them.

    All but the first result come as copies.
    """
    count, _, n = rows.shape
    basis, waiting = np.zeros((count, 0, n)), list(rows.swapaxes(0, 1))
    pivots: list[int] = []
    while waiting and len(pivots) < n:
        row = waiting.pop(0)
        row = _without_noise(row - (row[:, None, pivots] @ basis)[:, 0])
        if row.any():
            # A large entry keeps the elimination stable, but not one that is mostly noise.
            doubt = np.abs(row - row[0]).max(axis=0) / (np.abs(row[0]) + 1e-300)
            pivots.append(pivot := int(np.argmax(np.abs(row[0]) / (1e-7 + doubt))))
            row = (row / row[:, pivot, None])[:, None]
            basis = np.concatenate([_without_noise(basis - basis[:, :, pivot, None] * row), row], axis=1)
            waiting += [(row @ slope)[:, 0] for slope in slopes]
    free = [i for i in range(n) if i not in pivots]
    columns = np.tile(np.eye(n)[:, free], (count, 1, 1))
    columns[:, pivots] = -basis[:, :, free]
    return columns[0].T, _without_noise(slopes[-1][:, free] @ columns)


def _complement(rows: Floats) -> Floats:
    """Orthonormal rows at right angles to these independent ones, along single states where they can be."""
    across = np.linalg.qr(rows.T)[0]
    projector = np.eye(len(across)) - across @ across.T
    projector[np.abs(projector) < 1e-14] = 0
    found = np.zeros((len(across) - len(rows), len(across)))
    for row in found:
        longest = np.argmax(projector.diagonal())
        row[:] = projector[longest] / math.sqrt(projector[longest, longest])
        projector -= np.outer(row, row)
    return found


def _orthonormal(rows: Floats) -> Floats:
    return _complement(_complement(rows))


def _apart_from(rows: Floats, others: Floats) -> Floats:
    """The part of the span of `rows` that is at right angles to `others`. Both are orthonormal."""
    directions, cosines, _ = np.linalg.svd(rows @ others.T)
    part: Floats = directions[:, np.count_nonzero(cosines > _SMALL_ANGLE) :].T @ rows
    return part


def modes_where(matrix: Floats, is_chosen: Callable[[complex], bool]) -> Floats:
    """Orthonormal rows that span the modes whose eigenvalues are chosen."""
    if not len(matrix):
        return matrix
    _, vectors, count = linalg.schur(matrix, sort=lambda real, imaginary: is_chosen(complex(real, imaginary)))
    chosen: Floats = vectors[:, :count].T
    return chosen


def _eigenvalues(copies: Floats) -> tuple[NDArray[np.complex128], Floats]:
    """And how far each one moves among the copies."""
    poles, *others = np.linalg.eigvals(copies).astype(complex)
    moves = np.abs(poles[:, None, None] - np.transpose(others)).min(axis=1, initial=np.inf).max(axis=1)
    return poles, moves + 1e-14 * np.abs(poles).max(initial=0)


def _is_aliased(system: LinearSystem) -> bool:
    """Whether two lasting modes differ by whole turns in each step, and so look alike at the readings."""
    poles = np.linalg.eigvals(system.A) * system.step / math.tau
    poles = poles[np.abs(poles.real) < 1]
    apart = poles[:, None] - poles
    turns = np.round(apart.imag)
    return bool((np.abs(apart - 1j * turns) < np.minimum(LAST_DIGITS * turns, 1e-6)).any())


class Structure:
    """Of a system that is any of `systems` at each step. Subspaces are orthonormal rows, in `units`."""

    def __init__(self, systems: Sequence[LinearSystem]) -> None:
        last = systems[-1]
        self._is_rate, self._step = last.continuous, last.step
        identity = np.eye(len(last.A))
        H = np.vstack([H for system in systems for H in system.H])
        # The diagonal of F is near one whatever the pace, so it says nothing of the size of the rest.
        sizes = np.abs([system.A for system in systems]).sum(axis=0) * (1 if self._is_rate else 1 - identity)
        self.units = units = _balanced_units(sizes, H, np.sum([system.W for system in systems], axis=0))
        slopes = [_copies(system.A * units / units[:, None], seed) for seed, system in enumerate(systems, 2)]
        noises = _copies(np.vstack([system.W / np.outer(units, units) for system in systems]), 0)
        if self._is_rate and len(systems) == 1 and _is_aliased(last):
            self._is_rate, slopes = False, [linalg.expm(slopes[0] * last.step)]
            noises = _copies(last.Q / np.outer(units, units), 0)
        # F - I has the modes of F, and shows them better when the step is short.
        slopes = [slope - identity * (not self._is_rate) for slope in slopes]
        self._slope = slopes[-1]

        unseen, within_unseen = _hidden(slopes, _copies(H * units, 1))
        undriven, within_undriven = _hidden([slope.swapaxes(1, 2) for slope in slopes], noises)
        self.seen, self.driven = _complement(unseen), _complement(undriven)
        # Errors that no reading shows and that do not decay.
        self.undetectable = self._modes(unseen, within_unseen, lambda growth: growth >= 0)
        # Combinations of states that neither noise nor instability keeps uncertain.
        certain = self._modes(undriven, within_undriven, lambda growth: growth <= 0)
        # Those of them that the readings learn ever better, so that their gain falls to zero.
        constant = self._modes(undriven, within_undriven, lambda growth: growth == 0)
        self.constant = _apart_from(constant, _orthonormal(unseen))
        # Errors that grow without end whatever the start, and those that have a steady covariance above zero.
        self.unbounded = _apart_from(self.undetectable, certain)
        self.settling = _complement(np.vstack([certain, self.unbounded]))

    def coordinates(self, subspace: Floats) -> tuple[Floats, Floats]:
        """The matrices that take a state into a subspace, and back."""
        return subspace / self.units, (subspace * self.units).T

    def states_in(self, subspace: Floats) -> NDArray[np.bool_]:
        """For each state, whether the subspace has a part along it."""
        touched: NDArray[np.bool_] = np.linalg.norm(subspace, axis=0) > _SMALL_ANGLE
        return touched

    def hidden_states(self) -> NDArray[np.bool_]:
        return self.states_in(_complement(self.seen))

    def growth(self, subspace: Floats) -> float:
        """Of its fastest mode in one step, as a logarithm."""
        return float(self._growths(subspace @ self._slope @ subspace.T)[1].max(initial=-np.inf))

    def is_step_too_long(self) -> bool:
        """Whether one step takes the covariance beyond floating point, or makes it hang on the last digits."""
        poles, doubts = _eigenvalues(self.settling @ self._slope @ self.settling.T)
        in_doubt = self._is_rate and (doubts[poles.real * self._step > -10] * self._step > 0.1).any()
        return bool(in_doubt) or self.growth(self.settling) > MOST_GROWTH

    def _growths(self, slope: Floats) -> tuple[NDArray[np.complex128], Floats]:
        """The eigenvalues, and the logarithm of each one's growth in a step: zero if its sign is in doubt."""
        poles, doubt = _eigenvalues(slope)
        if self._is_rate:
            return poles, np.where(np.abs(poles.real) > doubt, poles.real * self._step, 0)
        size = np.abs(1 + poles)
        return poles, np.where(np.abs(size - 1) > doubt + LAST_DIGITS / 10, np.log(size + 1e-300), 0)

    def _modes(self, rows: Floats, slope: Floats, is_chosen: Callable[[float], bool]) -> Floats:
        poles, growths = self._growths(slope)
        chosen = modes_where(slope[0], lambda pole: is_chosen(growths[np.argmin(np.abs(poles - pole))]))
        return _orthonormal(chosen @ rows)
