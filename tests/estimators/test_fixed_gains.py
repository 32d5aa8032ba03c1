"""`steady` and `lms`."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import kfstream
from experiments.learning import learn, lms_weights, taps
from serving import walk

GOLDEN = (5**0.5 - 1) / 2  # the steady gain of a walk with Q = R = 1


def test_the_steady_gain_is_used_from_the_first_reading_and_P_is_its_true_error():
    steady = kfstream.Filter(walk("walk", filter="steady", steady={"step": 1}))
    x, P, last = 0, 1, 0
    for t, z, R in [(1, 1, 1), (5, 5, 1), (5, 2, 9)]:
        predicted = P + t - last
        estimate = steady.observe(t=t, z=z, R=R)
        assert estimate.nis == approx((z - x) ** 2 / (predicted + R))
        x, P, last = x + GOLDEN * (z - x), (1 - GOLDEN) ** 2 * predicted + GOLDEN**2 * R, t
        assert (estimate.x[0], estimate.P[0, 0]) == approx((x, P))


def test_steady_is_the_causal_wiener_filter():
    a, q, r, lags = 0.8, 0.5, 2.0, 80
    covariances = q / (1 - a * a) * a ** np.arange(lags)
    wiener = linalg.solve_toeplitz(covariances + r * (np.arange(lags) == 0), covariances)
    model = walk(
        "ar", filter="steady", dynamics={"period": 1, "F": [[a]], "Q": q}, sensors={"y": {"H": [[1]], "R": r}}
    )
    steady = kfstream.Filter(model)
    assert [steady.observe(t=t, z=float(t == 0)).x[0] for t in range(20)] == approx(wiener[:20], abs=1e-10)


def test_with_several_sensors_steady_is_where_the_kf_settles():
    model = {
        "states": ["p", "v"],
        "params": {"q": 1},
        "initial": {"x": [0, 0], "P": 10},
        "dynamics": {"A": [[0, 1], [0, 0]], "Q": [0, "q"]},
        "sensors": {"a": {"H": [[1, 0], [1, 1]], "R": [[1, 0.5], [0.5, 2]]}, "b": {"H": [[0, 1]], "R": 3}},
        "steady": {"step": 0.5},
    }
    ends = []
    for kind in ("kf", "steady"):
        running, random = kfstream.Filter(model | {"filter": kind}, params={"q": 7}), np.random.default_rng(0)
        for step in range(100):
            running.observe(t=step / 2, sensor="a", z=random.normal(size=2))
            running.observe(t=step / 2, sensor="b", z=random.normal())
        ends.append(running.estimate)
    assert ends[1].x == approx(ends[0].x)
    assert approx(ends[0].P) == ends[1].P


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, r"\[steady\] step"),
        ({"dynamics": {"period": 1, "F": [[1]], "Q": 0}}, "gain is zero"),
        (
            {"dynamics": {"period": 1, "F": [[1]], "Q": 1}, "sensors": {"y": {"H": [[0]], "R": 1}}},
            "never settles",
        ),
        ({"dynamics": {"period": 1, "next": ["sin(level)"], "Q": 1}}, "linearize_at"),
    ],
)
def test_steady_says_when_it_has_no_gain(changes, cause):
    with pytest.raises(kfstream.ModelError, match=cause):
        kfstream.load_model(walk("walk", filter="steady", **changes))


@pytest.mark.parametrize("lms", [{"mu": 0.002, "normalized": False}, {"mu": 0.01, "epsilon": 1}])
def test_lms_converges_to_the_wiener_hopf_weights(lms):
    weights, wiener_hopf = lms_weights(**lms)
    assert weights[5000:].mean(axis=0) == approx(wiener_hopf, abs=0.02)


@pytest.mark.parametrize("normalized", [False, True])
def test_the_P_of_lms_is_the_covariance_of_its_error(normalized):
    # The error is linear in the true weights and the noise, so one run for each gives its covariance.
    regressors = np.random.default_rng(3).normal(size=(6, 3))
    regressors[2] = 0
    model = kfstream.load_model(taps(mu=0.3, normalized=normalized)).to_dict()
    errors = [learn(model, regressors, regressors @ weights).x[-1] - weights for weights in np.eye(3)]
    errors += [learn(model, regressors, noise).x[-1] for noise in 0.1 * np.eye(6)]
    assert approx(np.transpose(errors) @ errors) == learn(model, regressors, np.zeros(6)).P[-1]


def test_one_step_of_lms_is_steepest_descent():
    regressor = np.array([[1.0, 2, 2]])
    assert learn(taps(mu=0.1, normalized=False), regressor, np.array([3])).x[0] == approx([0.3, 0.6, 0.6])
    assert learn(taps(mu=1), regressor, np.array([3])).x[0] == approx([1 / 3, 2 / 3, 2 / 3])
