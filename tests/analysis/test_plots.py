import subprocess
import sys

import numpy as np
import pytest

from kfstream.analysis.plots import draw_replay
from kfstream.loading import compile_model
from kfstream.logs.settings import LogSettings
from kfstream.mapping.logs import MappedLogs
from kfstream.replaying.run import Replay
from serving import walk


def panels(model, log):
    compiled = compile_model(model)
    figure = draw_replay(Replay(compiled, MappedLogs(compiled.spec, log, LogSettings()), detailed=True))
    return {axes.get_title("left").split(":")[0].split(";")[0]: axes for axes in figure.axes}


def drawn(axes):
    return [line.get_ydata().tolist() for line in axes.lines if isinstance(line.get_ydata(), np.ndarray)]


def test_it_shows_readings_estimate_truth_nis_and_eigenvalues():
    model = walk("walk", sensors={"y": {"H": [[1]], "R": 1, "gate": 0.99}})
    found = panels(model, {"t": [1, 5, 6], "y": [1, 5, 99], "level_true": [1, 4, 4]})
    assert list(found) == ["level", "error of level", "NIS", "eigenvalues of the covariance"]
    assert drawn(found["level"]) == [pytest.approx([2 / 3, 72 / 17, 72 / 17]), [1, 5], [99], [1, 4, 4]]
    assert drawn(found["NIS"])[0][0] == pytest.approx(1 / 3)
    assert drawn(found["eigenvalues of the covariance"]) == [pytest.approx([2 / 3, 14 / 17, 31 / 17])]


def test_thinning_a_long_log_keeps_a_lone_spike():
    readings = np.zeros(200_000)
    readings[77_777] = 50
    _, shown, _ = drawn(panels(walk("walk"), {"t": np.arange(200_000), "y": readings})["level"])
    assert len(shown) < 5000
    assert max(shown) == 50


@pytest.mark.parametrize("log", ['{"t": 1, "z": 1, "id": "$\\\\bad{$"}\n', '{"t": 1}\n{"t": 2}\n'])
def test_the_command_draws_odd_logs_and_keeps_names_as_text(log, tmp_path):
    (tmp_path / "log.jsonl").write_text(log)
    command = [
        sys.executable,
        "-m",
        "kfstream",
        "replay",
        "random_walk",
        "log.jsonl",
        "--smooth",
        "--plot",
        "p.png",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "Warning" not in done.stderr
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
