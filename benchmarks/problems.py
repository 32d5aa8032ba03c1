"""The linear model that the benchmarks share, and readings from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
STEP, DENSITY, NOISE, MISSING = 0.1, 0.5, 4.0, 0.1


@dataclass(frozen=True)
class Problem:
    """x' = A x + noise of density W, read as H x + noise of variance R. It starts from zero at t = 0."""

    A: Floats
    W: Floats
    H: Floats

    @cached_property
    def R(self) -> Floats:
        return NOISE * np.eye(len(self.H))

    @cached_property
    def P0(self) -> Floats:
        return 100 * np.eye(len(self.A))

    @cached_property
    def discrete(self) -> tuple[Floats, Floats]:
        """F and Q for one step, by Van Loan's method."""
        from scipy.linalg import expm

        n = len(self.A)
        both = expm(STEP * np.block([[-self.A, self.W], [np.zeros((n, n)), self.A.T]]))
        F = np.ascontiguousarray(both[n:, n:].T)
        Q = F @ both[:n, n:]
        return F, (Q + Q.T) / 2

    def model(self) -> dict[str, Any]:
        return {
            "name": "bench",
            "states": [f"x{index}" for index in range(len(self.A))],
            "initial": {"t": 0, "x": [0] * len(self.A), "P": self.P0.tolist()},
            "dynamics": {"A": self.A.tolist(), "Q": self.W.tolist()},
            "sensors": {"y": {"H": self.H.tolist(), "R": self.R.tolist()}},
        }

    def readings(self, steps: int, missing: float = MISSING) -> Floats:
        random = np.random.default_rng(1)
        z = random.normal(0, NOISE**0.5, (steps, len(self.H)))
        z += np.sin(np.arange(steps) / 50)[:, None]
        z[random.random(steps) < missing] = np.nan
        return z


# Constant velocity in the plane: two positions, then two velocities.
PLANE = Problem(np.eye(4, k=2), np.diag([0, 0, DENSITY, DENSITY]), np.eye(2, 4))


def plane_over(dt: float) -> tuple[Floats, Floats]:
    """Its F and Q in closed form, which is the quickest way for a peer to get them."""
    a, b, c = DENSITY * dt**3 / 3, DENSITY * dt**2 / 2, DENSITY * dt
    F = np.array([[1, 0, dt, 0], [0, 1, 0, dt], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    return F, np.array([[a, 0, b, 0], [0, a, 0, b], [b, 0, c, 0], [0, b, 0, c]])


def dense(states: int, channels: int) -> Problem:
    """Stable, and with no zeros to gain from."""
    random = np.random.default_rng(2)
    turning, mixing = random.normal(0, 0.3, (2, states, states))
    A = turning - turning.T - 0.2 * np.eye(states)
    return Problem(A, mixing @ mixing.T, random.normal(size=(channels, states)))
