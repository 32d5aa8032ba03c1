import math
import re

import pytest
import tomlkit

from kfstream.analysis.check import Check
from kfstream.loading import compile_model
from kfstream.model.files import bundled_names
from serving import command, walk


def report(model, step=None):
    return "\n".join(
        line for lines in Check(compile_model(model), step).sections().values() for line in lines
    )


def model(states, rate, Q=1, x=None, **sensors):
    return {
        "states": list(states),
        "initial": {"x": x or [0] * len(states), "P": 1},
        "dynamics": {"rate": rate, "Q": Q},
        "sensors": {name: {"h": [h], "R": 1} for name, h in sensors.items()},
    }


def test_the_command_gives_the_riccati_solution_and_its_eigenvalues():
    text = command("check", "textbook").stdout
    assert "36.020467  -6.0450199" in text
    assert "Eigenvalues before a reading: 37.0373, 0.0823157" in text


@pytest.mark.parametrize("name", bundled_names())
def test_no_bundled_model_earns_a_warning(name):
    assert "WARNING" not in report(name)


@pytest.mark.parametrize("step", [1e-4, 1, 100])
def test_it_names_what_each_sensor_misses(step):
    text = report(model("pv", ["v", 0], gps="p", wheel="v"), step)
    assert "Every state can be observed" in text
    assert "gps alone observes every state" in text
    assert "wheel alone cannot observe p." in text


def test_an_unseen_state_is_named_and_the_rest_still_settles():
    text = report(model("pv", ["v", 0], wheel="v"), step=1)
    assert "p cannot be observed from wheel" in text
    assert "The uncertainty in p does not settle" in text
    assert "Eigenvalues after a reading: 0.618034" in text


def test_states_that_are_seen_only_together_are_named():
    assert "only a mixture of a and b" in report(model("ab", [0, 0], y="a + b"))


def test_it_tells_a_special_state_from_a_real_blind_spot():
    assert "special to this state" in report(model("pvk", ["v", "-k*v", 0], y="p"))
    assert "no finite slope" in report(model("ab", ["b", "-a"], y="hypot(a, b)"))


@pytest.mark.parametrize(
    ("Q", "R", "warning"),
    [
        (0, 1, "blind to level: .* falls to zero"),
        (1e-12, 1, r"blind to level: .* 1e\+06 readings"),
    ],
)
def test_it_warns_of_going_blind(Q, R, warning):
    assert re.search(
        warning, report(walk("walk", dynamics={"A": [[0]], "Q": Q}, sensors={"y": {"H": [[1]], "R": R}}), 1)
    )


@pytest.mark.parametrize("P", [1e-6, 1e8, 1e20, math.inf])
@pytest.mark.parametrize("step", [1e-6, 1])
def test_neither_a_wide_prior_nor_a_fast_sensor_is_an_alarm(P, step):
    assert "WARNING" not in report(model("a", [0], 1e-3, y="a") | {"initial": {"x": [0], "P": P}}, step)


@pytest.mark.parametrize("key", ["inputs", "params"])
def test_weights_are_seen_through_what_varies(key):
    text = report(model("abc", [0, 0, 0], 0, y="a*u + b*u**2 + c") | {key: {"u": 0}})
    assert "Every state can be observed, if u varies between measurements" in text
    assert "WARNING" not in text


def test_what_varies_does_not_excuse_a_real_mixture():
    text = report(model("abc", [0, 0, 0], y="a*u + b + c") | {"inputs": {"u": {"start": 0, "timeout": "1s"}}})
    assert "WARNING: b and c cannot be observed" in text
    assert "While nothing varies, the readings do not reveal a." in text


@pytest.mark.parametrize(("rate", "Q"), [(["u*b", 0], 1), (["b", 0], [0, "u**2"])])
def test_dynamics_that_wait_for_an_input_are_no_alarm(rate, Q):
    assert "WARNING" not in report(model("ab", rate, Q, y="a") | {"inputs": {"u": 0}})


def test_a_slope_that_is_only_rounding_error_reveals_nothing():
    text = report(model("ab", [0, 0], y="a", z="b*cos(turn)") | {"params": {"turn": math.pi / 2}})
    assert "if turn varies" in text


def test_it_looks_for_a_state_nearby_within_the_bounds():
    text = report(model("a", [0], x=[1], y="sqrt(1 - a)") | {"bounds": {"a": [0.99, 1]}})
    assert "no finite slope" in text
    assert "before a reading" in text


def test_a_sensor_that_needs_motion_is_not_called_blind():
    assert "gps alone observes every state, if the state moves." in report("vehicle")


