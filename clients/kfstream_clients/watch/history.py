"""One filter's recent estimates, thinned to what a screen can show."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream import Estimate
from kfstream.stamps import NS
from kfstream_clients.watch.shape import MOST_OUTPUTS, MOST_STATES, ModelShape

MOST_POINTS = 6000
_MOST_EIGENVALUES = 12  # of a larger covariance, only the least and the greatest
_KEPT_WHOLE = 8  # a batch of estimates up to this size is not thinned
_editions = count(1)


@dataclass(frozen=True, slots=True)
class Point:
    t: float
    x: list[float]  # this and `sd` have each that the shape draws, with NaN while it is unknown
    sd: list[float]
    modes: list[float]
    eigenvalues: list[float]  # of the known states, and then a NaN for each of the others
    truth: list[float | None] | None
    status: str
    sensor: str | None
    z: list[float | None] | None
    read_at: float | None  # None for a prediction during a silence
    nis: float | None
    after_gap: bool


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def values_of(estimate: Estimate) -> NDArray[np.float64]:
    """The states and then the outputs, with their variances in a second row.

    Both are NaN while a variance is infinite, since the value then means nothing.
    """
    both = np.array([estimate.x, estimate.P.diagonal()])
    if estimate.outputs and estimate.outputs_var:
        both = np.hstack([both, [list(estimate.outputs.values()), list(estimate.outputs_var.values())]])
    return np.where(np.isfinite(both).all(axis=0), both, np.nan)


def _wrapped(value: float | None, period: float | None) -> float | None:
    value = finite(value)
    return -math.remainder(-value, period) if value and period else value


def _eigenvalues(P: NDArray[np.float64], is_known: NDArray[np.bool_], rotations: list[int]) -> list[float]:
    """Without the zero that each rotation has along its own length."""
    zeros, count = sum(is_known[start : start + 4].all() for start in rotations), len(P) - len(rotations)
    found = np.linalg.eigvalsh(np.nan_to_num(P[np.ix_(is_known, is_known)]))[zeros:].tolist()
    if count > _MOST_EIGENVALUES:
        return [found[0], found[-1]] if found else [math.nan] * 2
    return [*found, *[math.nan] * (count - len(found))]


def representative(estimates: Sequence[Estimate]) -> list[int]:
    """Which to keep: the extremes of all that is drawn, one of each outcome, and the last."""
    if len(estimates) <= _KEPT_WHOLE:
        return list(range(len(estimates)))
    x = np.array([each.x[:MOST_STATES] for each in estimates])
    variances = np.array([each.P.diagonal() for each in estimates])
    spread = variances.sum(axis=1, where=np.isfinite(variances))
    x = np.where(np.isfinite(x + variances[:, :MOST_STATES]), x, x[-1])
    kept = {len(estimates) - 1, *x.argmin(axis=0).tolist(), *x.argmax(axis=0).tolist(), int(spread.argmax())}
    extremes: dict[Any, tuple[float, int]] = {}
    for index, each in enumerate(estimates):
        values = [each.nis, *(each.z or ())[:MOST_STATES]]
        extremes.setdefault((each.status, each.sensor, None in values), (0, index))
        derived = [*islice((each.outputs or {}).values(), MOST_OUTPUTS), *(each.modes or {}).values()]
        for column, value in enumerate([*values, *map(finite, derived)]):
            for sign in (1, -1) if value is not None else ():
                key = each.sensor, column, sign
                extremes[key] = max(extremes.get(key, (-math.inf, 0)), (sign * (value or 0), index))
    return sorted(kept.union(index for _, index in extremes.values()))


class History:
    def __init__(self, shape: ModelShape) -> None:
        self.shape = shape
        self.points: deque[Point] = deque(maxlen=MOST_POINTS)
        self.added = 0
        self.edition = next(_editions)  # changes when the filter starts again, and its old points go
        self._gathered: list[Estimate] = []
        self._gaps: list[int] = []
        self._last_measured = -math.inf

    def gather(self, estimate: Estimate, after_gap: bool) -> None:
        # After a change of model, its estimates may come before its new shape.
        shape, sizes = self.shape, (len(estimate.x), list(estimate.outputs or ()), list(estimate.modes or ()))
        if estimate.t_ns is not None and sizes == (len(shape.states), shape.outputs, shape.modes):
            self._gaps += [len(self._gathered)] * after_gap
            self._gathered.append(estimate)

    def settle(self) -> None:
        """Thin the waiting estimates into points."""
        gathered, gaps, self._gathered, self._gaps = self._gathered, self._gaps, [], []
        before = -1
        for index in representative(gathered):
            point = self._point(gathered[index], any(before < gap <= index for gap in gaps))
            if point.t < self._last_measured:
                self.points.clear()
                self.edition, self._last_measured = next(_editions), -math.inf
            if point.read_at is not None:
                self._last_measured = point.t
            self.points.append(point)
            self.added, before = self.added + 1, index

    def since(self, added: int) -> list[Point]:
        """The points added after the given count."""
        return list(islice(self.points, max(len(self.points) - (self.added - added), 0), None))

    def _point(self, estimate: Estimate, after_gap: bool) -> Point:
        shape, truth, n, both = self.shape, None, len(estimate.x), values_of(estimate)
        x, variances = np.hstack([both[:, : min(n, MOST_STATES)], both[:, n : n + MOST_OUTPUTS]])
        for index in range(min(n, MOST_STATES), len(x)):  # the filter wraps only its states
            if period := shape.periods[index]:
                x[index] = math.remainder(x[index], period)
        if estimate.truth and estimate.reading_t_ns is not None:
            drawn = zip(shape.drawn, shape.periods, strict=True)
            truth = [_wrapped(estimate.truth.get(name), period) for name, period in drawn]
            for start in shape.rotations:  # q and -q are one rotation
                own = slice(start, min(start + 4, MOST_STATES))
                if np.nansum(x[own] * np.array(truth[own], float)) < 0:
                    truth[own] = [value and -value for value in truth[own]]
        # A compass may count from 0 to 360, but it is drawn on a state that lies either side of 0.
        periods = {
            each.index: shape.periods[each.state]
            for each in shape.channels
            if each.sensor == estimate.sensor and each.state is not None
        }
        read_at = None
        if estimate.reading_t_ns is not None:
            read_at = estimate.reading_t_ns / NS
        return Point(
            estimate.t or 0.0,
            x.tolist(),
            np.sqrt(variances.clip(0)).tolist(),
            list((estimate.modes or {}).values()),
            _eigenvalues(estimate.P, ~np.isnan(both[0, :n]), shape.rotations),
            truth,
            estimate.status,
            estimate.sensor,
            estimate.z and [_wrapped(value, periods.get(index)) for index, value in enumerate(estimate.z)],
            read_at,
            finite(estimate.nis),
            after_gap,
        )
