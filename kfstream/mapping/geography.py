"""Latitude and longitude as metres east and north in the plane that touches WGS 84 at an origin, and back."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError

Floats = NDArray[np.float64]
# There the plane shortens distances by 1%.
FURTHEST_M = 1e6


class Plane:
    def __init__(self, origin: Sequence[float] | None) -> None:
        """Without an origin, the first fix is."""
        if origin is not None and not (abs(origin[0]) <= 90 and abs(origin[1]) <= 360):
            raise LogError("--origin: should be a latitude and a longitude, in degrees")
        self.origin = origin

    def to_metres(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """East, north, and whether each fix is too far from the origin."""
        import pymap3d

        known = ~np.isnan(latitude + longitude)
        east, north, up = np.full((3, len(known)), np.nan)
        if known.any():
            self.origin = self.origin or [float(latitude[known][0]), float(longitude[known][0])]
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
