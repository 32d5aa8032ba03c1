"""Each command of docs/recipes.md, on the public logs that it names."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from references import SHARED
from serving import command

PAGE = (Path(__file__).parents[2] / "docs/recipes.md").read_text()
COMMANDS = [
    shlex.split(line)[1:] for line in PAGE.replace("\\\n", " ").splitlines() if line.startswith("kfstream ")
]
pytestmark = pytest.mark.skipif(not (SHARED / "data").exists(), reason="the public logs are not in ../shared")

# By model or log: the measurements that it holds, and where it ends (or for Udacity's, the bounds on the RMSE).
EXPECTED = {
    "obj_pose-laser-radar-synthetic-input.txt": (500, [0.11, 0.11, 0.52, 0.52]),
    "2014-02-14-002-Data.csv": (300 + 276 + 1500, (51.028996, 13.737661)),
    "Location.csv": (1091, None),
    "Barometer.csv": (None, None),
    "around-visnjan-with-car.gpx": (104, None),
    "test1.bag": (11865 + 3952 + 989, None),
    "examples/husky.toml": (11865 + 3952, None),
    "berlin_ranges.csv": (20038, None),
    "nav2_turtlebot.mcap": (135, None),
    "alloy_json.mcap": (60, None),
    "alloy_ros2.mcap": (60, None),
}
ONLY_INPUTS = {"berlin_ranges.csv": 1372}  # the rows of odometry


@pytest.fixture
def folder(tmp_path):
    for path in [*SHARED.glob("data/*/*.*"), SHARED / "models/lidar_radar.toml"]:
        if not path.name.startswith("LICENSE"):
            (tmp_path / path.name).symlink_to(path)
    (tmp_path / "examples").symlink_to(Path(__file__).parents[2] / "examples")
    return tmp_path


def case(words):
    """Each plot takes seconds, so the quick run keeps to a few."""
    name = words[2] if words[0] == "replay" else words[0]
    is_quick = name.endswith(("inspect", ".gpx", ".bag")) and not words[1].startswith("examples/")
    return pytest.param(words, id=name, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("words", [case(words) for words in COMMANDS])
def test_a_recipe(words, folder):
    extra = ["--summary", "summary.json", "-o", "track.csv"] if words[0] == "replay" else []
    done = command(*words, *extra, cwd=folder)
    assert done.returncode == 0, done.stderr
    if not extra:
        assert "/fix.latitude" in done.stdout
        return
    summary, track = json.loads((folder / "summary.json").read_text()), pl.read_csv(folder / "track.csv")
    count, end = EXPECTED.get(words[1]) or EXPECTED[words[2]]
    readings = sum(summary["outcomes"].values()) - ONLY_INPUTS.get(words[2], 0)
    assert readings == summary["outcomes"]["updated"] == (count or len(track))
    assert (folder / words[words.index("--plot") + 1]).stat().st_size > 20_000
    if isinstance(end, list):
        assert (np.array(list(summary["rmse"].values())) <= end).all()
    elif end:
        assert track.select("latitude", "longitude").row(-1) == pytest.approx(end, abs=2e-4)


def test_the_queue_samples_run_from_python(folder, monkeypatch):
    monkeypatch.chdir(folder)
    exec(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[0], names := {})
    outcomes, samples = names["track"].summary["outcomes"], names["samples"]
    assert (outcomes["updated"], outcomes["predicted"]) == (734, 16)
    readings = np.array([sample.get("backlog_pkts", np.nan) for sample in samples])
    assert np.nanmean(names["track"].x[:, 0]) == pytest.approx(np.nanmean(readings), rel=0.05)
    assert 0.5 < names["track"].summary["mean_nis"]["value"] < 2
