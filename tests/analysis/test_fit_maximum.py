"""`fit` against independent maxima, on logs with the faults that real ones have."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, optimize

from kfstream.analysis import search
from kfstream.loading import load_model
from learning import learn, level
from marking import slow

COUNT = 400


def walk(seed=0, sensors=1):
    """Readings with Q = 0.01 and R = 0.04."""
    random = np.random.default_rng(seed)
    return 20 + np.cumsum(random.normal(0, 0.1, COUNT)) + random.normal(0, 0.2, (sensors, COUNT))


def exact_maximum(readings):
    """Of the joint density of the differences, which no prior enters."""
    times = np.flatnonzero(np.isfinite(readings))
    steps, gaps = np.diff(readings[times]), np.diff(times)

    def loss(logarithms):
        Q, R = np.exp(logarithms)
        root = linalg.cholesky_banded([np.full(len(gaps), -R), Q * gaps + 2 * R])
        return np.log(root[1]).sum() + steps @ linalg.cho_solve_banded((root, False), steps) / 2

    Q, R = np.exp(optimize.minimize(loss, [-4, -3], method="Nelder-Mead", options={"xatol": 1e-6}).x)
    return {"Q": Q, "y.R": R}


@pytest.mark.parametrize(("Q", "R"), [(1e30, 1e-30), (1e-30, 1e30), (1e-30, 1e-30), (1e30, 1e30)])
def test_the_start_may_be_wrong_by_thirty_decades(Q, R):
    result, values = learn(level(Q, R), y=walk()[0])
    assert values == approx(exact_maximum(walk()[0]), rel=0.01)
    assert (result.converged, result.warnings, result.vague, result.together) == (True, [], [], [])


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 5e6), (1, 1e11)])
def test_scale_and_offset_do_not_change_the_answer_and_a_narrow_prior_is_named(scale, offset):
    result, values = learn(level(P=100), y=scale * walk()[0] + offset)
    assert {key: value / scale**2 for key, value in values.items()} == approx(
        exact_maximum(walk()[0]), rel=0.02
    )
    assert ["initial.P is too narrow" in warning for warning in result.warnings] == [True] * (scale >= 1)


def spoilt(kind, seed=1):
    random, readings, places = np.random.default_rng(seed), walk(seed)[0], np.arange(COUNT)
    wild, values = {
        "codes": (random.random(COUNT) < 0.1, 85),
        "mostly codes": (random.random(COUNT) < 0.6, -127),
        "scatter": (random.random(COUNT) < 0.35, random.uniform(25, 500, COUNT)),
        "small spikes": (random.random(COUNT) < 0.1, readings + random.choice([-3, 3], COUNT)),
        "first": (places < 2, 4000),
        "huge": (places == 77, 3.4e38),
        "burst": (abs(places - 200) < 7, random.normal(60, 1, COUNT)),
    }[kind]
    return np.where(wild, values, readings), np.where(wild, np.nan, readings)


@pytest.mark.parametrize(
    "kind", ["codes", "first", *slow("mostly codes", "scatter", "small spikes", "huge", "burst")]
)
def test_with_a_gate_outliers_count_as_missing(kind):
    readings, sound = spoilt(kind)
    result, values = learn(level(100, 1e-4, gate=0.95), y=readings)
    assert values == approx(exact_maximum(sound), rel=0.02)
    assert (result.outliers, result.warnings) == ({"y": np.isnan(sound).sum()}, [])


@pytest.mark.parametrize("kind", ["codes", *slow("first", "huge")])
def test_without_a_gate_outliers_draw_a_warning_with_the_cure(kind):
    (warning,) = learn(level(), y=spoilt(kind)[0])[0].warnings
    assert "wild reading(s) of y" in warning
    assert "gate = 0.999" in warning


@pytest.mark.slow
def test_a_stuck_sensor_is_named_and_left_out():
    a, b = walk(sensors=2)
    result, values = learn(level(sensors="ab"), a=a, b=np.where(np.arange(COUNT) < 200, b, b[200]))
    assert values == approx(learn(level(sensors="ab"), a=a, b=np.where(np.arange(COUNT) < 200, b, np.nan))[1])
    assert result.warnings[0].startswith("b stayed at one value for 200 readings")


@pytest.mark.slow
def test_a_sensor_that_disagrees_for_long_is_left_out():
    a, b, c = walk(sensors=3)
    is_off = abs(np.arange(COUNT) - 200) < 100
    result, values = learn(level(sensors="abc", gate=0.999), a=a, b=b, c=c + 30 * is_off)
    assert result.outliers == {"c": is_off.sum()}
    assert values["c.R"] == approx(0.04, rel=0.3)


@pytest.mark.parametrize(
    ("readings", "cause"),
    [
        (np.full(COUNT, 20.0), "says nothing of their noise"),
        (walk()[0] + 50 * (np.arange(COUNT) > 200), "jumps"),
    ],
)
@pytest.mark.slow
def test_a_log_that_gives_no_true_noise_draws_a_warning(readings, cause):
    assert cause in learn(level(gate=0.999), y=readings)[0].warnings[0]


def test_values_that_a_sensor_declares_missing_are_no_outliers():
    readings, sound = spoilt("mostly codes")
    result, values = learn(level(missing=[-127]), y=readings)
    assert values == approx(exact_maximum(sound), rel=0.01)
    assert (result.outliers, result.warnings) == ({}, [])


@pytest.mark.slow
def test_the_nile_with_an_unknown_start_matches_the_exact_diffuse_estimates():
    from statsmodels.api import tsa
    from statsmodels.datasets import nile

    flow = nile.load().data["volume"].to_numpy(copy=True)
    flow[[20, 21, 60]] = np.nan
    reference = tsa.UnobservedComponents(flow, "local level", use_exact_diffuse=True)
    best = reference.fit([15000, 1500], method="nm", maxiter=1000, xtol=1e-8, ftol=1e-10, disp=False)
    result, values = learn(level(P=np.inf), y=flow)
    assert [values["y.R"], values["Q"]] == approx(best.params, rel=1e-3)
    assert result.log_likelihoods[1] == approx(best.llf_obs[1:].sum(), abs=1e-5)


def test_the_noise_of_a_sensor_that_the_log_lacks_stays_as_it_is():
    result, values = learn(level(R=7.0, sensors="ab"), a=walk()[0])
    assert (values["b.R"], result.vague) == (7, ["fit2"])


def test_a_coarse_sensor_is_not_stuck():
    assert learn(level(), y=np.round(walk()[0]))[0].readings == COUNT


@pytest.mark.parametrize("Q", [[1, 1], [1e-12, 1]])
def test_noises_that_only_add_up_are_marked(Q):
    model = level() | {"dynamics": {"rate": [0], "G": [[1, 1]], "Q": Q}}
    result, values = learn(model, y=walk()[0])
    assert values["Q[0]"] + values["Q[1]"] == approx(exact_maximum(walk()[0])["Q"], rel=0.01)
    assert result.together == [["fit0", "fit1"]]


def test_parameters_that_only_multiply_are_marked_and_the_third_is_not():
    random = np.random.default_rng(0)
    u = random.normal(size=COUNT)
    model = level(Q=0, P=0, h=["a*b*u + c"]) | {"params": {"a": 1e-9, "b": 2, "c": 0}, "inputs": {"u": 0}}
    y = -6 * u + 1e4 + random.normal(0, 0.1, COUNT)
    result, values = learn(model, ["a", "b", "c"], y=y, u=u)
    assert [values["a"] * values["b"], values["c"]] == approx(np.polyfit(u, y, 1), abs=1e-3)
    assert result.together == [["a", "b"]]


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(search, "_MOST_ROUNDS", 1)
    result = learn(level(), y=walk()[0])[0]
    assert not result.converged
    assert "did not converge" in result.warnings[0]


@pytest.mark.slow
def test_weekly_carbon_dioxide_in_seconds_reaches_the_higher_of_its_two_maxima():
    from statsmodels.datasets import co2

    readings = co2.load().data["co2"].to_numpy()
    model = load_model("constant_acceleration_1d")
    values = learn(model, x=readings, t=604_800.0 * np.arange(len(readings)))[1]
    assert (values["manoeuvre"] / 1e-16, values["noise"]) == approx((1, 0.316), rel=0.01)
