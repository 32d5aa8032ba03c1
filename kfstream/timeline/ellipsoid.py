"""Points on WGS 84, and the plane that touches it at one of them. Angles are in degrees.

A point is at r = N (cos lat cos lon, cos lat sin lon, (1 - e^2) sin lat), with N = a / sqrt(1 - e^2 sin^2 lat).
It is projected straight up to the plane, so its metres are (r - r0) . east and (r - r0) . north.
"""

import math

from kfstream.native.jit import kernel

_A, _FLATTENING = 6378137.0, 1 / 298.257223563
_SQUASH = (1 - _FLATTENING) ** 2  # 1 - e^2

Triple = tuple[float, float, float]


@kernel
def _dot(a: Triple, b: Triple, weight: float) -> float:
    return a[0] * b[0] + a[1] * b[1] + weight * a[2] * b[2]


@kernel
def _frame(latitude: float, longitude: float) -> tuple[Triple, Triple, Triple, Triple]:
    """The point r, and the directions east, north and up there."""
    sin_lat, cos_lat = math.sin(math.radians(latitude)), math.cos(math.radians(latitude))
    sin_lon, cos_lon = math.sin(math.radians(longitude)), math.cos(math.radians(longitude))
    up = (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)
    N = _A / math.sqrt(1 - (1 - _SQUASH) * sin_lat * sin_lat)
    point = (N * up[0], N * up[1], N * _SQUASH * up[2])
    return point, (-sin_lon, cos_lon, 0.0), (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat), up


@kernel
def to_plane(latitude0: float, longitude0: float, latitude: float, longitude: float) -> Triple:
    """East, north, and the length of the straight line between the two points."""
    r0, east, north, _ = _frame(latitude0, longitude0)
    r = _frame(latitude, longitude)[0]
    d = (r[0] - r0[0], r[1] - r0[1], r[2] - r0[2])
    return _dot(d, east, 1.0), _dot(d, north, 1.0), math.sqrt(_dot(d, d, 1.0))


@kernel
def from_plane(latitude0: float, longitude0: float, e: float, n: float) -> tuple[float, float]:
    """The latitude and longitude below a point p of the plane: where p + h up meets the ellipsoid."""
    r0, east, north, up = _frame(latitude0, longitude0)
    d = (e * east[0] + n * north[0], e * east[1] + n * north[1], n * north[2])
    p = (r0[0] + d[0], r0[1] + d[1], r0[2] + d[2])
    # The root near zero of a h^2 + 2 b h + c.
    a, b, c = _dot(up, up, 1 / _SQUASH), _dot(p, up, 1 / _SQUASH), _dot(d, d, 1 / _SQUASH)
    h = -c / (b + math.sqrt(b * b - a * c))
    x, y, z = p[0] + h * up[0], p[1] + h * up[1], p[2] + h * up[2]
    return math.degrees(math.atan2(z, _SQUASH * math.hypot(x, y))), math.degrees(math.atan2(y, x))


@kernel
def convergence(latitude0: float, longitude0: float, latitude: float, longitude: float) -> float:
    """The angle, in radians and anticlockwise, from the first point's east to the second's."""
    _, east0, north0, _ = _frame(latitude0, longitude0)
    _, east, north, _ = _frame(latitude, longitude)
    sine, cosine = (
        _dot(east, north0, 1.0) - _dot(north, east0, 1.0),
        _dot(east, east0, 1.0) + _dot(north, north0, 1.0),
    )
    return math.atan2(sine, cosine)
