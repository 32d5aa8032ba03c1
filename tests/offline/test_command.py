"""`kfstream replay` as a process."""

import csv
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from references import lidar_radar_case, nile_measurements, nile_model
from serving import command

ROOT = Path(__file__).parents[2]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(entry)}" for key, entry in value.items()) + "}"
    return json.dumps(value)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_model(model):
    Path("model.toml").write_text("".join(f"{key} = {toml(value)}\n" for key, value in model.items()))


def kfstream(arguments, status=0):
    done = command(*arguments.split())
    assert done.returncode == status, done.stderr
    return done


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_nile():
    write_model(nile_model())
    Path("nile.csv").write_text("year,flow\n" + "".join(f"{m['t']},{m['z']}\n" for m in nile_measurements()))
    done = kfstream("replay model.toml nile.csv --time year --map volume.volume=flow --summary s.json")
    estimates, summary = rows(done.stdout), json.loads(Path("s.json").read_text())
    assert list(estimates[0]) == ["t", "level", "level_var"]
    assert [row["t"] for row in estimates] == [str(year) for year in range(1871, 1971)]
    assert [float(estimates[i]["level"]) for i in (0, -1)] == approx([1118.3115, 798.3703], abs=5e-5)
    assert summary["log_likelihood"] == approx(-641.5856, abs=5e-5)
    assert summary["outcomes"]["updated"] == 100
    assert done.stderr.splitlines() == [
        "nile.csv: time is column 'year', in seconds (--time-unit changes that)",
        "100 estimate(s); 100 updated",
    ]


@pytest.mark.parametrize(
    ("log", "bounds"),
    [
        ("obj_pose-laser-radar-synthetic-input.txt", [0.11, 0.11, 0.52, 0.52]),
        ("sample-laser-radar-measurement-data-1.txt", [0.08, 0.08, 0.60, 0.60]),
    ],
)
def test_lidar_and_radar(log, bounds):
    model, measurements = lidar_radar_case(log)
    write_model(model)
    Path("log.jsonl").write_text("".join(json.dumps(each) + "\n" for each in measurements))
    assert kfstream("replay model.toml log.jsonl -o out.csv").stdout == ""
    errors = [
        [float(row[state]) - measurement["truth"][state] for state in model["states"]]
        for row, measurement in zip(rows(Path("out.csv").read_text()), measurements, strict=True)
    ]
    assert (np.sqrt(np.mean(np.square(errors), axis=0)) <= bounds).all()


def test_a_simulated_fleet_replays_alike_from_both_formats():
    outputs = []
    for log in ("fleet.csv", "fleet.jsonl"):
        kfstream(f"sim cart --fleet 3 --seconds 1 --seed 1 --loss 0.1 --jitter 0.05 -o {log}")
        outputs.append(kfstream(f"replay cart_pendulum {log}").stdout)
    assert outputs[0] == outputs[1]
    assert {row["id"] for row in rows(outputs[0])} == {f"cart_pendulum/{key}" for key in range(3)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o out.csv --summary s.json", "log.csv, line 3: 'high' in column 'volume' is not a number"),
        ("-o ./log.csv", "is an input"),
        ("--summary model.toml", "is an input"),
        ("-o out.csv --summary out.csv", "two outputs"),
        ("-o out.csv --summary nowhere/s.json", "cannot write nowhere/s.json"),
        ("-o out.xlsx", "written as CSV"),
        ("--map volume", "should be SENSOR.CHANNEL=COLUMN"),
        ("--filter best", "filter: should be"),
    ],
)
def test_a_failed_run_says_why_and_changes_nothing(options, message):
    write_model(nile_model())
    Path("log.csv").write_text("t,volume\n1,1\n2,high\n")
    Path("out.csv").write_text("good")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = kfstream(f"replay model.toml log.csv {options}", status=1)
    assert (done.stdout, done.stderr.count("error: ")) == ("", 1)
    assert message in done.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_manuals_example_runs_without_polars():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/replay.md").read_text(), re.DOTALL)
    code += "import sys; assert 'polars' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=180)
    assert (done.returncode, done.stderr) == (0, "")
