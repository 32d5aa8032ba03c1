import csv
import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from kfstream.errors import KfstreamError
from kfstream_sensors import Cart, Link
from kfstream_sensors.cli import app


def sim(words, path):
    CliRunner().invoke(app, [*words.split(), "-o", str(path)], catch_exceptions=False)
    return path.read_text().splitlines()


def test_json_lines_hold_the_generators_run_in_order_of_arrival(tmp_path):
    lines = sim("cart --seconds 1 --seed 3 --jitter 0.1 --duplicates 0.1 --loss 0.1", tmp_path / "a.jsonl")
    delivered = Link(jitter=0.1, duplicates=0.1, loss=0.1).deliver(Cart().samples(1, 3), 3)
    expected = [{"id": "cart_pendulum/0", **sample.message()} for _, sample in delivered]
    assert [json.loads(line) for line in lines] == expected


def test_a_table_has_a_row_for_each_instant(tmp_path):
    rows = list(csv.DictReader(sim("cart --seconds 1 --force 2", tmp_path / "a.csv")))
    assert ",".join(rows[0]) == "t,encoder,tilt,force,x_true,v_true,theta_true,omega_true"
    assert [float(row["t"]) for row in rows] == [step / 100 for step in range(100)]
    tilts = [sample.z for sample in Cart(force=2).samples(1) if sample.sensor == "tilt"]
    assert [float(row["tilt"]) for row in rows[::2]] == tilts
    assert {row["tilt"] for row in rows[1::2]} == {""}


def test_members_of_a_fleet_differ(tmp_path):
    rows = list(csv.DictReader(sim("aqm --seconds 1 --fleet 3 --model router", tmp_path / "a.csv")))
    assert ",".join(rows[0]) == "t,id,queue,p,W_true,q_true"
    assert [row["id"] for row in rows] == ["router/0", "router/1", "router/2"] * 40
    assert len({row["q_true"] for row in rows[-3:]}) == 3


@pytest.mark.parametrize(
    ("words", "name", "cause"),
    [
        ("cart", "a.csv", "add --seconds"),
        ("cart --seconds 1", "a.txt", "csv or .jsonl"),
        ("cart --seconds 1", "missing/a.csv", "cannot write"),
        ("cart --seconds nan", "a.csv", "seconds must be"),
        ("cart --seconds 1 --duplicates 0.1", "a.csv", "write .jsonl"),
        ("cart --seconds 1 --model cart/7", "a.csv", "name alone"),
        ("cart --seconds 1 --bind tcp://127.0.0.1:*", "a.csv", "leave out"),
        ("aqm --seconds 1 --flows many", "a.csv", "whole numbers"),
    ],
)
def test_a_bad_command_names_its_cure_and_writes_nothing(tmp_path, words, name, cause):
    with pytest.raises(KfstreamError, match=cause):
        sim(words, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_sensor_loads_no_compiler(tmp_path):
    command = ["-X", "importtime", "-m", "kfstream", "sim", "aqm", "--seconds", "1", "-o", tmp_path / "a.csv"]
    imports = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True).stderr
    assert "kfstream_sensors.logs" in imports
    assert "numba" not in imports
    assert "sympy" not in imports
