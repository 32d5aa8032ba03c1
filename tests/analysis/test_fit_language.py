"""`fit` on tables, modes, rotations and the kinds of sensor, against the values that made the log."""

import tomllib

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import kfstream
from learning import learn, level
from serving import command

GAUGE = """\
states = ["level"]
inputs = { load = 0, heat = 0 }

[initial]
x = [0]
P = 0

[dynamics]
A = [[-1]]
Q = 0

[sensors.y]
h = ["level + bend(load) + grid(load, heat)*heat"]
R = 5.0

[tables.bend]
file = "bend.csv"  # from the maker

[tables.grid]
x = [0, 2]
y = [1, 2]
values = [
  [1, 1],  # unloaded
  [1, 1],
]
"""


@pytest.fixture
def gauge(tmp_path):
    """A log, and the least-squares values of the first three points of `bend`."""
    random = np.random.default_rng(0)
    load, heat = random.uniform(0, 2, 300), random.uniform(1, 2, 300)
    y = np.interp(load, [0, 1, 2], [1, 4, 3]) + heat + random.normal(0, 0.1, 300)
    log = np.c_[np.arange(300), load, heat, y]
    np.savetxt(tmp_path / "log.csv", log, delimiter=",", header="t,load,heat,y", comments="")
    (tmp_path / "bend.csv").write_text("load,bend\n0,2\n1,2\n2,2\n3,7\n")
    (tmp_path / "gauge.toml").write_text(GAUGE)
    (tmp_path / "elsewhere").mkdir()
    weights = np.transpose([np.interp(load, [0, 1, 2], axis) for axis in np.eye(3)])
    return tmp_path, np.linalg.lstsq(weights, y - heat)[0]


def test_a_table_from_a_file_is_learnt_as_by_least_squares(gauge):
    folder, expected = gauge
    tuned = folder / "tuned.toml"
    done = command("fit", folder / "gauge.toml", folder / "log.csv", "--param", "bend", "-o", tuned)
    assert "3 value(s) learnt; 1 that it never reaches" in done.stderr
    assert "warning" not in done.stderr.lower()
    model = kfstream.load_model(tuned).to_dict()
    assert model["tables"]["bend"]["values"] == approx([*expected, 7], abs=2e-3)
    assert model["sensors"]["y"]["R"] == approx(0.01, rel=0.2)
    assert all(comment in tuned.read_text() for comment in ("# from the maker", "# unloaded"))


def test_a_tuned_model_loads_from_another_folder(gauge):
    folder, _ = gauge
    tuned = folder / "elsewhere" / "tuned.toml"
    command("fit", folder / "gauge.toml", folder / "log.csv", "--param", "grid", "-o", tuned)
    tables = kfstream.load_model(tuned).to_dict()["tables"]
    assert (tables["bend"]["values"], tables["grid"]["values"] != [[1, 1], [1, 1]]) == ([2, 2, 2, 7], True)
    assert "# unloaded" in tuned.read_text()


def test_logs_may_be_runs_of_their_own_and_only_given_values_are_written(tmp_path):
    random = np.random.default_rng(0)
    for name, offset in (("a", 0), ("b", 1000)):
        log = np.c_[np.arange(500), offset + random.normal(0, 2, 500)]
        np.savetxt(tmp_path / f"{name}.csv", log, delimiter=",", header="t,value", comments="")
    logs = tmp_path / "a.csv", tmp_path / "b.csv"
    for flag, drift in (("--assume", 1), ("--param", 0)):
        done = command("fit", "random_walk", *logs, "--apart", "--fix", "Q", flag, "drift=0")
        assert tomllib.loads(done.stdout)["params"] == {"drift": drift, "noise": approx(2, rel=0.1)}


def test_a_table_of_noise_is_learnt_with_no_factor_in_front():
    random = np.random.default_rng(0)
    load = random.uniform(0, 1, 2000)
    model = level(Q=0, R="noise(load)**2") | {"inputs": {"load": 0}}
    model["tables"] = {"noise": {"x": [0, 1], "values": [1, 1]}}
    result, _ = learn(model, ["noise"], load=load, y=random.normal(0, 0.2 + 3 * load))
    assert (list(result.values.values()), result.warnings) == (approx([0.2, 3.2], rel=0.15), [])


