"""A hardware pendulum: its rate, from a noisy angle alone."""

from pathlib import Path

import numpy as np
from scipy.io import loadmat

import kfstream
from experiments.common import rms, table

RECORDING = (
    Path(__file__).resolve().parents[2] / "shared/data/pendulum/SinglePendulumDataForParameterEstimation.mat"
)
_NOISE, _STEP = 0.02, 0.01
_MODEL = {
    "states": ["theta", "omega"],
    "angles": ["theta"],
    "params": {"a": 0.147755, "m": 0.147585, "I": 1.09119e-4, "k": 2.2394e-4, "g": 9.81},
    "initial": {"x": [np.pi, 0], "P": [10, 100]},
    "dynamics": {"rate": ["omega", "(a*g*m*sin(theta) - k*omega) / (m*a**2 + I)"], "Q": [0, 1e-3]},
    "sensors": {"angle": {"h": ["theta"], "angles": ["angle"], "R": _NOISE**2}},
}


def rate_errors() -> dict[str, float]:
    """The RMSE after the first second, by method."""
    segment = loadmat(RECORDING)["Y_vad"].flat[0]
    angle, rate = (segment if len(segment) == 2 else segment.T)[:, ::10]
    log = {
        "t": np.arange(len(angle)) * _STEP,
        "angle": angle + np.random.default_rng(0).normal(0, _NOISE, len(angle)),
    }
    rates = {
        "Differencing": np.diff(log["angle"], prepend=np.nan) / _STEP,
        "EKF": kfstream.replay(_MODEL, log).x[:, 1],
        "UKF": kfstream.replay(_MODEL, log, filter="ukf").x[:, 1],
        "EKF, smoothed": kfstream.replay(_MODEL, log, smooth=True).x[:, 1],
    }
    return {method: float(rms((estimate - rate)[100:])) for method, estimate in rates.items()}


def section() -> str:
    result = (
        table(["Method", "RMSE of the rate (rad/s)"], rate_errors().items())
        if RECORDING.exists()
        else "The recording was not at hand when this page was built."
    )
    return f"""## A real pendulum

The free swing of a hardware pendulum, from dynamicslab's MultiArm-Pendulum (MIT licence): the first validation
segment at 100 Hz. The filters see only the angle, with {_NOISE} rad of noise added, and are scored against the
recorded rate after the first second.

{result}
"""
