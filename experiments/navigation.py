"""Navigation on real recordings: an IMU through outages, ranges among buildings, a robot's bag and a drone."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import kfstream
from experiments.common import rms, table

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
# Not in steps of 45 degrees: those are the steps of the filter's own search, and would all give one result.
HEADINGS = range(0, 400, 50)
BAG_MARK, BAG_TOLERANCE = (-40.0454, -76.9988, -2.6974), 1.045
_SINGLE_NOISES = (0.3, 1, 2, 3, 5, 10)


def _horizontal_rmse(track: kfstream.Track, truth: pl.DataFrame, prefix: str = "") -> float:
    errors = [
        np.interp(truth["t"], track.t, track.x[:, track.states.index(name)]) - truth[prefix + name].to_numpy()
        for name in ("east", "north")
    ]
    return float(rms(np.hypot(*errors)))


def outage_error(data: Path, wheels: int, heading: float) -> float:
    """With the IMU turned about its vertical axis by `heading` degrees."""
    imu, fixes = (pl.read_csv(data / f"gnss_imu/drive_{name}.csv") for name in ("imu", "gnss"))
    cos, sin = np.cos(np.radians(heading)), np.sin(np.radians(heading))
    for x, y in (("gx", "gy"), ("ax", "ay")):
        imu = imu.with_columns(**{x: cos * pl.col(x) + sin * pl.col(y), y: cos * pl.col(y) - sin * pl.col(x)})
    given = fixes.filter(outage=0).select("t", "lat", "lon", "height")
    log = pl.concat([imu, given], how="diagonal").sort("t", maintain_order=True)
    track = kfstream.replay("ins", log, params={"wheels": wheels})
    withheld = fixes.filter(pl.col("outage").shift(-1) == 1, outage=1, fix=1)
    return _horizontal_rmse(track, withheld)


def ranges_error(data: Path, loss: str | None) -> float:
    model = kfstream.load_model(EXAMPLES / "satellite_ranges.toml").to_dict()
    model["sensors"]["range"]["loss"] = loss
    logs = [data / f"berlin/berlin_{name}.csv" for name in ("ranges", "odometry")]
    track = kfstream.replay(model, logs, mapping=EXAMPLES / "satellite_ranges_mapping.toml")
    return _horizontal_rmse(track, pl.read_csv(data / "berlin/berlin_truth.csv"))


def bag_miss(data: Path) -> float:
    track = kfstream.replay(
        EXAMPLES / "husky.toml", data / "ros1/test1.bag", mapping=EXAMPLES / "husky_mapping.toml"
    )
    return float(np.linalg.norm(track.x[-1, :3] - BAG_MARK))


def _filterpy_error(model: dict[str, Any], log: pl.DataFrame, noises: list[float]) -> float:
    from filterpy.kalman import IMMEstimator, KalmanFilter  # type: ignore[import-untyped]

    F, G = (np.array(model["dynamics"][key], float) for key in "FG")
    filters = [KalmanFilter(4, 2) for _ in noises]
    for each, q in zip(filters, noises, strict=True):
        each.x, each.P = np.array(model["initial"]["x"], float), model["initial"]["P"] * np.eye(4)
        each.F, each.Q = F, q * G @ G.T
        each.H, each.R = np.eye(2, 4), model["sensors"]["position"]["R"] * np.eye(2)
    matrix = np.array(model["switching"]["matrix"])
    peer = IMMEstimator(filters, np.ones(len(noises)), matrix) if len(noises) > 1 else filters[0]
    errors = []
    for row in log.select("east", "north", "true_east", "true_north").to_numpy():
        peer.predict()
        peer.update(row[:2])
        errors.append(np.linalg.norm(peer.x[:2] - row[2:]))
    return float(rms(errors))


def drone_errors(data: Path) -> dict[str, tuple[float, float]]:
    """Ours and FilterPy's, for the best single filter and for the IMM."""
    model, log = kfstream.load_model(EXAMPLES / "drone.toml").to_dict(), pl.read_csv(data / "drone/uav.csv")
    model["initial"]["t"] = log["t"][0] - 1  # FilterPy predicts before its first reading
    single = {key: value for key, value in model.items() if key not in ("modes", "switching")}

    def error(source: dict[str, Any]) -> float:
        return _horizontal_rmse(kfstream.replay(source, log.select("t", "east", "north")), log, "true_")

    return {
        "The best single filter": (
            min(error(single | {"params": {"q": q}}) for q in _SINGLE_NOISES),
            min(_filterpy_error(model, log, [q]) for q in _SINGLE_NOISES),
        ),
        "IMM": (
            error(model),
            _filterpy_error(model, log, [mode["params"]["q"] for mode in model["modes"].values()]),
        ),
    }


def _outages(data: Path) -> str:
    errors = np.array([[outage_error(data, wheels, heading) for wheels in (0, 1)] for heading in HEADINGS])
    rows: list[list[Any]] = [
        ["`ins`, the best heading", *(f"{each:.2f}" for each in errors.min(axis=0))],
        ["`ins`, the worst heading", *(f"{each:.2f}" for each in errors.max(axis=0))],
        ["That project's own filter", 2.97, 2.35],
    ]
    return f"""## Inertial navigation through outages

A 549 s drive from rtklibexplorer/GNSS_IMU (BSD-3-Clause): an IMU at 100 Hz and RTK fixes at 4 Hz. For 15 s in each 45
the fixes are withheld. The score is the horizontal RMSE against those with an RTK fix, less each outage's last, with no
smoothing. [`ins`](bundled/ins.md) runs with the IMU turned to each of {len(HEADINGS)} headings, 50° apart.
It is told neither the heading, nor the mounting, nor the accuracy of the fixes. Its settings were chosen on this drive.

{table(["Filter", "Free (m)", "With wheels (m)"], rows)}
"""


def _ranges(data: Path) -> str:
    rows = [[f"`{loss}`" if loss else "None", ranges_error(data, loss)] for loss in (None, "huber", "cauchy")]
    return f"""## Satellite ranges among tall buildings

The smartLoc drive through Berlin, from TUC-ProAut/libRSF (CC BY-SA 4.0). Many of its ranges are reflections.
`examples/satellite_ranges.toml` takes them with the car's odometry, from the true start.

{table(["Loss", "Horizontal RMSE (m)"], rows)}
"""


def _bag(data: Path) -> str:
    return f"""## robot_localization's own test

That project (BSD) tests its EKF on `test1.bag`, a drive of a Husky robot: the last position must be within
{BAG_TOLERANCE} m of a mark. The mark is its own earlier result, and not the truth. `examples/husky.toml`,
straight from the bag, ends {bag_miss(data):.2f} m from it.
"""


def _drone(data: Path) -> str:
    rows = [[name, f"{ours:.2f}", f"{peers:.2f}"] for name, (ours, peers) in drone_errors(data).items()]
    return f"""## A drone that manoeuvres

A real track from dstl/Stone-Soup (MIT), with 10 m of simulated noise. `examples/drone.toml` has a mode for straight
flight and one for turns. The single filter has the best of {len(_SINGLE_NOISES)} noise levels.
The score is the horizontal RMSE.

{table(["Filter", "kfstream (m)", "FilterPy (m)"], rows)}
"""


def section(data: Path) -> str:
    return "\n".join(part(data) for part in (_outages, _ranges, _bag, _drone))