def test_each_mode_learns_its_own_noise():
    random = np.random.default_rng(0)
    steps = np.where(np.arange(1200) // 100 % 2, 3, 0.1) * random.normal(size=1200)
    modes = {"calm": {"params": {"q": 0.5}}, "rough": {"params": {"q": 1.0}}}
    model = level(Q="q**2", R=0.01) | {"params": {"q": 7.0}, "modes": modes, "switching": {"dwell": 100}}
    result, values = learn(model, fixed=["R"], y=np.cumsum(steps) + random.normal(0, 0.1, 1200))
    assert (values, result.warnings) == (approx({"calm.q": 0.1, "rough.q": 3}, rel=0.2), [])


def test_a_loss_does_not_take_the_noise_to_zero():
    random = np.random.default_rng(0)
    y = random.normal(0, 2, 1000) + np.where(random.random(1000) < 0.05, random.normal(0, 200, 1000), 0)
    result, values = learn(level(Q=0, loss="cauchy"), y=y)
    assert (values["y.R"], result.warnings) == (approx(4, rel=0.15), [])


def test_only_readings_that_a_condition_allows_count_and_its_threshold_stays():
    random = np.random.default_rng(0)
    shade = random.uniform(0, 1, 1000)
    model = level(Q=0, R="where(shade < limit, r, 1)", when="shade < limit")
    model |= {"inputs": {"shade": 0}, "params": {"limit": 0.5, "r": 1.0}}
    result, values = learn(model, shade=shade, y=random.normal(0, np.where(shade < 0.5, 3, 100)))
    assert (values, result.warnings) == ({"r": approx(9, rel=0.15)}, [])
    assert result.readings == (shade < 0.5).sum()


def test_a_reading_that_nobody_sends_is_no_evidence_of_small_noise():
    random = np.random.default_rng(0)
    model = level()
    model["sensors"]["home"] = {"h": model["states"], "value": 0, "every": 1, "R": 1.0}
    _, values = learn(model, fixed=["y.R"], y=random.normal(0, 3, 1000))
    # The level is new at each step, so all but y.R of the readings' variance is its own.
    assert values["Q"] * values["home.R"] / (values["Q"] + values["home.R"]) == approx(8, rel=0.25)
    del model["sensors"]["y"]
    with pytest.raises(kfstream.ModelError, match="every sensor has a `value`"):
        learn(model, y=np.zeros(9))


def test_the_noise_of_a_rotation_is_learnt_through_vectors():
    random, q, readings = np.random.default_rng(0), Rotation.identity(), []
    rates = random.normal(0, 0.3, 400)
    for rate in rates:
        q = Rotation.from_rotvec(random.normal(0, 0.02, 3)) * q * Rotation.from_rotvec([rate, 0, 0])
        readings.append(q.inv().apply(np.eye(3)[1:]).ravel() + random.normal(0, 0.03, 6))
    model = {
        "states": ["qw", "qx", "qy", "qz"],
        "rotations": {"q": ["qw", "qx", "qy", "qz"]},
        "inputs": {"rate": {"applies": "before"}},
        "outputs": {"yaw": "yaw(q)"},
        "initial": {"x": [1, 0, 0, 0], "P": 0.1},
        "dynamics": {"next": ["compose(q, rotation([rate*dt, 0, 0]))"], "Q": ["dt*[1, 1, 1]"]},
        "sensors": {
            "s": {
                "h": ["unrotate(q, [0, 1, 0])", "unrotate(q, [0, 0, 1])"],
                "channels": list("abcdef"),
                "R": 1,
            }
        },
    }
    result, values = learn(model, rate=rates, **dict(zip("abcdef", np.transpose(readings), strict=True)))
    assert (values, result.warnings) == (approx({"Q[0] (factor)": 4e-4, "s.R": 9e-4}, rel=0.2), [])
