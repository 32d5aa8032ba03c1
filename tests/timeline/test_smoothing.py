import numpy as np
import pytest
from pytest import approx
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kfstream
from joint_gaussian import random_case, random_covariance, solve
from marking import first_quick
from references import nile_measurements, nile_model
from serving import walk


@pytest.mark.parametrize("seed", first_quick(range(30), 10))
def test_it_matches_statsmodels_with_partly_missing_data(seed):
    random, steps = np.random.default_rng(seed), 60
    n, m = random.integers(1, 7), random.integers(1, 5)
    F, H = random.normal(size=(n, n)), random.normal(size=(m, n))
    F *= random.uniform(0.5, 1) / np.abs(np.linalg.eigvals(F)).max()
    Q, R, P = (
        random_covariance(random, n, random.integers(1, n + 1)),
        random_covariance(random, m),
        random_covariance(random, n),
    )
    x, B, u = random.normal(size=n), random.normal(size=(n, 1)), random.normal(size=steps)
    z = np.where(random.random((steps, m)) < 0.3, np.nan, random.normal(size=(steps, m)))
    theirs = KalmanSmoother(m, n, tolerance=0)
    theirs.bind(z)
    theirs["transition"], theirs["design"], theirs["state_intercept"] = F, H, B * u
    theirs["selection"], theirs["state_cov"], theirs["obs_cov"] = np.eye(n), Q, R
    theirs.initialize_known(x, P)
    expected = theirs.smooth()
    model = {
        "states": [f"s{i}" for i in range(n)],
        "inputs": {"u": 0},
        "initial": {"x": x, "P": P},
        "dynamics": {"F": F, "B": B, "Q": Q, "period": 1},
        "sensors": {"z": {"H": H, "R": R}},
    }
    track = kfstream.replay(model, {"t": np.arange(steps), "z": z, "u": u}, smooth=True)
    assert track.x == approx(expected.smoothed_state.T, abs=1e-8)
    assert approx(expected.smoothed_state_cov.transpose(2, 0, 1), abs=1e-8) == track.P


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", first_quick(range(6), 2))
def test_any_time_in_the_window_matches_the_joint_gaussian(seed, continuous):
    model, measurements = random_case(seed, continuous)
    running = kfstream.Filter(model | {"stream": {"window": 100}})
    for measurement in measurements:
        running.observe(**measurement)
    times = np.arange(0, measurements[-1]["t"] + 0.1, 0.25).tolist()
    for t, x, P in zip(times, *solve(model, measurements, times)[:2], strict=True):
        estimate = running.smooth(t)
        assert (estimate.t, estimate.status) == (t, "smoothed")
        assert (estimate.x, estimate.P) == (approx(x, abs=1e-8), approx(P, abs=1e-8))


def test_the_nile():
    assert kfstream.replay(nile_model(), nile_measurements(), smooth=True).x[0, 0] == approx(
        1111.2203, abs=5e-5
    )


def test_a_vague_prior_costs_no_accuracy():
    track = kfstream.replay("constant_velocity_1d", {"t": [0, 1, 2, 3], "x": [0, 1, 2, 3]}, smooth=True)
    assert np.diag(track.P[0]) == approx(np.diag(track.P[-1]), rel=1e-3)  # it reads the same backwards


def test_each_id_of_a_fleet_is_smoothed_apart():
    log = [{"id": id, "t": t, "z": t * scale} for t in (1, 5) for id, scale in (("b", 1), ("a", 2))]
    assert kfstream.replay(walk("walk"), log, smooth=True).x[:, 0] == approx(np.array([20, 40, 72, 144]) / 17)


def test_an_angle_is_smoothed_across_the_wrap():
    model = walk("walk", angles=["level"], sensors={"y": {"H": [[1]], "R": 1, "angles": ["y"]}})
    plain = kfstream.replay(walk("walk"), {"t": [1, 2], "y": [-0.3, 0.9]}, smooth=True).x
    model["initial"]["x"] = [np.pi]
    turned = kfstream.replay(model, {"t": [1, 2], "y": [np.pi - 0.3, 0.9 - np.pi]}, smooth=True).x
    assert turned == approx(plain - np.pi)


def test_a_lock_out_keeps_the_two_levels_apart():
    model = walk("walk", dynamics={"A": [[0]], "Q": 1e-3}, sensors={"y": {"H": [[1]], "R": 1, "gate": 0.99}})
    track = kfstream.replay(model, {"t": np.arange(100), "y": 10.0 * (np.arange(100) >= 50)}, smooth=True)
    assert track.x[[0, 49, 60, 99], 0] == approx([0, 0, 10, 10], abs=0.02)


@pytest.mark.parametrize(("t", "cause"), [(11, "use forecast"), (4, "window of 5 s")])
def test_a_time_outside_the_window_is_refused(t, cause):
    running = kfstream.Filter(walk("walk"))
    running.observe(t=10, z=1)
    with pytest.raises(kfstream.MeasurementError, match=cause):
        running.smooth(t)


def test_other_kinds_say_that_they_do_not_smooth():
    with pytest.raises(kfstream.ModelError, match="needs the filter kf, ekf or ukf"):
        kfstream.replay(walk("walk"), {"t": [1], "y": [1]}, filter="lms", smooth=True)
