"""Maximising a likelihood over the many values of tables, by Fisher's method of scoring.

A step takes one pass over the log for each value. That gives the slope of the log-likelihood, and how the size
of each innovation changes. The products of those changes are close to the Fisher information (Gupta and Mehra,
"Computational aspects of maximum likelihood estimation", IEEE Transactions on Automatic Control 19, 1974).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kfstream.analysis.likelihood import FilterRun
from kfstream.analysis.search import moved
from kfstream.analysis.unknowns import Unknowns
from kfstream.model.compiled import Floats
from kfstream.timeline import records as r

_NUDGE = 1e-6
_MOST_STEPS = 30
_MOST_CHANGES = 20_000_000  # that are kept for the information; a longer log is thinned
ENOUGH = 0.5  # a gain in log-likelihood that moves the values by about their own deviation
_VAGUE = 0.3  # a deviation, as a share of the table's usual value


@dataclass(frozen=True)
class TableFit:
    values: Floats  # of every unknown
    gain: float
    converged: bool
    # By unknown.
    unreached: NDArray[np.bool_]
    vague: NDArray[np.bool_]


class TableSearch:
    """A step is in the units of `search.moved`, or for a table's value in the usual size of its table."""

    def __init__(self, run: Callable[[Floats], FilterRun], unknowns: Unknowns) -> None:
        self._run, each = run, unknowns.all
        self._start = np.array([unknown.start for unknown in each])
        self._powers = np.array([unknown.power for unknown in each])
        place = {unknown.param: index for index, unknown in enumerate(each)}
        self._tables = [[place[name] for name in table.params] for table in unknowns.tables]
        self._pairs = [(place[a], place[b]) for table in unknowns.tables for a, b in table.neighbours]

    def _sizes(self, values: Floats) -> Floats:
        """Zero for an unknown that is in no table."""
        sizes = np.zeros(len(values))
        for table in self._tables:
            sizes[table] = max(np.abs(each[table]).mean() for each in (values, self._start)) or 1
        return sizes

    def _moved(self, values: Floats, sizes: Floats, step: Floats) -> Floats:
        return np.where(sizes, values + sizes * step, moved(values, step * (sizes == 0), self._powers))

    def _slope_and_information(self, values: Floats, sizes: Floats, here: FilterRun) -> tuple[Floats, Floats]:
        stride = 1 + len(values) * len(here.nis) // _MOST_CHANGES
        kept = np.random.default_rng(0).permutation(len(here.nis))[::stride] if stride > 1 else slice(None)
        lengths = np.sqrt(here.nis[kept])
        slope, changes = np.zeros(len(values)), np.zeros((len(values), len(lengths)))
        for index, axis in enumerate(np.eye(len(values))):
            for nudge in (_NUDGE, -_NUDGE):
                there = self._run(self._moved(values, sizes, nudge * axis))
                if np.array_equal(there.outcomes, here.outcomes) and math.isfinite(there.score):
                    slope[index] = (there.score - here.score) / nudge
                    changes[index] = (np.sqrt(there.nis[kept]) - lengths) / nudge
                    break
        # A length shows only one direction of an innovation with several channels.
        channels = max(here.channels / max(here.count(r.UPDATED), 1), 1)
        return slope, stride * channels * changes @ changes.T

    def _differences(self, pairs: Sequence[tuple[int, int]]) -> Floats:
        axes = np.eye(len(self._start))
        return np.array([axes[a] - axes[b] for a, b in pairs]).reshape(-1, len(axes))

    def climb(self, values: Floats) -> TableFit:
        """From these values of all the unknowns to the nearest maximum.

        A point that the log barely touches could take any value. So neighbours are expected to change alike,
        to within the usual size of their table.
        """
        here, converged = self._run(values), False
        first = here.score
        for _ in range(_MOST_STEPS):
            sizes = self._sizes(values)
            slope, information = self._slope_and_information(values, sizes, here)
            felt = (information.diagonal() > 0) | (slope != 0)
            D = self._differences([pair for pair in self._pairs if felt[list(pair)].all()])
            curvature = information + D.T @ D
            offset = D @ ((values - self._start) / np.where(sizes, sizes, 1))
            step, there, gain = self._best_step(values, sizes, here, (slope, curvature), (D, offset))
            values, here = self._moved(values, sizes, step * felt), there
            if converged := gain < ENOUGH:
                break
        deviations = np.sqrt(np.linalg.inv(_damped(curvature, 1e-10)).diagonal().clip(0))
        return TableFit(values, here.score - first, converged, ~felt, felt & (deviations > _VAGUE))

    def _best_step(
        self,
        values: Floats,
        sizes: Floats,
        here: FilterRun,
        local: tuple[Floats, Floats],
        prior: tuple[Floats, Floats],
    ) -> tuple[Floats, FilterRun, float]:
        """Of several dampings and lengths, with its run and its gain. They cost little beside the slopes."""
        (slope, curvature), (D, offset) = local, prior
        best = np.zeros(len(values)), here, 0.0
        for damping in (1e-10, 1e-4, 1e-2, 1, 100):
            direction = np.linalg.solve(_damped(curvature, damping), slope - D.T @ offset)
            direction = np.where(sizes, direction, direction.clip(-3, 3))
            for length in (1, 0.5, 1.5, 0.1):
                there = self._run(self._moved(values, sizes, step := length * direction))
                cost = (np.square(offset + D @ step).sum() - np.square(offset).sum()) / 2
                if (gain := there.score - here.score - cost) > best[2]:
                    best = step, there, gain
        return best


def _damped(curvature: Floats, damping: float) -> Floats:
    return curvature + np.diag(damping * curvature.diagonal() + 1e-6)
