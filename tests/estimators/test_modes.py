"""Modes against FilterPy's IMM, and against one filter for each."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, special

import kfstream

F, G = np.array([[1.0, 1], [0, 1]]), np.array([[0.5], [1]])
MODES = {"calm": (0.01, 0.0), "lively": (1.0, 2.0), "wild": (10.0, -1.0)}  # the noise, and the first velocity


def target(**changes):
    return {
        "states": ["x", "v"],
        "params": {"q": 1},
        "initial": {"t": 0, "x": [0, 0], "P": 10},
        "dynamics": {"F": F, "G": G, "Q": "q", "period": 1},
        "sensors": {"s": {"h": ["x"], "R": 4}},
        "modes": {name: {"params": {"q": q}, "initial": {"x": [0, v]}} for name, (q, v) in MODES.items()},
    } | changes


def course(noises, seed=0):
    random = np.random.default_rng(seed)
    x = np.cumsum(np.cumsum(random.normal(0, np.sqrt(noises))))
    return x, [{"t": t, "z": z} for t, z in enumerate((x + random.normal(0, 2, len(x))).tolist(), 1)]


RATES = np.array([[-1 / 20, 1 / 40, 1 / 40], [1 / 10, -1 / 5, 1 / 10], [1 / 4, 1 / 4, -1 / 2]])
MATRIX = np.array([[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0.3, 0.3, 0.4]])


@pytest.mark.parametrize(
    ("switching", "matrix"),
    [({"matrix": MATRIX}, MATRIX), ({"dwell": {"calm": 20, "lively": "5s", "wild": 2}}, linalg.expm(RATES))],
)
def test_interacting_modes_equal_filterpys_also_over_a_gap(switching, matrix):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    filters = [KalmanFilter(2, 1) for _ in MODES]
    for each, (q, v) in zip(filters, MODES.values(), strict=True):
        each.x, each.P, each.F, each.Q, each.H, each.R = (
            np.array([0, v]),
            10 * np.eye(2),
            F,
            q * G @ G.T,
            np.eye(1, 2),
            4 * np.eye(1),
        )
    peer, running = IMMEstimator(filters, np.ones(3), matrix), kfstream.Filter(target(switching=switching))
    for each in course([0.01] * 30 + [5] * 20 + [0.01] * 30)[1]:
        peer.predict()
        if 40 <= each["t"] < 43:  # it has no step without a reading
            peer.mu = peer.cbar
            peer._compute_mixing_probabilities()
            continue
        peer.update(each["z"])
        estimate = running.observe(**each)
        assert (estimate.x, estimate.P) == (approx(peer.x, abs=1e-9), approx(peer.P, abs=1e-9))


def test_a_bank_is_the_mixture_of_its_hypotheses_and_ends_as_one_filter():
    _, log = course([1.0] * 400)
    bank = kfstream.Filter(target())
    alone = [
        kfstream.Filter(target(modes={}), params={"q": q}, initial={"x": [0, v]}) for q, v in MODES.values()
    ]
    for each in log:
        estimate, xs = bank.observe(**each), np.array([one.observe(**each).x for one in alone])
        weights = special.softmax([one.log_likelihood for one in alone])
        assert estimate.x == approx(weights @ xs, abs=1e-5)
    assert (estimate.x, estimate.P) == (approx(xs[1], rel=1e-13), approx(alone[1].estimate.P, rel=1e-13))
    assert bank.log_likelihood == approx(alone[1].log_likelihood - np.log(3))
    assert bank._engine.rules.estimator.bank.mixture.count == 1
    smoothed = kfstream.replay(target(), log, smooth=True)
    expected = kfstream.replay(target(modes={}, initial={"t": 0, "x": [0, 2], "P": 10}), log, smooth=True)
    assert smoothed.x == approx(expected.x)


@pytest.mark.parametrize("initial", [{"x": [0, 0], "P": [np.inf, 10]}, {"x": ["first(s)", 0], "P": 10}])
def test_modes_start_from_nothing_smooth_and_take_any_order(initial):
    truth, log = course([0.01] * 60 + [5] * 20 + [0.01] * 60)
    modes = {name: {"params": {"q": q}} for name, (q, _) in MODES.items()}
    model = kfstream.load_model(target(initial=initial, modes=modes, switching={"dwell": 30}))
    filtered, smoothed = (kfstream.replay(model, log, smooth=smooth) for smooth in (False, True))
    assert np.std(smoothed.x[:, 0] - truth) < 0.8 * np.std(filtered.x[:, 0] - truth) < 1.6
    running = kfstream.Filter(model)
    for index in np.argsort(np.arange(len(log)) + np.random.default_rng(0).uniform(0, 6, len(log))):
        running.observe(**log[index])
    assert running.estimate.x.tolist() == filtered.x[-1].tolist()
