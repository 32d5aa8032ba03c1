"""Maximising a likelihood, from a start that may be wrong by many decades."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

import numpy as np
from scipy import optimize

from kfstream.analysis.likelihood import FilterRun
from kfstream.analysis.unknowns import Unknown
from kfstream.model.compiled import Floats

DECADE = math.log(10)
WITHIN_CHANCE = 2.0  # as a loss of log-likelihood
_NEGLIGIBLE = 0.01
_DECADES_TRIED = (1, 2, 4, 8, 16, 32, 64, 128)
_MOST_ROUNDS = 8
_MOST_NEWTON_STEPS = 12


def moved(values: Floats, step: Floats, powers: Floats) -> Floats:
    """A parameter moves in proportion while it is large, but can also pass through zero."""
    with np.errstate(over="ignore"):
        levels = values * np.exp(step / np.where(powers != 0, powers, 1))
        others = np.where(values, values / 10 * np.sinh(step + math.asinh(10)), np.sinh(step))
    # Within these, a level can still be multiplied by another, and can always come back from near zero.
    limit = 1e140 ** (1 / np.maximum(np.abs(powers), 1))
    levels = np.copysign(np.clip(np.abs(levels), 1 / limit, limit), values)
    return np.where(step == 0, values, np.where(powers != 0, levels, others))


class Maximiser:
    """Searches for the maximum, and keeps the best values tried so far.

    A step of one changes a variance, or a parameter that is no noise, by a factor of about e.
    """

    def __init__(
        self, run: Callable[[Floats], FilterRun], unknowns: Sequence[Unknown], values: Floats
    ) -> None:
        self.run, self._powers = run, np.array([each.power for each in unknowns])
        self._noises, self._axes = self._powers != 0, np.eye(len(values))
        self.values, self.best = values, run(values)
        self.converged, self._widths = False, np.full(len(values), 0.03)

    def moved(self, values: Floats, step: Floats) -> Floats:
        return moved(values, step, self._powers)

    def _try(self, values: Floats, margin: float = 0) -> FilterRun:
        if (done := self.run(values)).score > self.best.score + margin:
            self.values, self.best = values, done
        return done

    def rescaled(self, values: Floats, margin: float = _NEGLIGIBLE) -> tuple[Floats, float]:
        """With all the noise scaled so that the mean NIS is one, as far as that helps; and the score."""
        done = self._try(values, margin)
        for _ in range(4 if self._noises.any() else 0):
            ratio = done.nis.sum() / max(done.channels, 1)
            if not 0 < ratio < math.inf or done.channels * (ratio - 1 - math.log(ratio)) < _NEGLIGIBLE:
                break
            trial = self.moved(values, math.log(ratio) * self._noises)
            if not (other := self._try(trial, margin)).score > done.score:
                break
            values, done = trial, other
        return values, done.score

    def _scan(self, direction: Floats, depth: float, sign: float = 1) -> None:
        """Try every decade along a line, but for plateaus and for valleys deeper than `depth`."""
        is_noise, margin = (direction * self._noises).any(), _NEGLIGIBLE if sign > 0 else WITHIN_CHANCE
        # Scaling the noise again would only undo a step of all of it.
        is_all = np.array_equal(direction, self._noises)

        def visit(decades: int, known: int) -> None:
            values, step = line[known][0], (decades - known) * direction
            if is_noise:
                values = self.moved(values, DECADE * step)
            else:
                values = np.where(direction, np.where(values, values, sign) * 10.0**step, values)
            line[decades] = (
                (values, self._try(values, margin).score) if is_all else self.rescaled(values, margin)
            )

        line = {0: (np.where(direction, sign * self.values, self.values), self.best.score)}
        if sign < 0 or not self.values[direction != 0].all():
            visit(0, 0)
        for way in (1, -1):
            for known, decades in pairwise((0, *_DECADES_TRIED)):
                visit(way * decades, way * known)
                if line[way * decades][1] < min(self.best.score, line[0][1]) - depth:
                    break
        gaps = list(pairwise(sorted(line)))
        while gaps:
            gaps.sort(key=lambda ends: max(line[end][1] for end in ends))
            low, high = gaps.pop()
            lower, higher = sorted((low, high), key=lambda end: line[end][1])
            is_level = line[higher][1] - line[lower][1] < 10 * _NEGLIGIBLE
            if high - low > 1 and line[higher][1] > self.best.score - depth and not is_level:
                visit(middle := (low + high) // 2, higher)
                gaps += [(low, middle), (middle, high)]

    def _scan_all(self, depth: float) -> None:
        if self._noises.any():
            self.rescaled(self.values)
            self._scan(self._noises.astype(float), WITHIN_CHANCE)
        for axis, is_noise in zip(self._axes, self._noises, strict=True):
            self._scan(axis, depth)
            if not is_noise:
                self._scan(axis, depth / 10, sign=-1)

    def widths(self) -> Floats:
        """For each unknown, a step that changes the score by about a tenth: well above rounding, but local."""
        found = self._widths
        for index, axis in enumerate(self._axes):
            for _ in range(6):
                ends = [self.run(self.moved(self.values, way * found[index] * axis)).score for way in (1, -1)]
                loss = abs(self.best.score - sum(ends) / 2)
                if 0.02 < loss < 0.5 or (loss < 0.5 and found[index] == 1):
                    break
                found[index] = min(found[index] * max(math.sqrt(0.1 / (loss + 1e-9)), 0.01), 1)
        return found.copy()

    def _newton_step(self) -> None:
        widths, start, height = self.widths(), self.values, self.best.score

        def gain(step: Floats) -> float:
            return max(self._try(self.moved(start, step * widths)).score - height, -1e6)

        up, down = (np.array([gain(way * axis) for axis in self._axes]) for way in (1, -1))
        curvature = np.diag(-up - down)
        for i, j in combinations(range(len(up)), 2):
            both = self._axes[i] + self._axes[j]
            curvature[i, j] = curvature[j, i] = (
                -(gain(both) + gain(-both) + curvature[i, i] + curvature[j, j]) / 2
            )
        sizes, directions = np.linalg.eigh(curvature)

        def try_step(slope: Floats, damping: float) -> None:
            step = directions @ (directions.T @ slope / (np.abs(sizes) + damping))
            gain(step / max(np.abs(step * widths).max() / 3, 1))

        for damping in (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1):
            try_step((up - down) / 2, damping)
        if (
            self.best.score < height + _NEGLIGIBLE
        ):  # near the top, so wide a difference would miss it a little
            try_step(np.array([gain(axis / 30) - gain(-axis / 30) for axis in self._axes]) * 15, 1e-6)

    def follow_slope(self) -> None:
        start, height = self.values, self.best.score
        if not (math.isfinite(height) and len(start)):
            return
        count = max(self.best.channels, 1)

        def loss(step: Floats) -> float:
            return min((height - self._try(self.moved(start, step)).score) / count, 1e3)

        heights = [height]

        def stop_when_level(_: Floats) -> None:
            heights.append(self.best.score)
            if len(heights) > 3 and heights[-1] - heights[-3] < _NEGLIGIBLE:
                raise StopIteration

        bounds = [(-5 * DECADE, 5 * DECADE)] * len(start)
        options = {"eps": 1e-5, "ftol": 0, "gtol": 0, "maxiter": 100}
        optimize.minimize(
            loss, 0 * start, method="L-BFGS-B", bounds=bounds, options=options, callback=stop_when_level
        )

    def climb(self) -> None:
        """Find the local maximum. Gradient steps are cheap, but only Newton's steps follow a narrow ridge."""
        self.converged = not len(self.values)
        if self.converged or not math.isfinite(self.best.score):
            return
        self.follow_slope()
        for _ in range(_MOST_NEWTON_STEPS):
            height = self.best.score
            self._newton_step()
            if self.best.score < height + _NEGLIGIBLE / 10:
                self.converged = True
                return

    def keep_where_idle(self, values: Floats) -> None:
        """Go back to each of these values that does as well, such as the noise of a sensor that the log lacks."""
        for axis in self._axes:
            trial = np.where(axis, values, self.values)
            if (done := self.run(trial)).score > self.best.score - _NEGLIGIBLE / 100:
                self.values, self.best = trial, done

    def explore(self, thorough: bool = True) -> None:
        """Find the global maximum. If thorough, the search also crosses regions of low likelihood."""
        for round in range(_MOST_ROUNDS):
            height = self.best.score
            self._scan_all(2 * max(self.best.channels, 10) if thorough else WITHIN_CHANCE)
            if round and self.converged and not self.best.score > height + 10 * _NEGLIGIBLE:
                return
            self.climb()
        self.converged = False
