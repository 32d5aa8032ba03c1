"""Filters that learn: LMS, adaptive noise, and `kfstream fit`."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from scipy import linalg, signal, stats

import kfstream
from experiments.common import table
from kfstream.analysis.plots import STYLE, plain_log_scale

STEP_AT, SETTLED_AT, END = 1000, 2000, 4000
NIS_BOUNDS = np.array(stats.chi2.interval(0.95, END - SETTLED_AT)) / (END - SETTLED_AT)
NILE_STARTS = [(100, 100), (0.01, 0.01), (100, 0.01), (0.01, 100)]
NILE_R, NILE_Q = 15099, 1469.1


def taps(**lms: Any) -> dict[str, Any]:
    return {
        "filter": "lms",
        "lms": lms,
        "states": ["w0", "w1", "w2"],
        "params": {"r0": 0, "r1": 0, "r2": 0},
        "initial": {"x": [0, 0, 0], "P": 1},
        "dynamics": {"period": 1, "F": np.eye(3), "Q": 0},
        "sensors": {"d": {"H": [["r0", "r1", "r2"]], "R": 0.01}},
    }


def learn(model: dict[str, Any], regressors: Any, desired: Any) -> kfstream.Track:
    pairs = enumerate(zip(regressors.tolist(), desired.tolist(), strict=True))
    return kfstream.replay(
        model,
        [{"t": t, "z": d, "params": dict(zip(model["params"], row, strict=True))} for t, (row, d) in pairs],
    )


def lms_weights(**lms: Any) -> tuple[Any, Any]:
    """Each step's, and Wiener and Hopf's. Three taps fit a plant of four, so the best are not the plant's."""
    random, plant, colour = np.random.default_rng(2), np.array([1, -0.5, 0.3, 0.6]), 0.6
    u = signal.lfilter([1], [1, -colour], random.normal(size=30_000))
    desired = signal.lfilter(plant, [1], u) + random.normal(0, 0.1, len(u))
    correlation = linalg.toeplitz(colour ** np.arange(4))
    weights = learn(taps(**lms), linalg.toeplitz(u, np.zeros(3)), desired).x
    return weights, np.linalg.solve(correlation[:3, :3], correlation[:3] @ plant)


def noise_step(adaptive: Any, seed: int, Q_factor: float = 1, R_factor: float = 1) -> tuple[Any, Any]:
    """Each step's NIS and (Q, R) factors, for a cruising target whose true noise changes at STEP_AT."""
    model = {
        "states": ["p", "v"],
        "initial": {"t": 0, "x": [0, 0], "P": 0},
        "dynamics": {"period": 1, "F": [[1, 1], [0, 1]], "Q": [0, 0.01]},
        "sensors": {"y": {"H": [[1, 0]], "R": 1, "gate": 0.9999}},
        "adaptive": adaptive,
    }
    random, after = np.random.default_rng(seed), np.arange(END) >= STEP_AT
    velocity = np.cumsum(random.normal(0, 0.1 * np.where(after, Q_factor, 1) ** 0.5))
    readings = np.cumsum(velocity) - velocity + random.normal(0, np.where(after, R_factor, 1) ** 0.5)
    running, nis, factors = kfstream.Filter(model), [], []
    for t, z in enumerate(readings.tolist(), 1):
        nis.append(running.observe(t=t, z=z).nis)
        scales = running.noise_scales
        factors.append([scales["Q"], *scales["R"]["y"]] if scales else [1, 1])
    return np.array(nis), np.array(factors)


def fit_the_nile(R_factor: float, Q_factor: float) -> tuple[float, float]:
    from statsmodels.datasets import nile

    with tempfile.TemporaryDirectory() as folder:
        model, log = Path(folder, "nile.toml"), Path(folder, "nile.csv")
        nile.load().data.rename(columns={"year": "t"}).to_csv(log, index=False)
        model.write_text(
            f'states = ["level"]\ninitial = {{ x = [0], P = 1e7 }}\n'
            f"[dynamics]\nperiod = 1\nF = [[1]]\nQ = {NILE_Q * Q_factor}\n"
            f"[sensors.volume]\nH = [[1]]\nR = {NILE_R * R_factor}\n"
        )
        done = subprocess.run(
            [sys.executable, "-m", "kfstream", "fit", model, log], capture_output=True, check=True
        )
    tuned = tomllib.loads(done.stdout.decode())
    return tuned["sensors"]["volume"]["R"], tuned["dynamics"]["Q"]


def _draw(path: Path, weights: Any, best: Any, runs: dict[str, Any]) -> None:
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(13, 3.2), layout="constrained")
        left, middle, right = figure.subplots(1, 3)
        left.plot(weights[:6000])
        left.hlines(best, 0, 6000, "k", "--", lw=0.8)
        left.set_title("LMS weights; Wiener-Hopf dashed")
        for name, (nis, _) in runs.items():
            middle.plot(np.arange(199, END), np.convolve(nis, np.ones(200) / 200, "valid"), label=name)
        middle.hlines(np.array(stats.chi2.interval(0.95, 200)) / 200, 0, END, "k", "--", lw=0.8)
        middle.set_title("mean NIS of the last 200; 95% bounds dashed")
        right.plot(runs["adaptive"][1], label=["Q (truly 1)", "R (truly 1, then 10)"])
        right.set_title("adaptive factors")
        for axes in (middle, right):
            plain_log_scale(axes)
            axes.legend()
        figure.supxlabel("reading", fontsize=9)
        figure.savefig(path, dpi=80)


def section(images: Path) -> str:
    plain, best = lms_weights(mu=0.002, normalized=False)
    normalised = lms_weights(mu=0.01, epsilon=1)[0]
    weights = [
        ["Wiener-Hopf", *best],
        ["Plain, mu = 0.002", *plain[5000:].mean(0)],
        ["Normalised, mu = 0.01", *normalised[5000:].mean(0)],
    ]
    runs = {name: noise_step(name == "adaptive", 0, R_factor=10) for name in ("adaptive", "fixed")}
    _draw(images / "learning.png", plain, best, runs)
    Q, R = np.median(runs["adaptive"][1][SETTLED_AT:], axis=0)
    nis = {name: run[0][SETTLED_AT:].mean() for name, run in runs.items()}
    fits = [[f"{a:g}, {b:g}", *(f"{value:.1f}" for value in fit_the_nile(a, b))] for a, b in NILE_STARTS]
    return f"""## Learning: LMS, adaptive noise and `fit`

![LMS weights, and NIS and noise factors after a step in R](images/learning.png)

**LMS.** Three taps identify a plant of four from a coloured input. The weights are means over readings 5,000 to 30,000.

{table(["Weights", "w0", "w1", "w2"], weights)}

**Adaptive noise.** The true R of a constant-velocity target steps up tenfold at reading {STEP_AT:,}. From reading
{SETTLED_AT:,} to {END:,} the mean NIS is {nis["adaptive"]:.3f} with `adaptive = true` and {nis["fixed"]:.1f} without.
Its 95% bounds are {NIS_BOUNDS[0]:.3f} and {NIS_BOUNDS[1]:.3f}.
The median factors are {R:.2f} on R and {Q:.2f} on Q.

**`fit`.** The Nile's yearly flow (as statsmodels ships it), as a random walk. The published fit is R = {NILE_R} and
Q = {NILE_Q}.

{table(["Start, as factors on R and Q", "R", "Q"], fits)}
"""
