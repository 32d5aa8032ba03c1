import numpy as np
import pytest

from kfstream.analysis.plots import draw_replay
from kfstream.loading import compile_model
from kfstream.offline.formats.settings import LogSettings
from kfstream.offline.mapping.logs import MappedLogs
from kfstream.offline.replay.run import Replay
from serving import command, walk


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
    done = command("replay", "random_walk", "log.jsonl", "--smooth", "--plot", "p.png", cwd=tmp_path)
    assert "Warning" not in done.stderr
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_readings_and_truth_wrap_as_their_state_does():
    model = walk("walk", angles=["level"], units={"level": "deg"}, sensors={"y": {"H": [[1]], "R": 1e-9}})
    found = panels(model, {"t": [1, 2, 3], "y": [100, 170, 200], "level_true": [101, 171, 201]})
    estimate, readings, _, truth = drawn(found["level (deg)"])
    assert estimate == pytest.approx([100, 170, np.nan, -160], nan_ok=True)
    assert (readings, truth[-1]) == ([100, 170, -160], -159)
    assert drawn(found["error of level"]) == [pytest.approx([-1, -1, -1])]


@pytest.mark.filterwarnings("error")
def test_states_that_are_not_known_are_marked_and_spoil_no_scale():
    model = {
        "states": ["x", "y"],
        "initial": {"x": [0, 0], "P": [np.inf, np.inf]},
        "dynamics": {"rate": [0, 0], "Q": 1},
        "sensors": {"a": {"h": ["x"], "R": 1}},
    }
    found = panels(model, {"t": [0, 1, 2, 3], "a": [None, None, 1000, 1000], "x_true": [1001] * 4})
    assert found["x"].get_title("left") == "x: not known where grey"
    assert "never known" in found["y"].get_title("left")
    assert 990 < found["x"].get_ylim()[0] < found["x"].get_ylim()[1] < 1010
    assert found["error of x"].get_title("left") == "error of x: RMSE 1"
    assert drawn(found["eigenvalues of the covariance"])[-1][2:] == pytest.approx([1, 2 / 3])


@pytest.mark.filterwarnings("error")
def test_outputs_and_modes_are_drawn_and_a_true_rotation_takes_the_estimates_sign():
    model = {
        "states": ["qw", "qx", "qy", "qz", *(f"s{i}" for i in range(14))],
        "rotations": {"q": ["qw", "qx", "qy", "qz"]},
        "inputs": {"rate": 1},
        "initial": {"x": [1] + [0] * 17, "P": 0.01},
        "dynamics": {"rate": ["spin(q, [0, 0, rate])"] + [0] * 14, "Q": 0},
        "sensors": {"level": {"h": ["roll(q)"], "value": 0, "R": 1}},
        "outputs": {"heading": "yaw(q)"},
        "modes": {"_a": {}, "b": {}},
    }
    t = np.arange(3.0)
    found = panels(model, {"t": t, "rate": [1] * 3, "qw_true": np.cos(t / 2) * [1, -1, 1]})
    assert drawn(found["heading"]) == [pytest.approx(t)]
    assert drawn(found["error of qw"]) == [pytest.approx([0] * 3, abs=1e-9)]
    assert [each.get_text() for each in found["probability of each mode"].get_legend().texts] == ["_a", "b"]
    assert "s13" in found
    assert np.isfinite(drawn(found["eigenvalues of the covariance"])).all()
