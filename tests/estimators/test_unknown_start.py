"""`inf` in a prior against statsmodels' exact diffuse filter and smoother."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import kfstream
from joint_gaussian import disguised, random_covariance
from marking import first_quick

SEASON = np.vstack([-np.ones(5), np.eye(4, 5)])
SYSTEMS = {
    "level": ([[1]], [[1]], [1], 1),
    "trend": ([[1, 1], [0, 1]], [[1, 0]], [0.3, 0.1], 2),
    "line": ([[1, 1], [0, 1]], [[1, 0]], [0, 0], 2),
    "season": (
        linalg.block_diag([[1, 1], [0, 1]], SEASON),
        [[1, 0, 1, 0, 0, 0, 0]],
        [0.5, 0.01, 0.2, 0, 0, 0, 0],
        7,
    ),
    "partly known": ([[1, 1, 0], [0, 1, 0], [0, 0, 0.6]], [[1, 0, 1], [2, 0, 0]], [0.1, 0.1, 1], 2),
}


def case(name, seed):
    F, H, Q, unknown = (np.array(each, float) for each in SYSTEMS[name])
    random, n, unknown = np.random.default_rng(seed), len(F), int(unknown)
    z = random.normal(size=(40, len(H))).cumsum(axis=0) + 1000 * H[:, 0]
    z[random.random(z.shape) < 0.3] = np.nan
    z[: seed % 3] = np.nan
    P, R = (
        np.where(np.arange(n) < unknown, math.inf, 2.0),
        np.diag(random_covariance(random, len(H)).diagonal()),
    )
    model = {
        "states": [f"s{i}" for i in range(n)],
        "initial": {"x": np.zeros(n), "P": P},
        "dynamics": {"F": F, "Q": Q, "period": 1},
        "sensors": {"y": {"H": H, "R": R}},
    }
    return model, z


def reference(model, z):
    from statsmodels.tsa.statespace.initialization import Initialization
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    P, n = model["initial"]["P"], len(model["states"])
    peer = KalmanSmoother(z.shape[1], n, tolerance=0)
    peer.bind(z)
    peer["transition"], peer["state_cov"], peer["selection"] = (
        model["dynamics"]["F"],
        np.diag(model["dynamics"]["Q"]),
        np.eye(n),
    )
    peer["design"], peer["obs_cov"] = model["sensors"]["y"]["H"], model["sensors"]["y"]["R"]
    start, unknown = Initialization(n), int(np.isinf(P).sum())
    start.set((0, unknown), "diffuse")
    if unknown < n:
        start.set((unknown, n), "known", stationary_cov=np.diag(P[unknown:]))
    peer.initialize(start)
    peer.filter_univariate = True
    return peer.smooth()


@pytest.mark.parametrize("seed", first_quick(range(4)))
@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_it_matches_the_exact_diffuse_filter_and_smoother(name, kind, seed):
    model, z = case(name, seed)
    expected, log = reference(model, z), [{"t": t, "z": row.tolist()} for t, row in enumerate(z)]
    loaded = kfstream.load_model(model if kind == "kf" else disguised(model), filter=kind)
    filtered, smoothed = (kfstream.replay(loaded, log, smooth=smooth) for smooth in (False, True))
    known = np.isfinite(filtered.P).all(axis=(1, 2))
    assert known.argmax() == expected.nobs_diffuse - 1
    assert filtered.x == approx(expected.filtered_state.T, abs=1e-8)
    assert filtered.P[known] == approx(expected.filtered_state_cov.T[known], abs=1e-8)
    assert smoothed.x == approx(expected.smoothed_state.T, abs=1e-8)
    assert approx(expected.smoothed_state_cov.T, abs=1e-8) == smoothed.P
    # statsmodels gives each reading that is used up a constant, where we leave it out.
    diffuse = expected.forecasts_error_diffuse_cov.diagonal()
    constant = -np.log(math.tau * diffuse[(diffuse > 1e-9) & ~np.isnan(z)]).sum() / 2
    assert filtered.summary["log_likelihood"] == approx(expected.llf - constant, abs=1e-8)


def test_what_is_never_seen_stays_unknown_and_the_rest_is_exact():
    model = {
        "states": ["a", "b", "c"],
        "initial": {"x": [0, 0, 0], "P": math.inf},
        "dynamics": {"rate": [0, 0, 0], "Q": 0},
        "sensors": {"both": {"h": ["0.3*a + 0.7*b", "c"], "R": 1}},
    }
    for smooth in (False, True):
        track = kfstream.replay(model, [{"t": t, "z": [t, t]} for t in range(4)], smooth=smooth)
        assert track.x[-1] @ [0.3, 0.7, 0] == approx(1.5)
        assert track.P[-1] == approx(
            np.array([[math.inf, -math.inf, 0], [-math.inf, math.inf, 0], [0, 0, 0.25]])
        )
    assert track.P[0] == approx(track.P[-1])


@pytest.mark.parametrize(
    "changes", [{"filter": "lms"}, {"filter": "steady", "steady": {"step": 1}}, {"adaptive": True}]
)
def test_every_kind_starts_at_its_first_reading(changes):
    running = kfstream.Filter(kfstream.load_model("random_walk").to_dict() | changes, params={"noise": 2})
    assert [[math.inf]] == running.estimate.P
    first = running.observe(t=0, z=7e6)
    assert (first.x, first.P, running.log_likelihood) == ([7e6], [[4]], 0)


def test_an_instance_can_start_unknown_and_keeps_that_through_a_change_of_model(client):
    model = kfstream.load_model("constant_velocity_1d").to_dict() | {"name": "unknown"}
    client.create(client.put_model(model), initial={"P": math.inf})
    client.send("unknown", t=0, z=10)
    client.put_model(model | {"params": {"noise": 1, "manoeuvre": 0}})
    assert client.forecast("unknown", 1).P[0, 0] == math.inf
    client.send("unknown", t=2, z=16)
    assert (client.get("unknown").x, client.get("unknown").P) == (
        approx([16, 3]),
        approx(np.array([[1, 0.5], [0.5, 0.5]])),
    )
