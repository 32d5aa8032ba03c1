"""How states, and readings, are added and subtracted. Only this file knows of angles and bounds.

A point is a value of the state x. A step is a difference of two points, and P is the covariance of a step.
Kernels pass from one to the other only through this file. A step may have fewer degrees of freedom than a point:
the entries that it does not need stay zero, and so do their rows and columns of P.
"""

import math

import numpy as np

from kfstream.model.compiled import Space
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, noinline
from kfstream.native.linalg import add_scaled
from kfstream.native.structs import Ints, Matrix, Struct, Vector


class StateSpace(Struct):
    wrapped: Ints  # indices
    periods: Vector  # of those
    bounded: Ints
    lower: Vector  # of those
    upper: Vector

    def __init__(self, space: Space) -> None:
        super().__init__()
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


@inlined
def normalise(space: StateSpace, x: Vector) -> None:
    """Make a point valid after the dynamics have moved it."""
    wrap(space, x)
    clamp(space, x)


@inlined
def add(space: StateSpace, x: Vector, step: Vector) -> None:
    """x <- x + step"""
    add_scaled(x, 1.0, step)
    normalise(space, x)


@inlined
def subtract(space: StateSpace, a: Vector, b: Vector, step: Vector) -> None:
    """step = a - b, with angles the short way round."""
    for i in range(len(step)):
        step[i] = a[i] - b[i]
    wrap(space, step)


@inlined
def displace(space: StateSpace, x: Vector, scale: float, step: Vector, out: Vector) -> None:
    """out = x + scale step, with angles left unwrapped so that a function of them stays continuous."""
    copy(x, out)
    add_scaled(out, scale, step)
    clamp(space, out)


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
