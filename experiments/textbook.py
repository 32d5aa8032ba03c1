"""The two-state benchmark of robust filtering, with a wrong entry in F."""

from typing import Any

import numpy as np

import kfstream
from experiments.common import table, variant

PUBLISHED = {-0.3: 551.2, 0.0: 36.0, 0.3: 8352.8}
_G, _H = np.array([-6, 1]), np.array([-100, 10])
SETTLING = 12_000  # the KF has a pole at 0.9992


def prediction_errors(kind: str, d: float, process: Any, sensor: Any) -> tuple[Any, Any]:
    """Simulate under these noises, with F[1][1] off by d. Gives each step's error, and the last predicted P."""
    running = kfstream.Filter(variant("textbook", filter=kind))
    for t in range(SETTLING):
        running.observe(t=t, z=0)
    F, x, errors = np.array([[0, -0.5], [1, 1 + d]]), np.zeros(2), []
    for t, (w, v) in enumerate(zip(process, sensor, strict=True), SETTLING):
        x = F @ x + _G * w
        predicted = running.observe(t=t)
        errors.append(x - predicted.x)
        running.observe(t=t, z=float(_H @ x + v))
    return np.array(errors), predicted.P


def exact_error_covariance(kind: str, d: float) -> tuple[Any, Any]:
    """A settled linear filter's error covariance is the energy of its error after one unit of each noise."""
    impulse, silence = np.arange(SETTLING) == 0, np.zeros(SETTLING)
    (first, P), (second, _) = (
        prediction_errors(kind, d, impulse, silence),
        prediction_errors(kind, d, silence, impulse),
    )
    return first.T @ first + second.T @ second, P


def section(steps: int = 500_000) -> str:
    rows, bounds = [["KF, published", *map(str, PUBLISHED.values()), ""]], {}
    for kind in ("kf", "robust"):
        exact, sampled = [], []
        for d in PUBLISHED:
            covariance, bounds[kind] = exact_error_covariance(kind, d)
            errors = prediction_errors(kind, d, *np.random.default_rng(0).normal(size=(2, steps)))[0]
            batches = np.mean(errors[:, 0].reshape(20, -1) ** 2, axis=1)
            exact.append(f"{covariance[0, 0]:.1f}")
            sampled.append(f"{batches.mean():.1f} ± {batches.std(ddof=1) / 20**0.5:.1f}")
        rows += [
            [f"`{kind}`, {how}", *cells, f"{bounds[kind][0, 0]:.1f}"]
            for how, cells in (("impulses", exact), ("noise", sampled))
        ]
    simulated = exact_error_covariance("kf", 0)[0]
    return f"""## The textbook system: KF and `robust`

The bundled `textbook` model, a benchmark of robust filtering. The true F[1][1] is 1 + d, and the table gives the
variance of the one-step prediction error in x1. "Impulses" feeds a settled filter one unit of each noise, and sums
the squared errors, which gives the variance with no sampling error. "Noise" is {steps:,} steps of random noise, with
its standard error.

{table(["Filter", *(f"d = {d:g}" for d in PUBLISHED), "Its own P"], rows)}

With d = 0 the KF's simulated error covariance is {np.round(simulated, 6).tolist()}.
Its own predicted P, the Riccati solution, is {np.round(bounds["kf"], 6).tolist()}.
"""
