import math

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from pytest import approx

import kfstream


def model(x, P, dynamics, sensor, **more):
    states = ["a", "b", "c"][: len(x)]
    initial = {"t": 0, "x": x, "P": P}
    return {
        "filter": "ukf",
        "states": states,
        "initial": initial,
        "dynamics": dynamics,
        "sensors": {"y": sensor},
    } | more


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(0.5, 2, 0), (1, 0, 1), (0.01, 2, -1), (1.5, 0.5, 2)])
def test_it_equals_the_weighted_sums_of_filterpy(alpha, beta, kappa):
    Q, R = np.diag([0.01, 0.02]), np.array([[0.1, 0.02], [0.02, 0.2]])
    dynamics = {"period": 1, "next": ["a + sin(b)/2", "0.9*b - 0.1*a*b"], "Q": Q}
    sensor = {"h": ["hypot(a, b)", "a*b"], "R": R}
    ours = kfstream.Filter(
        model([2, 1], 0.3, dynamics, sensor, ukf={"alpha": alpha, "beta": beta, "kappa": kappa})
    )
    points = MerweScaledSigmaPoints(2, alpha, beta, kappa)
    theirs = UnscentedKalmanFilter(
        2,
        2,
        1,
        hx=lambda s: np.array([np.hypot(*s), s[0] * s[1]]),
        fx=lambda s, _: np.array([s[0] + np.sin(s[1]) / 2, 0.9 * s[1] - 0.1 * s[0] * s[1]]),
        points=points,
    )
    theirs.x, theirs.P, theirs.Q, theirs.R = np.array([2.0, 1]), 0.3 * np.eye(2), Q, R
    for t, z in enumerate(np.random.default_rng(1).normal([2.7, 1], 0.3, (10, 2)), 1):
        theirs.predict()
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)  # so that they include Q
        theirs.update(z)
        estimate = ours.observe(t=t, z=z)
        assert estimate.x == approx(theirs.x, abs=1e-8)
        assert approx(theirs.P, abs=1e-8) == estimate.P


def test_a_square_has_the_mean_and_variance_of_a_gaussians():
    squared = kfstream.Filter(
        model([3], 4, {"period": 1, "next": ["a**2"], "Q": 0}, {"h": ["a"], "R": 1})
    ).observe(t=1)
    assert (squared.x[0], squared.P[0, 0]) == approx((3**2 + 4, 4 * 3**2 * 4 + 2 * 4**2))


def test_a_singular_covariance_keeps_its_constraint():
    dynamics = {"rate": ["-sin(a)", "-sin(b)", "0"], "Q": 0}
    twins = kfstream.Filter(
        model([1, 1, 5], [[1, 1, 0], [1, 1, 0], [0, 0, 0]], dynamics, {"h": ["a**3 + c"], "R": 1})
    )
    for t in (0.5, 1, 1.5):
        estimate = twins.observe(t=t, z=5.5)
        assert estimate.status == "updated"
        assert estimate.x[1:] == approx([estimate.x[0], 5])
        assert approx(estimate.P[0, 0] * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 0]])) == estimate.P
    assert 0 < estimate.P[0, 0] < 0.5


def test_a_bearing_across_the_cut_gives_the_mirror_of_one_that_is_not():
    def fix(side, bearing):
        sensor = {"h": ["atan2(b, a)"], "angles": ["y"], "R": 0.01}
        return kfstream.Filter(model([5 * side, 0.1], 1, {"A": np.zeros((2, 2)), "Q": 0}, sensor)).observe(
            t=0, z=bearing
        )

    east, west = fix(1, -0.1), fix(-1, 0.1 - math.pi)
    assert west.x == approx(east.x * [-1, 1])
    assert west.nis == approx(east.nis)


def test_an_angle_that_is_hardly_known_is_not_folded_up():
    dynamics = {"rate": ["1 + sin(a) - sin(a)"], "Q": 0}
    sensor = {"h": ["a + sin(a) - sin(a)"], "angles": ["y"], "R": 100}
    estimate = kfstream.Filter(model([3], 100, dynamics, sensor, angles=["a"])).observe(t=0.5, z=-2.5)
    assert (estimate.x[0], estimate.P[0, 0]) == approx(((3.5 - math.tau - 2.5) / 2, 50))


def test_weights_that_could_make_a_covariance_negative_are_refused():
    with pytest.raises(kfstream.ModelError, match=r"ukf\.kappa"):
        kfstream.load_model(
            model([0], 1, {"A": [[0]], "Q": 1}, {"h": ["a"], "R": 1}, ukf={"beta": 0, "kappa": -0.5})
        )
