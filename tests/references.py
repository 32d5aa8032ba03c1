"""Published data sets with known results, as models and measurements."""

import math
import tomllib
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def nile_model():
    """The local level model of Durbin and Koopman."""
    return {
        "name": "nile",
        "states": ["level"],
        "initial": {"x": [0], "P": 1e7},
        "dynamics": {"F": [[1]], "Q": 1469.1, "period": 1},
        "sensors": {"volume": {"H": [[1]], "R": 15099}},
    }


def nile_measurements():
    """The yearly flow at Aswan from 1871 to 1970, with the year as the time."""
    from statsmodels.datasets import nile

    data = nile.load().data
    return [{"t": int(year), "z": float(flow)} for year, flow in zip(data.year, data.volume, strict=True)]


def lidar_radar_case(file_name):
    """The model, started at the first fix, and the measurements of one of Udacity's logs."""
    log, model_file = SHARED / "data/udacity" / file_name, SHARED / "models/lidar_radar.toml"
    if not (log.exists() and model_file.exists()):
        pytest.skip("Udacity's lidar and radar logs are not in ../shared")
    model = {"name": "lidar_radar"} | tomllib.loads(model_file.read_text())
    measurements = []
    for line in log.read_text().splitlines():
        tag, *cells = line.split()
        sensor, size = {"L": ("lidar", 2), "R": ("radar", 3)}[tag]
        z, microseconds, truth = cells[:size], cells[size], cells[size + 1 : size + 5]
        measurements.append(
            {
                "t_ns": int(microseconds) * 1000,
                "sensor": sensor,
                "z": [float(value) for value in z],
                "truth": dict(zip(model["states"], map(float, truth), strict=True)),
            }
        )
    first, second = measurements[0]["z"][:2]
    if measurements[0]["sensor"] == "radar":
        first, second = first * math.cos(second), first * math.sin(second)
    model["initial"]["x"] = [first, second, 0, 0]
    return model, measurements
