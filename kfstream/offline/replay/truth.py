"""The true states that a log gives, and the estimates' error against them."""

from collections.abc import Mapping

import numpy as np

from kfstream.model.spec import ModelSpec
from kfstream.native.structs import Ints, Matrices, Matrix, Vector
from kfstream.offline.replay.details import Details
from kfstream.stamps import NS


def wrapped(values: Vector, period: float | None) -> Vector:
    """Within half a period of zero."""
    return values if period is None else values - period * np.rint(values / period)


class Truth:
    def __init__(self, spec: ModelSpec, details: Details | None) -> None:
        self._spec, self._details = spec, details
        self._waiting: list[tuple[Ints, Ints, Matrix]] = []
        self._squares, self._counts = np.zeros((2, len(spec.states)))
        self._reach = int((spec.dynamics.period or 0) * NS / 2)

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    def add(self, timelines: Ints, stamps: Ints, columns: Mapping[str, Vector]) -> None:
        if self._details:
            self._details.add_true_columns(timelines, stamps, columns)
        missing = np.full(len(stamps), np.nan)
        self._waiting.append(
            (timelines, stamps, np.column_stack([columns.get(state, missing) for state in self._spec.states]))
        )

    def score(self, timelines: Ints, t_ns: Ints, x: Matrix, P: Matrices) -> None:
        """Compare final estimates with the truth of the same time, or on a grid with the nearest.

        A state that is not yet known has no error to count.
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
        for index, state in enumerate(self._spec.states):
            known = np.flatnonzero(np.isfinite(values[:, index]))
            if not len(known):
                continue
            known = known[np.argsort(keys[known], kind="stable")]
            after = np.searchsorted(keys[known], wanted)
            near = known[np.clip([after - 1, after], 0, len(known) - 1)]
            distances = np.where(owners[near] == timelines, np.abs(stamps[near] - t_ns), self._reach + 1)
            errors = (x[:, index] - values[near[distances.argmin(axis=0), np.arange(len(t_ns))], index])[
                (distances.min(axis=0) <= self._reach) & np.isfinite(P[:, index, index])
            ]
            errors = wrapped(errors, self._spec.state_periods.get(state))
            self._squares[index] += errors @ errors
            self._counts[index] += len(errors)
        later = stamps >= t_ns.min() - self._reach
        self._waiting = [(owners[later], stamps[later], values[later])] if later.any() else []

    def rmse(self) -> dict[str, float]:
        sums = zip(self._spec.states, self._squares.tolist(), self._counts.tolist(), strict=True)
        return {state: (squares / count) ** 0.5 for state, squares, count in sums if count}
