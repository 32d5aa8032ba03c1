import re
import subprocess
import sys

import pytest

from kfstream.analysis.check import Check
from kfstream.loading import compile_model
from kfstream.model.files import bundled_names
from serving import walk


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
    text = subprocess.run(
        [sys.executable, "-m", "kfstream", "check", "textbook"], capture_output=True, text=True
    ).stdout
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
        (1e-12, 1e-12, "so small"),
    ],
)
def test_it_warns_of_going_blind(Q, R, warning):
    assert re.search(
        warning, report(walk("walk", dynamics={"A": [[0]], "Q": Q}, sensors={"y": {"H": [[1]], "R": R}}), 1)
    )
