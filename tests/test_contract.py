"""What every kind of filter promises, on one model in which only `filter` changes."""

import numpy as np
import pytest
from pytest import approx

import kfstream
from joint_gaussian import disguised, random_case
from marking import first_quick
from serving import counted

MODEL = {
    "states": ["p", "v"],
    "inputs": {"push": 0},
    "initial": {"x": [0, 0], "P": 1},
    "dynamics": {"A": [[-0.5, 1], [-1, -1]], "B": [[0], [1]], "Q": [0.1, 1]},
    "sensors": {
        "both": {"H": [[1, 0], [1, 1]], "R": [[0.5, 0.1], [0.1, 1]], "gate": 0.99999},
        "speed": {"H": [[0, 1]], "R": 0.3, "delay": 0.1},
    },
    "steady": {"step": 0.2},
    "lms": {"mu": 0.5},
    "uncertainty": {"M": [[0], [1]], "E": [[0, 0.1]]},
}


@pytest.fixture(params=["kf", "ekf", "ukf", "steady", "robust", "lms", "kf adaptive", "ukf adaptive"])
def model(request):
    kind, *adaptive = request.param.split()
    changes = {"filter": kind, "adaptive": bool(adaptive), "name": request.param.replace(" ", "_")}
    return kfstream.load_model((disguised(MODEL) if kind in ("ekf", "ukf") else MODEL) | changes)


@pytest.fixture(scope="module")
def stream():
    """A simulated run with uneven gaps, missing channels, empty ticks, simultaneous readings and an outlier."""
    random, x, t, measurements = np.random.default_rng(0), np.zeros(2), 0, []
    A, step = np.array(MODEL["dynamics"]["A"]), 0.01
    for index in range(400):
        push, past = float(np.sin(index / 10)), []
        z = np.array([[1, 0], [1, 1]]) @ x + random.multivariate_normal([0, 0], MODEL["sensors"]["both"]["R"])
        z[random.random(2) < 0.2] = np.nan
        z[:] = 1000 if index == 200 else z
        truth = dict(zip("pv", x.tolist(), strict=True))
        measurements.append(
            {"t_ns": t * 10**7, "sensor": "both", "z": z.tolist(), "u": {"push": push}, "truth": truth}
        )
        for _ in range(int(random.choice([10, 20, 30]))):
            past.append(x)
            x, t = (
                x + step * (A @ x + [0, push]) + random.normal(0, np.sqrt(np.array([0.1, 1]) * step)),
                t + 1,
            )
        measurements.append(
            {"t_ns": t * 10**7, "sensor": "speed", "z": past[-10][1] + random.normal(0, 0.3**0.5), "n": index}
        )
    return measurements


def observed(model, measurements):
    running = kfstream.Filter(model)
    return running, [running.observe(**measurement) for measurement in measurements]


def bits(estimate):
    return estimate.t_ns, estimate.x.tolist(), estimate.P.tolist()


def test_it_tracks_and_its_covariance_is_honest(model, stream):
    running, estimates = observed(model, stream)
    scored = [estimate for estimate in estimates if estimate.truth]
    errors = [estimate.x - list(estimate.truth.values()) for estimate in scored]
    nees = np.mean([error @ np.linalg.solve(e.P, error) for error, e in zip(errors, scored, strict=True)])
    assert (0.5 if model.filter == "robust" else 1.5) < nees < 2.5
    assert np.mean(np.square(errors)[:, 0]) < 0.5  # the variance of a reading
    assert all((e.P == e.P.T).all() and np.linalg.eigvalsh(e.P)[0] >= 0 for e in estimates)
    assert (running.outcomes["gated"], running.outcomes["invalid"], running.estimate.health) == (1, 0, "ok")


def test_late_and_repeated_measurements_give_the_in_order_bits(model, stream):
    arrival = np.argsort(
        [m["t_ns"] / 1e9 for m in stream] + np.random.default_rng(1).uniform(0, 3, len(stream))
    )
    running, _ = observed(model, [stream[i] for i in arrival] + [stream[-1], stream[0]])
    assert bits(running.estimate) == bits(observed(model, stream)[0].estimate)
    assert running.outcomes["revised"] > 300
    assert (running.outcomes["duplicate"], running.outcomes["too_old"]) == (1, 1)


def test_the_service_replay_and_a_filter_give_the_same_bits(model, stream, service):
    running, _ = observed(model, stream)
    track = kfstream.replay(model, stream)
    assert (track.t_ns[-1], track.x[-1].tolist(), track.P[-1].tolist()) == bits(running.estimate)
    with kfstream.Client(service.address) as client:
        assert client.send(client.put_model(model), stream) == counted(running.outcomes)
        assert bits(client.get(model.name)) == bits(running.estimate)
        assert bits(client.forecast(model.name, 100)) == bits(running.forecast(100))


def test_a_forecast_is_an_empty_tick_that_is_not_kept(model, stream):
    running, _ = observed(model, stream[:20])
    before, forecast = bits(running.estimate), bits(running.forecast(10))
    assert bits(running.estimate) == before
    assert bits(running.observe(t=10)) == forecast


def test_refusals_change_nothing_and_a_reset_forgets_everything(model, stream):
    running, estimates = observed(model, stream[:60])
    for refused in ({"t": 9, "z": [np.inf, 0]}, {"t": -50, "z": [0, 0]}, {"t": 1e9, "z": [0, 0]}):
        assert bits(running.observe(sensor="both", **refused)) == bits(estimates[-1])
    running.reset()
    assert [bits(running.observe(**m)) for m in stream[:60]] == [bits(estimate) for estimate in estimates]


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize("seed", first_quick(range(8), 3))
def test_the_ekf_and_ukf_equal_the_kf_on_linear_models(kind, seed):
    linear, measurements = random_case(seed, continuous=seed % 2)
    for smooth in (False, True):
        expected = kfstream.replay(linear, measurements, filter="kf", smooth=smooth)
        # Disguised, it is integrated and goes through the Jacobians or the sigma points.
        for form, tolerance in ((linear, 0), (disguised(linear), 1e-7)):
            track = kfstream.replay(form, measurements, filter=kind, smooth=smooth)
            assert (track.x, track.P) == (
                approx(expected.x, abs=tolerance),
                approx(expected.P, abs=tolerance),
            )