def test_an_unknown_start_is_no_alarm():
    start = {"x": ["first(y)", 0], "P": [math.inf, math.inf]}
    assert "WARNING" not in report(model("ab", ["a*b", 0], y="a") | {"initial": start})


def test_a_step_in_which_an_unstable_mode_overflows_is_named():
    assert "grows about 1e434 times between readings" in report(model("a", ["a"], y="a"), 1000)


@pytest.mark.slow
def test_the_step_may_be_a_duration():
    assert "every 600 s" in command("check", "random_walk", "--step", "10m").stdout
    assert "--step: 'soon' is no duration" in command("check", "random_walk", "--step", "soon").stderr


@pytest.mark.slow
def test_it_says_why_steady_has_no_gain(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        tomlkit.dumps(model("pv", ["v", 0], wheel="v") | {"filter": "steady", "steady": {"step": 1}})
    )
    done = command("check", path)
    assert done.returncode == 1
    assert "The uncertainty in p does not settle" in done.stdout


def attitude(*directions):
    return {
        "states": ["qw", "qx", "qy", "qz"],
        "rotations": {"q": ["qw", "qx", "qy", "qz"]},
        "outputs": {"heading": "yaw(q)"},
        "initial": {"x": [1, 0, 0, 0], "P": 0.1},
        "dynamics": {"next": ["q"], "Q": 1, "period": 1},
        "sensors": {
            f"s{i}": {"h": [f"unrotate(q, {v})"], "channels": [f"{axis}{i}" for axis in "xyz"], "R": 1}
            for i, v in enumerate(directions)
        },
    }


def row(text, name):
    return next(line.removeprefix(name).split() for line in text.splitlines() if line.startswith(f"{name}  "))


def test_a_rotation_has_three_errors_and_gravity_misses_one():
    assert "WARNING: q about z cannot be observed" in report(attitude([0, 0, 1]))
    text = report(attitude([0, 0, 1], [0, 1, 0]))
    assert "WARNING" not in text
    # One sensor sees this angle, so it is a random walk with Q = R = 1: the golden ratio.
    assert row(text, "q about z") == row(text, "heading") == ["1.272", "0.7862"]


@pytest.mark.parametrize(
    "h",
    [
        "a*sin(t)",
        "where(t > 5000, a, 0)",
        "where(u > 40, a, 0)",
        "where(a < -7, a, 0)",
        "bend(a)",
        "a*(u == 3)",
    ],
)
def test_a_state_that_shows_only_on_another_branch_earns_no_warning(h):
    more = {"inputs": {"u": 0}, "tables": {"bend": {"x": [-1, 20, 21], "values": [0, 0, 1]}}}
    text = report(model("a", [0], y=h) | more)
    assert ("WARNING" in text, "Every state can be observed, if" in text) == (False, True)
    assert "WARNING: b cannot be observed" in report(model("ab", [0, 0], y=h) | more)


def test_it_says_what_is_lost_while_a_condition_fails_or_is_switched_off():
    source = model("pv", ["v", 0], gps="p", wheel="v") | {"params": {"on": 1}}
    source["sensors"]["gps"]["when"] = "on and v < 3"
    assert "At other times the readings miss p." in report(source)
    text = report(source | {"params": {"on": 0}})
    assert ("gps never holds" in text, "nothing reveals p." in text) == (True, True)
    del source["sensors"]["wheel"]
    assert "blind from the start" in report(source | {"params": {"on": 0}})


def test_a_rare_reading_of_a_value_tells_less():
    source = model("a", [0], y="a")
    source["sensors"]["y"] |= {"value": 0, "every": 4}
    # In the limit of short steps, the variance is sqrt(Q R every).
    assert float(row(report(source, 1e-4), "a")[0]) == pytest.approx(2**0.5, rel=1e-3)


def test_modes_that_interact_make_up_for_each_other_but_hypotheses_do_not():
    modes = {"still": {"params": {"q": 0}}, "moving": {"params": {"q": 1}}}
    source = model("a", [0], Q="q", y="a") | {"params": {"q": 0}, "modes": modes}
    assert report(source, 1).count("WARNING: the filter will go blind") == 1
    text = report(source | {"switching": {"dwell": 10}}, 1)
    assert ("WARNING" in text, "Eigenvalues after a reading: 0.618034" in text) == (False, True)


def test_a_timer_is_not_an_estimate():
    source = model("ab", [0, 1], Q=[1, 0], y="a")
    assert "b cannot be observed" in report(source)
    text = report(source | {"initial": {"x": [0, 0], "P": [1, 0]}})
    assert ("WARNING" in text, "left out: b." in text) == (False, True)
