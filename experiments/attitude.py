"""The bundled `imu` on the BROAD benchmark, beside VQF."""

from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

import kfstream
from experiments.common import rms, table

_INPUTS = ["gx", "gy", "gz", "ax", "ay", "az", "mx", "my", "mz"]


def angle_errors(estimate: NDArray[np.float64], truth: Rotation) -> NDArray[np.float64]:
    """For each quaternion, the total and the inclination error in degrees."""
    error = Rotation.from_quat(estimate, scalar_first=True) * truth.inv()
    upright = error.apply([0, 0, 1])[:, 2].clip(-1, 1)
    return np.column_stack([np.degrees(error.magnitude()), np.degrees(np.arccos(upright))])


def score(recording: Path) -> NDArray[np.float64]:
    """The RMS total and inclination errors, and the total that the filter's own P expects, in degrees."""
    log = pl.read_parquet(recording)
    track = kfstream.replay("imu", log.select("t", *_INPUTS))
    truth = log.select("qw", "qx", "qy", "qz").to_numpy().astype(float)
    scored = log["movement"].to_numpy() & np.isfinite(truth).all(axis=1)
    errors = angle_errors(track.x[scored, :4], Rotation.from_quat(truth[scored], scalar_first=True))
    # Each angle is twice a change of the quaternion.
    expected = 2 * np.sqrt(track.P[scored, :4, :4].trace(axis1=1, axis2=2).mean())
    return np.append(rms(errors, axis=0), np.degrees(expected))


def vqf_scores(folder: Path) -> dict[str, tuple[float, float]]:
    """The total and the inclination error, by trial."""
    rows = pl.read_csv(folder / "vqf_scores.csv").filter(method="vqf").select("trial", "total", "inclination")
    return {trial: (total, inclination) for trial, total, inclination in rows.iter_rows()}


def _results(folder: Path) -> str:
    peer = vqf_scores(folder)
    scores = np.array([[*score(folder / f"{trial}.parquet"), *peer[trial]] for trial in peer])
    names = [*(trial.replace("_", " ") for trial in peer), "**Mean**"]
    cells = np.vstack([scores, scores.mean(axis=0)])[:, [0, 3, 1, 4, 2]]
    rows = [[name, *(f"{cell:.2f}" for cell in row)] for name, row in zip(names, cells, strict=True)]
    total, inclination = (scores[:, :2] < scores[:, 3:]).sum(axis=0)
    return f"""{table(["Trial", "Total", "VQF", "Inclination", "VQF", "Total that P expects"], rows)}

Of the {len(peer)} trials, `imu` has the smaller total error in {total}, and the smaller inclination
error in {inclination}."""


def section(data: Path) -> str:
    folder = data / "broad"
    result = (
        _results(folder) if folder.exists() else "The recordings were not at hand when this page was built."
    )
    return f"""## Attitude

Trials of the BROAD benchmark (Laidig, Caruso, Cereatti and Seel, Data 6(7), 2021; CC BY 4.0): an IMU that is moved by
hand, at 286 Hz, with optical tracking as the truth. Each figure is the RMS error in degrees while it moves. The
bundled `imu` and VQF 2.1.2 both run with their defaults, without smoothing. The defaults of `imu` were chosen on these
trials.

{result}
"""
