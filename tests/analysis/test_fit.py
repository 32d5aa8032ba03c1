import tomllib

import numpy as np
import pytest
from pytest import approx

import kfstream
from experiments.learning import NILE_STARTS, fit_the_nile
from marking import slow
from serving import command

MODEL = """\
# A level that leaks.
states = ["level"]

[params]
leak = 0.05  # per second
sigma = 30.0

[initial]
x = [0]
P = 100

[dynamics]
rate = ["-leak*level"]
Q = [0.001]  # a guess

[sensors.pair]
h = ["level", "level"]
R = [[1, 0.5], [0.5, 1]]  # they share a supply
gate = 0.9999

[sensors.dip]
h = ["level"]
R = "sigma**2"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With leak = 0.5, Q = 4, variances of 0.04 and 0.25, sigma = 0.7, and a few outliers."""
    folder, random, count = tmp_path_factory.mktemp("fit"), np.random.default_rng(0), 4000
    levels, kept = [0], np.exp(-0.5 * 0.1)
    for kick in random.normal(0, (4 * (1 - kept**2)) ** 0.5, count - 1):
        levels.append(kept * levels[-1] + kick)
    readings = np.c_[levels] + random.multivariate_normal(
        [0] * 3, [[0.04, 0.05, 0], [0.05, 0.25, 0], [0, 0, 0.49]], count
    )
    readings[100::400, 0] += 30
    np.savetxt(
        folder / "log.csv",
        np.c_[np.arange(count) / 10, readings],
        "%.6f",
        ",",
        header="t,pair_0,pair_1,dip",
        comments="",
    )
    (folder / "model.toml").write_text(MODEL)
    return folder


def fit(folder, *arguments):
    return command("fit", "model.toml", "log.csv", *arguments, cwd=folder)


def comments(text):
    return [line.partition("#")[2] for line in text.splitlines()]


@pytest.mark.parametrize(("first", "second"), [NILE_STARTS[0], *slow(*NILE_STARTS[1:])])
def test_the_nile_from_a_hundred_times_off(first, second):
    assert fit_the_nile(first, second) == approx((15099, 1469.1), rel=1e-3)


@pytest.mark.slow
def test_it_learns_noises_and_a_parameter_despite_outliers_and_keeps_the_comments(folder):
    done = fit(folder, "--param", "leak", "-o", "tuned.toml")
    assert "fitting: pass" in done.stderr
    assert "leaving out 1" in done.stderr
    text = (folder / "tuned.toml").read_text()
    tuned = kfstream.load_model(folder / "tuned.toml").to_dict()
    assert tuned["params"] == {"leak": approx(0.5, rel=0.2), "sigma": approx(0.7, rel=0.05)}
    assert tuned["dynamics"]["Q"] == [approx(4, rel=0.1)]
    assert np.array(tuned["sensors"]["pair"]["R"]) == approx(np.array([[0.04, 0.05], [0.05, 0.25]]), rel=0.25)
    assert comments(text) == comments(MODEL)


def test_fixed_noises_stay_as_they_are(folder):
    text = fit(folder, "--fix", "R").stdout
    assert comments(text) == comments(MODEL)
    tuned, original = tomllib.loads(text), tomllib.loads(MODEL)
    assert tuned.pop("dynamics") != original.pop("dynamics")
    assert tuned == original


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--param", "leek"], "did you mean 'leak'"),
        (["--fix", "Q", "--fix", "R"], "nothing to learn"),
        (["-o", "model.toml"], "is an input"),
    ],
)
def test_a_wrong_request_is_named(folder, arguments, cause):
    done = fit(folder, *arguments)
    assert (done.returncode, done.stdout) == (1, "")
    assert cause in done.stderr
