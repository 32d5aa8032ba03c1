"""In-memory replay against FilterPy: the same model and data, in turns, in one run."""

import argparse
import platform
import statistics
import sys
import time
from importlib.metadata import version

import numpy as np
from filterpy.kalman import KalmanFilter

import kfstream

DT, DENSITY, NOISE, MISSING = 0.1, 0.5, 4.0, 0.1
# Constant velocity in the plane, in the order px, py, vx, vy.
F = np.kron([[1, DT], [0, 1]], np.eye(2))
Q = np.kron([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]], DENSITY * np.eye(2))
H, R, P0 = np.eye(2, 4), NOISE * np.eye(2), 100 * np.eye(4)
MODEL = {
    "states": ["px", "py", "vx", "vy"],
    "initial": {"t": 0, "x": [0, 0, 0, 0], "P": P0},
    "dynamics": {"A": np.eye(4, k=2), "Q": [0, 0, DENSITY, DENSITY]},
    "sensors": {"position": {"H": H, "R": R}},
}


def simulate(steps):
    random = np.random.default_rng(1)
    kicks = random.multivariate_normal(np.zeros(4), Q, steps)
    velocity = np.cumsum(kicks[:, 2:], axis=0)
    position = np.cumsum(kicks[:, :2] + DT * (velocity - kicks[:, 2:]), axis=0)
    z = position + random.normal(0, NOISE**0.5, (steps, 2))
    z[random.random(steps) < MISSING] = np.nan
    return DT * np.arange(1, steps + 1), z


def with_kfstream(model, t, z):
    track = kfstream.replay(model, {"t": t, "position": z})
    return track.x, track.P


def with_filterpy(readings):
    kalman = KalmanFilter(dim_x=4, dim_z=2)
    kalman.x, kalman.P, kalman.F, kalman.Q, kalman.H, kalman.R = np.zeros(4), P0.copy(), F, Q, H, R
    x, P = np.empty((len(readings), 4)), np.empty((len(readings), 4, 4))
    for step, reading in enumerate(readings):
        kalman.predict()
        if reading is not None:
            kalman.update(reading)
        x[step], P[step] = kalman.x, kalman.P
    return x, P


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--target", type=float, default=50, help="fail below this ratio")
    options = parser.parse_args()

    t, z = simulate(options.steps)
    model = kfstream.load_model(MODEL)
    readings = [None if np.isnan(row).all() else row for row in z]
    runs = {"kfstream": lambda: with_kfstream(model, t, z), "filterpy": lambda: with_filterpy(readings)}
    # This round also loads the kernels, and is not timed.
    for ours, theirs in zip(*(run() for run in runs.values()), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-7)

    microseconds = {name: [] for name in runs}
    for _ in range(options.rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            microseconds[name].append((time.perf_counter() - start) * 1e6 / options.steps)

    print(
        f"{options.steps} steps, {options.rounds} rounds, Python {platform.python_version()}; the answers agree"
    )
    medians = {name: statistics.median(times) for name, times in microseconds.items()}
    for name, times in microseconds.items():
        print(
            f"{name} {version(name)}: median {medians[name]:.3f} us a step ({min(times):.3f} to {max(times):.3f})"
        )
    ratio = medians["filterpy"] / medians["kfstream"]
    print(f"ratio: {ratio:.1f} (target: {options.target:g})")
    return 0 if ratio >= options.target else 1


if __name__ == "__main__":
    sys.exit(main())
