"""Quaternions w, x, y, z as tuples, which stay in registers."""

import math

from kfstream.native.jit import inlined, kernel
from kfstream.native.structs import Vector

Quaternion = tuple[float, float, float, float]


@inlined
def read(values: Vector, at: int) -> Quaternion:
    return values[at], values[at + 1], values[at + 2], values[at + 3]


@inlined
def write(q: Quaternion, factor: float, values: Vector, at: int) -> None:
    for i in range(4):
        values[at + i] = factor * q[i]


@kernel
def product(p: Quaternion, q: Quaternion) -> Quaternion:
    return (
        p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3],
        p[0] * q[1] + p[1] * q[0] + p[2] * q[3] - p[3] * q[2],
        p[0] * q[2] - p[1] * q[3] + p[2] * q[0] + p[3] * q[1],
        p[0] * q[3] + p[1] * q[2] - p[2] * q[1] + p[3] * q[0],
    )


@inlined
def conjugate(q: Quaternion) -> Quaternion:
    return q[0], -q[1], -q[2], -q[3]


@inlined
def inner(p: Quaternion, q: Quaternion) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2] + p[3] * q[3]


@kernel
def exp(x: float, y: float, z: float) -> Quaternion:
    """The rotation by the angle |v| about v: (cos(|v| / 2), sin(|v| / 2) v / |v|)."""
    angle = math.sqrt(x * x + y * y + z * z)
    size = math.sin(angle / 2) / angle if angle > 0 else 0.5
    return math.cos(angle / 2), size * x, size * y, size * z


@kernel
def log(q: Quaternion) -> Quaternion:
    """Zero, and then the shortest v whose `exp` is q or -q."""
    length = math.sqrt(q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    size = math.copysign(2 * math.atan2(length, abs(q[0])) / length, q[0]) if length > 0 else 0.0
    return 0.0, size * q[1], size * q[2], size * q[3]
