"""The true states and outputs that a log gives, and the estimates' error against them."""

from collections.abc import Mapping

import numpy as np

from kfstream.model.spec import ModelSpec
from kfstream.native.structs import Ints, Matrix, Vector
from kfstream.offline.replay.details import Details
from kfstream.stamps import NS


def wrapped(values: Vector, period: float | None) -> Vector:
    """Within half a period of zero."""
    return values if period is None else values - period * np.rint(values / period)


def with_sign_of(estimated: Matrix, true: Matrix) -> Matrix:
    """Each true quaternion or its negative, which is the same rotation: whichever is nearer the estimate."""
    return np.where(np.nansum(estimated * true, axis=1, keepdims=True) < 0, -true, true)


class Truth:
    def __init__(self, spec: ModelSpec, details: Details | None) -> None:
        self._spec, self._details = spec, details
        self.names, self._periods = [*spec.states, *spec.outputs], spec.state_periods
        self._waiting: list[tuple[Ints, Ints, Matrix]] = []
        self._squares, self._counts = np.zeros((2, len(self.names)))
        self._reach = int((spec.dynamics.period or 0) * NS / 2)

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    def add(self, timelines: Ints, stamps: Ints, columns: Mapping[str, Vector]) -> None:
        if self._details:
            self._details.add_true_columns(timelines, stamps, columns)
        missing = np.full(len(stamps), np.nan)
        self._waiting.append(
            (timelines, stamps, np.column_stack([columns.get(name, missing) for name in self.names]))
        )

    def score(self, timelines: Ints, t_ns: Ints, estimated: Matrix, variances: Matrix) -> None:
        """Compare final estimates with the truth of the same time, or on a grid with the nearest.

        There is a column for each of `names`. What is not yet known has no error to count.
        """
        if not len(t_ns):
            return
        owners, stamps, values = (np.concatenate(part) for part in zip(*self._waiting, strict=True))
        # One key that orders by timeline, then by time.
        times = np.unique(np.concatenate([stamps, t_ns]))
        lines = np.unique(np.concatenate([owners, timelines]))
        keys, wanted = (
            np.searchsorted(lines, a) * len(times) + np.searchsorted(times, b)
            for a, b in ((owners, stamps), (timelines, t_ns))
        )
        true = np.full(estimated.shape, np.nan)
        for index in range(len(self.names)):
            known = np.flatnonzero(np.isfinite(values[:, index]))
            if not len(known):
                continue
            known = known[np.argsort(keys[known], kind="stable")]
            after = np.searchsorted(keys[known], wanted)
            near = known[np.clip([after - 1, after], 0, len(known) - 1)]
            distances = np.where(owners[near] == timelines, np.abs(stamps[near] - t_ns), self._reach + 1)
            nearest = values[near[distances.argmin(axis=0), np.arange(len(t_ns))], index]
            true[:, index] = np.where(distances.min(axis=0) <= self._reach, nearest, np.nan)
        for states in self._spec.rotations.values():
            own = [self.names.index(state) for state in states]
            true[:, own] = with_sign_of(estimated[:, own], true[:, own])
        for index, name in enumerate(self.names):
            errors = (estimated[:, index] - true[:, index])[
                np.isfinite(true[:, index]) & np.isfinite(variances[:, index])
            ]
            errors = wrapped(errors, self._periods.get(name))
            self._squares[index] += errors @ errors
            self._counts[index] += len(errors)
        later = stamps >= t_ns.min() - self._reach
        self._waiting = [(owners[later], stamps[later], values[later])] if later.any() else []

    def rmse(self) -> dict[str, float]:
        sums = zip(self.names, self._squares.tolist(), self._counts.tolist(), strict=True)
        return {name: (squares / count) ** 0.5 for name, squares, count in sums if count}
