"""The origin of a log's fixes, and those of them that cannot be true. `timeline.fixes` has the filter's own metres."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError
from kfstream.model.positions import REPLAY_REACH_M
from kfstream.stamps import NS

Floats = NDArray[np.float64]
_FASTEST_M_S = 400  # for a journey with no fixes on the way
# The origin is chosen among this many first fixes. Those within this distance agree.
_CANDIDATES, _AGREEING_M = 100, 1e5
# The fixes of one place must outnumber the others by this many to settle a doubt.
_CLEAR_LEAD = 4


def _distances(fixes: Floats, others: Floats) -> Floats:
    """The straight-line distance between each pair of fixes."""
    import pymap3d

    a, b = (np.column_stack(pymap3d.geodetic2ecef(*each.T, 0)) for each in (fixes, others))
    return np.asarray(np.linalg.norm(a[:, None] - b, axis=2))


class Plane:
    def __init__(self, origin: Sequence[float] | None) -> None:
        """Without an origin, it is the first fix that the following ones agree with."""
        if origin is not None and not (abs(origin[0]) <= 90 and abs(origin[1]) <= 360):
            raise LogError("--origin: should be a latitude and a longitude, in degrees")
        self.origin, self.is_given = origin, origin is not None
        self._candidates = np.empty((0, 2))
        self._is_far = np.empty(0, bool)  # of each candidate

    @property
    def is_in_doubt(self) -> bool:
        """Some fixes are far from the origin, and only later ones can tell which are wrong."""
        far, count = int(self._is_far.sum()), len(self._is_far)
        return far > 0 and count < _CANDIDATES and (bool(self._is_far[-1]) or count - far < far + _CLEAR_LEAD)

    def meet(self, latitude: Floats, longitude: Floats) -> None:
        """Take these fixes into account for the origin. A pipe gives them one by one, so it may move."""
        if self.is_given or len(self._candidates) >= _CANDIDATES:
            return
        known = np.flatnonzero(~np.isnan(latitude + longitude))[: _CANDIDATES - len(self._candidates)]
        if not len(known):
            return
        fixes = self._candidates = np.vstack([self._candidates, np.c_[latitude[known], longitude[known]]])
        distances = _distances(fixes, fixes)
        support = (distances < _AGREEING_M).sum(axis=1)
        is_sound = (2 * support > support.max()) & (distances[support.argmax()] <= REPLAY_REACH_M)
        best = fixes[is_sound.argmax()].tolist()
        self.origin = self.origin or best
        self._is_far, far_from_best = (_distances(fixes, np.array([self.origin, best])) > REPLAY_REACH_M).T
        is_elsewhere = best in fixes[self._is_far].tolist()
        if is_elsewhere and self._is_far.sum() >= far_from_best.sum() + _CLEAR_LEAD:
            self.origin, self._is_far = best, far_from_best

    def to_metres(self, latitude: Floats, longitude: Floats) -> Floats:
        """East, north and up from the origin, as rows."""
        import pymap3d

        known = ~np.isnan(latitude + longitude)
        metres = np.full((3, len(known)), np.nan)
        if self.origin is not None and known.any():
            metres[:, known] = pymap3d.geodetic2enu(latitude[known], longitude[known], 0, *self.origin, 0)
        return metres


class Journey:
    """Out of the origin's reach, a fix must follow on from the last good one."""

    def __init__(self) -> None:
        self._last: tuple[int, list[float]] | None = None

    def strays(self, stamps: NDArray[np.int64], metres: Floats) -> NDArray[np.bool_]:
        is_stray: NDArray[np.bool_] = (metres**2).sum(axis=0) > REPLAY_REACH_M**2
        known = np.flatnonzero(~np.isnan(metres[0]))
        rows = known if is_stray.any() else known[-1:]
        for row, stamp, point in zip(rows, stamps[rows].tolist(), metres.T[rows].tolist(), strict=True):
            if is_stray[row] and self._last:
                most = max(REPLAY_REACH_M, _FASTEST_M_S * abs(stamp - self._last[0]) / NS)
                is_stray[row] = math.dist(point, self._last[1]) > most
            if not is_stray[row]:
                self._last = stamp, point
        return is_stray
