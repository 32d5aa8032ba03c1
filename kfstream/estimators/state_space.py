"""How states, and readings, are added and subtracted. Only this file knows of angles, bounds and rotations.

A point is a value of the state x. A step is a difference of two points, and P is the covariance of a step.
Kernels pass from one to the other only through this file. A step may have fewer degrees of freedom than a point:
the entries that it does not need stay zero, and so do their rows and columns of P.

For a rotation q, a step is three angles d about the world's axes, in the places of x, y and z: q + d = exp(d) q.
`model.rotations` takes slopes in the same way.
"""

import math
from collections.abc import Sequence

import numpy as np

from kfstream.model.compiled import Space
from kfstream.native import quaternions
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import add_scaled
from kfstream.native.structs import Ints, Matrix, Struct, Vector


class StateSpace(Struct):
    wrapped: Ints  # indices
    periods: Vector  # of those
    bounded: Ints
    lower: Vector  # of those
    upper: Vector
    rotations: Ints  # where each quaternion starts
    either_sign: (
        Ints  # among readings: where four channels start that are a quaternion, so -q is as good as q
    )
    # Scratch, only if there are quaternions.
    turns: Matrix
    step: Vector

    def __init__(self, space: Space, either_sign: Sequence[int] = ()) -> None:
        super().__init__()
        self.rotations, self.either_sign = (
            np.array(space.rotations, np.int64),
            np.array(either_sign, np.int64),
        )
        self.turns = np.zeros((len(space.rotations), 4))
        self.step = np.zeros(len(space.periods) if space.rotations or either_sign else 0)
        self.wrapped = np.flatnonzero(space.periods)
        self.periods = space.periods[self.wrapped]
        self.bounded = np.flatnonzero(np.isfinite(space.lower) | np.isfinite(space.upper))
        self.lower, self.upper = space.lower[self.bounded], space.upper[self.bounded]


@noinline
def _wrapped(value: float, period: float) -> float:
    half = period / 2
    return value if -half < value <= half else half - (half - value) % period


@inlined
def wrap(space: StateSpace, values: Vector) -> None:
    """Bring each angle into (-period / 2, period / 2]."""
    for i in range(len(space.wrapped)):
        values[space.wrapped[i]] = _wrapped(values[space.wrapped[i]], space.periods[i])


@inlined
def clamp(space: StateSpace, x: Vector) -> None:
    """Bring a point within the bounds. NaN stays."""
    for i in range(len(space.bounded)):
        if x[space.bounded[i]] < space.lower[i]:
            x[space.bounded[i]] = space.lower[i]
        elif x[space.bounded[i]] > space.upper[i]:
            x[space.bounded[i]] = space.upper[i]


@noinline
def _make_unit(space: StateSpace, x: Vector) -> None:
    for i in range(len(space.rotations)):
        q = quaternions.read(x, space.rotations[i])
        quaternions.write(q, 1 / math.sqrt(quaternions.inner(q, q)), x, space.rotations[i])


@inlined
def normalise(space: StateSpace, x: Vector) -> None:
    """Make a point valid after the dynamics have moved it."""
    wrap(space, x)
    clamp(space, x)
    if len(space.rotations):
        _make_unit(space, x)


@kernel
def _put_turns(space: StateSpace, out: Vector) -> None:
    for i in range(len(space.rotations)):
        quaternions.write(quaternions.read(space.turns[i], 0), 1.0, out, space.rotations[i])


@noinline
def _add_with_rotations(space: StateSpace, x: Vector, scale: float, step: Vector) -> None:
    for i in range(len(space.rotations)):
        at = space.rotations[i]
        turn = quaternions.exp(scale * step[at + 1], scale * step[at + 2], scale * step[at + 3])
        quaternions.write(quaternions.product(turn, quaternions.read(x, at)), 1.0, space.turns[i], 0)
    add_scaled(x, scale, step)
    _put_turns(space, x)


@inlined
def add(space: StateSpace, x: Vector, step: Vector) -> None:
    """x <- x + step"""
    if len(space.rotations):
        copy(step, space.step)  # so that the caller's may stay in registers
        _add_with_rotations(space, x, 1.0, space.step)
    else:
        add_scaled(x, 1.0, step)
    normalise(space, x)


@noinline
def _subtract_with_rotations(space: StateSpace, a: Vector, b: Vector) -> None:
    for i in range(len(space.step)):
        space.step[i] = a[i] - b[i]
    for i in range(len(space.rotations)):
        p, q = quaternions.read(a, space.rotations[i]), quaternions.read(b, space.rotations[i])
        quaternions.write(
            quaternions.log(quaternions.product(p, quaternions.conjugate(q))),
            1.0,
            space.step,
            space.rotations[i],
        )
    for i in range(len(space.either_sign)):
        at = space.either_sign[i]
        if quaternions.inner(quaternions.read(a, at), quaternions.read(b, at)) < 0:
            for j in range(at, at + 4):
                space.step[j] = -a[j] - b[j]


@inlined
def subtract(space: StateSpace, a: Vector, b: Vector, step: Vector) -> None:
    """step = a - b, with angles the short way round."""
    if len(space.step):
        _subtract_with_rotations(space, a, b)
        copy(space.step, step)
    else:
        for i in range(len(step)):
            step[i] = a[i] - b[i]
    wrap(space, step)


@kernel
def displace(space: StateSpace, x: Vector, scale: float, step: Vector, out: Vector) -> None:
    """out = x + scale step, with angles left unwrapped so that a function of them stays continuous."""
    copy(x, out)
    _add_with_rotations(space, out, scale, step)
    clamp(space, out)


@kernel
def as_change_of_point(space: StateSpace, x: Vector, step: Vector) -> None:
    """Make a small step into the change of x's numbers that it causes: (0, d) q / 2 for a rotation."""
    for i in range(len(space.rotations)):
        at = space.rotations[i]
        d = 0.0, step[at + 1], step[at + 2], step[at + 3]
        quaternions.write(quaternions.product(d, quaternions.read(x, at)), 0.5, step, at)


@noinline
def shorten_to_bounds(space: StateSpace, x: Vector, P: Matrix, step: Vector) -> None:
    """Where x + step is past a bound b, take the likeliest point on it: step += P e (b - x - step) / e'P e.

    The states that are correlated with the bounded one then move only as far as it does.
    """
    for i in range(len(space.bounded)):
        state = space.bounded[i]
        reached = x[state] + step[state]
        excess = reached - min(max(reached, space.lower[i]), space.upper[i])
        if excess != 0 and math.isfinite(excess) and P[state, state] > 0:
            add_scaled(step, -excess / P[state, state], P[state])


@kernel
def limit_rotations(space: StateSpace, widened: Matrix, before: Matrix) -> None:
    """A rotation cannot be more than half a turn wrong, and a larger variance would only make the next steps wild."""
    for start in space.rotations:
        for i in range(start + 1, start + 4):
            widened[i, i] = min(widened[i, i], before[i, i] + math.pi**2)
