"""Latitude and longitude as metres east and north in the plane that touches WGS 84 at an origin, and back."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError

Floats = NDArray[np.float64]
# At this distance from the origin, the plane shortens distances by 1%.
FURTHEST_M = 1e6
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
        is_sound = (2 * support > support.max()) & (distances[support.argmax()] <= FURTHEST_M)
        best = fixes[is_sound.argmax()].tolist()
        self.origin = self.origin or best
        self._is_far, far_from_best = (_distances(fixes, np.array([self.origin, best])) > FURTHEST_M).T
        is_elsewhere = best in fixes[self._is_far].tolist()
        if is_elsewhere and self._is_far.sum() >= far_from_best.sum() + _CLEAR_LEAD:
            self.origin, self._is_far = best, far_from_best

    def to_metres(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """East, north, and whether each fix is too far from the origin."""
        import pymap3d

        known = ~np.isnan(latitude + longitude)
        east, north, up = np.full((3, len(known)), np.nan)
        if self.origin is not None and known.any():
            east[known], north[known], up[known] = pymap3d.geodetic2enu(
                latitude[known], longitude[known], 0, *self.origin, 0
            )
        return east, north, east**2 + north**2 + up**2 > FURTHEST_M**2

    def to_degrees(self, east: Floats, north: Floats) -> tuple[Floats, Floats]:
        import pymap3d

        latitude, longitude = np.full((2, len(east)), np.nan)
        near = np.hypot(east, north) < 2 * FURTHEST_M
        if self.origin is not None and near.any():
            up = np.zeros(np.count_nonzero(near))
            for _ in range(6):  # down from the plane to the ground
                latitude[near], longitude[near], height = pymap3d.enu2geodetic(
                    east[near], north[near], up, *self.origin, 0
                )
                up -= height
                if np.abs(height).max() < 1e-4:
                    break
        return latitude, longitude
