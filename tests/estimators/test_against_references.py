import numpy as np
import pytest
from pytest import approx
from scipy import integrate, linalg

import kfstream
from joint_gaussian import discretised, disguised, random_case, random_covariance, solve
from marking import first_quick


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", first_quick(range(12), 4))
def test_random_linear_models_match_the_joint_gaussian(seed, continuous):
    model, measurements = random_case(seed, continuous)
    (x,), (P,), log_likelihood = solve(model, measurements, [measurements[-1]["t"]])
    # The nonlinear path integrates, so it is as exact as Runge-Kutta is.
    for form, tolerance in ((model, 1e-9), (disguised(model), 1e-6 if continuous else 1e-9)):
        running = kfstream.Filter(form)
        for measurement in measurements:
            estimate = running.observe(**measurement)
        assert (estimate.x, estimate.P) == (approx(x, abs=tolerance), approx(P, abs=tolerance))
        assert running.log_likelihood == approx(log_likelihood, abs=10 * tolerance)


def linear(A, Q, x, P, H=None, R=1, **dynamics):
    return {
        "states": [f"s{i}" for i in range(len(x))],
        "initial": {"t": 0, "x": x, "P": P},
        "dynamics": {"F" if dynamics else "A": A, "Q": Q, **dynamics},
        "sensors": {"y": {"H": np.eye(1, len(x)) if H is None else H, "R": R}},
    }


@pytest.mark.parametrize("gap", [1e-9, 1e-3, 0.7, 30])
@pytest.mark.parametrize("A", [[[0, 1, 0], [0, 0, 1], [0, 0, 0]], [[-1, 20, 0], [-20, -1, 1], [0, 0, -50]]])
def test_discretisation_is_exact(A, gap):
    W, x = np.diag([0, 0.5, 2]), np.array([1.0, -2, 3])
    F, _, Q = discretised(np.array(A), W, gap)
    estimate = kfstream.Filter(linear(A, W, x, 0)).forecast(gap)
    assert estimate.x == approx(F @ x, rel=1e-10, abs=1e-12)
    assert approx(Q, rel=1e-9, abs=1e-12 * np.abs(Q).max()) == estimate.P


def test_a_stable_model_reaches_its_stationary_covariance_after_any_gap():
    A, F = np.array([[-1, 2], [0, -3]]), np.array([[0.9, 0.2], [0, 0.5]])
    continuous = kfstream.Filter(linear(A, 1, [5, 5], 1)).forecast(4e9)
    discrete = kfstream.Filter(linear(F, 1, [5, 5], 1, period=1e-6)).forecast(4e9)
    assert approx(linalg.solve_continuous_lyapunov(A, -np.eye(2))) == continuous.P
    assert approx(linalg.solve_discrete_lyapunov(F, np.eye(2))) == discrete.P
    assert [*continuous.x, *discrete.x] == [0] * 4


def test_the_ekf_integrates_its_mean_and_covariance():
    def rates(_, flat):
        (a, b), P = flat[:2], flat[2:].reshape(2, 2)
        J = np.array([[0, 1], [-9 * np.cos(a), -0.2 * abs(b)]])
        return [b, -9 * np.sin(a) - 0.1 * b * abs(b), *(J @ P + P @ J.T + np.diag([0, 0.3])).flat]

    model = linear(None, [0, 0.3], [2, 1], 0.1) | {
        "dynamics": {"rate": ["s1", "-9*sin(s0) - 0.1*s1*abs(s1)"], "Q": [0, 0.3]}
    }
    exact = integrate.solve_ivp(rates, (0, 2.345), [2, 1, 0.1, 0, 0, 0.1], rtol=1e-11, atol=1e-12).y[:, -1]
    estimate = kfstream.Filter(model).forecast(2.345)
    assert estimate.x == approx(exact[:2], rel=1e-6)
    assert estimate.P.ravel() == approx(exact[2:], rel=1e-4)


def test_linearize_at_gives_the_linear_model_of_that_point_across_the_wrap():
    hanging = {
        "states": ["theta", "omega"],
        "angles": ["theta"],
        "filter": "kf",
        "linearize_at": ["pi", 0],
        "initial": {"t": 0, "x": [0.3 - np.pi, 0], "P": 1},
        "dynamics": {"rate": ["omega", "9*sin(theta)"], "Q": 1},
        "sensors": {"y": {"h": ["sin(theta)"], "R": 1}},
    }
    ours, theirs = (
        kfstream.Filter(hanging),
        kfstream.Filter(linear([[0, 1], [-9, 0]], 1, [0.3, 0], 1, H=[[-1, 0]])),
    )
    for t in (0.4, 0.9, 1.7):
        bent, straight = ours.observe(t=t, z=0.1), theirs.observe(t=t, z=0.1)
        assert np.exp(1j * bent.x) == approx(np.exp(1j * (straight.x + np.array([np.pi, 0]))))
        assert approx(straight.P) == bent.P


def test_noise_that_two_channels_share_entirely_cancels():
    estimate = kfstream.Filter(linear([[0]], 0, [0], 1, H=[[1], [2]], R=[[1, 1], [1, 1]])).observe(
        t=0, z=[3.5, 6.5]
    )
    assert (estimate.x[0], estimate.P[0, 0]) == approx((3, 0))


@pytest.mark.parametrize("seed", first_quick(range(10), 3))
def test_the_covariance_stays_symmetric_and_non_negative_when_ill_conditioned(seed):
    random = np.random.default_rng(seed)
    H = random.normal(size=(1, 5)) + 1e-6 * random.normal(size=(3, 5))
    F = linalg.expm(0.1 * random.normal(size=(5, 5)) - 0.1 * np.eye(5))
    model = linear(F, 1e-12 * random_covariance(random, 5, 1), np.zeros(5), 1e6, H=H, R=1e-8, period=1)
    track = kfstream.replay(model, {"t": np.arange(300), "y": np.zeros((300, 3))})
    assert track.summary["outcomes"]["updated"] == 300
    assert (track.P.transpose(0, 2, 1) == track.P).all()
    eigenvalues = np.linalg.eigvalsh(track.P)
    assert (eigenvalues[:, 0] >= -1e-9 * eigenvalues[:, -1]).all()


def test_a_state_that_is_known_exactly_stays_usable():
    turning = linear([[0, 1], [-1, 0]], 0, [1, 0], [[1, 0], [0, 0]])
    track = kfstream.replay(turning, {"t": np.arange(1, 200) * np.pi / 2, "y": np.zeros(199)})
    assert track.summary["outcomes"]["updated"] == 199


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_dynamics_that_are_faster_than_max_step_are_followed(kind):
    stiff = linear(None, 1, [1], 1e-4) | {"filter": kind, "dynamics": {"rate": ["-3000*s0 - s0**3"], "Q": 1}}
    estimate = kfstream.Filter(stiff).forecast(0.2)
    assert (estimate.x[0], estimate.P[0, 0]) == (approx(0), approx(1 / 6000, rel=0.05))


@pytest.mark.parametrize("form", [dict, disguised])
def test_a_measurements_params_cannot_make_Q_indefinite(form):
    running = kfstream.Filter(
        form(linear(np.zeros((2, 2)), [[1, "c"], ["c", 1]], [0, 0], 1) | {"params": {"c": 0}})
    )
    assert [running.observe(t=1, z=0, params={"c": c}).status for c in (5, 1)] == ["invalid", "updated"]
