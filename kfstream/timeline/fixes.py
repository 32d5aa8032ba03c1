"""Fixes in latitude and longitude as a filter's metres, and back.

    metres = the tangent point's own metres + rotation(wander) (the fix in the plane of the tangent point)

The tangent point starts at the origin. Once the estimate is out of reach of that, the point follows the estimate
and takes the estimate's metres as its own, so no state ever jumps. The axes are carried along without turning, and
then eased back to true north: near a pole, north turns faster than a filter could follow.
It is all part of the belief, so a late fix or a restart changes nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from kfstream.estimators.gaussian import Gaussian
from kfstream.model.positions import LIVE_REACH_M, NONE, REPLAY_REACH_M, Position, Positions, position_states
from kfstream.model.spec import ModelSpec
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.structs import IntMatrix, Ints, Struct, Vector
from kfstream.timeline.ellipsoid import convergence, from_plane, to_plane
from kfstream.timeline.records import RELOCATED, STRAY_FIX, Reading

# A belief's `tangent`. It is all zeros before the first fix. The strays are the last run of refused fixes.
_LATITUDE, _LONGITUDE, _EAST, _NORTH, _WANDER, _FIXES, _STRAYS, _STRAY_LATITUDE, _STRAY_LONGITUDE = range(9)
_ALTITUDE, _HAS_ALTITUDE = 9, 10
TANGENT_WORDS = 11

_STEP_M = 1e3  # between tangent points, once they follow
_EASING = 1 / 3e5  # radians a metre, which keeps up with north to a latitude of 87 degrees
_FURTHEST_M = 3e6  # for the plane
# A fix is a stray if it is out of reach and this far from the estimate, in metres and in standard deviations.
_STRAY_M, _STRAY_DEVIATIONS = 1e5, 30
_MOST_STRAYS = 5


class Earth(Struct):
    channels: IntMatrix  # by sensor, a `Position`
    states: Ints  # a `Position`
    is_shared: int  # whether the filters whose first fix is within reach of one origin all take it
    origin: Vector  # NaN until there is one
    has_moved: int  # the log has shown that its first fixes were wrong
    reach: float
    no_tangent: Vector  # scratch

    def __init__(self, spec: ModelSpec, positions: Positions, live: bool) -> None:
        super().__init__()
        self.positions, self.shown = positions, position_states(spec, positions)
        self.channels = np.array([astuple(positions.get(i, Position())) for i in range(len(spec.sensors))])
        self.states, self.origin = np.array(astuple(self.shown)), np.full(2, math.nan)
        self.reach, self.no_tangent = LIVE_REACH_M, np.zeros(TANGENT_WORDS)
        if not live:
            self.share_origin(self.origin)

    def share_origin(self, origin: Sequence[float] | Vector) -> None:
        """As a replay does. If it is NaN, the first fix gives it."""
        self.has_moved |= bool((np.abs(self.origin - origin) > 0).any())
        self.is_shared, self.reach, self.origin[:] = True, REPLAY_REACH_M, origin


@inlined
def has_fix(reading: Reading) -> bool:
    return len(reading.fix) > 0 and not (math.isnan(reading.fix[0]) and math.isnan(reading.fix[2]))


@inlined
def has_origin(tangent: Vector) -> bool:
    return len(tangent) > 0 and tangent[_FIXES] > 0


@kernel
def _is_near_origin(earth: Earth, fix: Vector) -> bool:
    return bool(to_plane(earth.origin[0], earth.origin[1], fix[0], fix[1])[2] <= earth.reach)


@kernel
def _begin(earth: Earth, tangent: Vector, fix: Vector) -> None:
    if earth.is_shared and math.isnan(earth.origin[0]):
        earth.origin[0], earth.origin[1] = fix[0], fix[1]
    is_near = _is_near_origin(earth, fix)
    for i in range(2):
        tangent[i] = earth.origin[i] if is_near else fix[i]


@kernel
def _metres(tangent: Vector, fix: Vector) -> tuple[float, float, float]:
    """East, north, and the distance from the tangent point."""
    e, n, distance = to_plane(tangent[_LATITUDE], tangent[_LONGITUDE], fix[0], fix[1])
    sin, cos = math.sin(tangent[_WANDER]), math.cos(tangent[_WANDER])
    return tangent[_EAST] + cos * e - sin * n, tangent[_NORTH] + sin * e + cos * n, distance


@kernel
def _degrees(tangent: Vector, east: float, north: float) -> tuple[float, float]:
    e, n = east - tangent[_EAST], north - tangent[_NORTH]
    if not math.hypot(e, n) <= _FURTHEST_M:
        return math.nan, math.nan
    sin, cos = math.sin(tangent[_WANDER]), math.cos(tangent[_WANDER])
    return from_plane(tangent[_LATITUDE], tangent[_LONGITUDE], cos * e + sin * n, cos * n - sin * e)


@kernel
def _follow(earth: Earth, tangent: Vector, east: float, north: float) -> None:
    is_following = tangent[_EAST] != 0 or tangent[_NORTH] != 0
    distance = math.hypot(east - tangent[_EAST], north - tangent[_NORTH])
    if not (_STEP_M if is_following else earth.reach) < distance <= _FURTHEST_M:
        return
    latitude, longitude = _degrees(tangent, east, north)
    wander = tangent[_WANDER] + convergence(tangent[_LATITUDE], tangent[_LONGITUDE], latitude, longitude)
    wander, most = math.atan2(math.sin(wander), math.cos(wander)), _EASING * distance * is_following
    tangent[_WANDER] = wander - min(max(wander, -most), most)
    tangent[_LATITUDE], tangent[_LONGITUDE], tangent[_EAST], tangent[_NORTH] = (
        latitude,
        longitude,
        east,
        north,
    )


@kernel
def _screen(earth: Earth, tangent: Vector, g: Gaussian, fix: Vector) -> int:
    """The note for a fix that is out of all reason, or else zero.

    A run of strays that agree shows that the filter is in another place: its first fix was stale, or the
    sensor was carried while it was off.
    """
    i, j = earth.states[0], earth.states[1]
    _follow(earth, tangent, g.x[i], g.x[j])
    east, north, distance = _metres(tangent, fix)
    miss = math.hypot(east - g.x[i], north - g.x[j]) if distance <= _FURTHEST_M else distance
    variance = g.P[i, i] + g.P[j, j]
    for k in range(g.rank):
        variance += g.W[k, i] ** 2 + g.W[k, j] ** 2
    is_possible = miss <= max(_STRAY_M, earth.reach) or miss**2 <= _STRAY_DEVIATIONS**2 * variance
    if (
        is_possible
        and max(distance, math.hypot(g.x[i] - tangent[_EAST], g.x[j] - tangent[_NORTH])) <= _FURTHEST_M
    ):
        tangent[_STRAYS] = 0
        return 0
    agrees = to_plane(tangent[_STRAY_LATITUDE], tangent[_STRAY_LONGITUDE], fix[0], fix[1])[2] <= _STRAY_M
    tangent[_STRAYS] = 1 + agrees * tangent[_STRAYS]
    tangent[_STRAY_LATITUDE], tangent[_STRAY_LONGITUDE] = fix[0], fix[1]
    is_expected = earth.has_moved and _is_near_origin(earth, fix)
    if not (is_possible or is_expected) and tangent[_STRAYS] < min(tangent[_FIXES], _MOST_STRAYS):
        return STRAY_FIX
    tangent[_LATITUDE], tangent[_LONGITUDE], tangent[_EAST], tangent[_NORTH] = fix[0], fix[1], g.x[i], g.x[j]
    tangent[_WANDER] = tangent[_FIXES] = tangent[_STRAYS] = 0
    return RELOCATED


@noinline
def put_in_metres(earth: Earth, tangent: Vector, reading: Reading) -> None:
    """Fill the channels of z that the fix stands for, except those that are missing."""
    east, north, vertical, sign = earth.channels[reading.sensor]
    fix, z = reading.fix, reading.z
    if not (math.isnan(fix[0]) or math.isnan(z[east] + z[north])):
        z[east], z[north], _ = _metres(tangent, fix)
    if vertical != NONE and not math.isnan(fix[2] + z[vertical]):
        z[vertical] = sign * (fix[2] - tangent[_ALTITUDE])


@noinline
def take_fix(earth: Earth, tangent: Vector, g: Gaussian, reading: Reading) -> int:
    """`put_in_metres` for the reading of a step, whose prediction is g. Returns the notes."""
    east, north, vertical, _ = earth.channels[reading.sensor]
    fix, z, notes = reading.fix, reading.z, 0
    is_horizontal = not math.isnan(fix[0] + z[east] + z[north])
    if is_horizontal and not has_origin(tangent):
        _begin(earth, tangent, fix)
    elif is_horizontal and earth.states[0] != NONE:
        notes = _screen(earth, tangent, g, fix)
        if notes == STRAY_FIX:
            return notes
    tangent[_FIXES] += is_horizontal
    if vertical != NONE and not (tangent[_HAS_ALTITUDE] or math.isnan(fix[2] + z[vertical])):
        tangent[_ALTITUDE], tangent[_HAS_ALTITUDE] = fix[2], 1
    put_in_metres(earth, tangent, reading)
    return notes


@noinline
def position_of(earth: Earth, tangent: Vector, x: Vector) -> tuple[float, float, float]:
    """Latitude, longitude and altitude, with NaN for what is not known."""
    east, north, vertical, sign = earth.states
    latitude, longitude = _degrees(tangent, x[east], x[north])
    has_altitude = vertical != NONE and tangent[_HAS_ALTITUDE] != 0
    return latitude, longitude, tangent[_ALTITUDE] + sign * x[vertical] if has_altitude else math.nan
