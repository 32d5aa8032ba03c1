"""Each step's NIS, and readings with delays, parameters and singular noise, against the joint Gaussian."""

import numpy as np
import pytest
from pytest import approx

import kfstream
from joint_gaussian import disguised, random_case, random_covariance, solve
from marking import first_quick

KINDS = ["kf", "ekf", "ukf"]

pytestmark = [
    pytest.mark.parametrize("kind", KINDS),
    pytest.mark.parametrize("continuous", [False, True]),
    pytest.mark.parametrize("seed", first_quick(range(4))),
]


@pytest.fixture
def tolerance(kind, continuous):
    """The nonlinear path integrates, so it is as exact as Runge-Kutta is."""
    return 1e-6 if continuous and kind != "kf" else 1e-9


def filter_of(model, kind):
    return kfstream.Filter((model if kind == "kf" else disguised(model)) | {"filter": kind})


def assert_ends_at(running, model, measurements, tolerance):
    (x,), (P,), log_likelihood = solve(model, measurements, [running.estimate.t])
    assert (running.estimate.x, running.estimate.P) == (approx(x, abs=tolerance), approx(P, abs=tolerance))
    assert running.log_likelihood == approx(log_likelihood, rel=tolerance, abs=10 * tolerance)


def test_nis_is_the_distance_from_what_the_earlier_readings_predict(seed, continuous, kind, tolerance):
    model, measurements = random_case(seed, continuous)
    measurements = [{"t": 0, "sensor": "a", "z": [1, 2, 3]}, *measurements]
    measurements.sort(key=lambda m: (m["t"], m["sensor"]))
    running = filter_of(model, kind)
    running.observe(**measurements[0])
    for index, measurement in enumerate(measurements[1:], 1):
        nis, z = running.observe(**measurement).nis, np.array(measurement["z"])
        present, sensor = ~np.isnan(z), model["sensors"][measurement["sensor"]]
        if not present.any():
            assert nis is None
            continue
        (x,), (P,), _ = solve(model, measurements[:index], [measurement["t"]])
        S = sensor["H"] @ P @ sensor["H"].T + measurement.get("R", sensor["R"])
        y = (z - sensor["H"] @ x)[present]
        assert nis == approx(y @ np.linalg.solve(S[np.ix_(present, present)], y), rel=10 * tolerance)


def test_a_delayed_reading_moves_back_and_its_inputs_do_not(seed, continuous, kind, tolerance):
    model, sent = random_case(seed, continuous)
    model["sensors"]["a"]["delay"] = 0.75
    sent = [measurement | {"t": measurement["t"] + 0.75} for measurement in sent]
    readings = [
        {key: value for key, value in m.items() if key != "u"} | {"t": m["t"] - 0.75 * (m["sensor"] == "a")}
        for m in sent
    ]
    inputs = [{"t": m["t"], "sensor": "b", "z": [np.nan], "u": m["u"]} for m in sent if "u" in m]
    running = filter_of(model, kind)
    for measurement in sent:
        running.observe(**measurement)
    assert running.estimate.t == max(m["t"] for m in readings + inputs)
    assert_ends_at(running, model, readings + inputs, tolerance)


def test_a_measurements_params_hold_for_that_measurement_alone(seed, continuous, kind, tolerance):
    model, measurements = random_case(seed, continuous)
    a = model["sensors"]["a"]
    scaled = {"H": [[f"gain*{entry}" for entry in row] for row in a["H"]], "R": a["R"]}
    running = filter_of(model | {"params": {"gain": 1}, "sensors": model["sensors"] | {"a": scaled}}, kind)
    model["sensors"]["tripled"] = a | {"H": 3 * a["H"]}
    for measurement in [m for m in measurements if m["sensor"] == "a"][::2]:
        measurement["params"] = {"gain": 3}
    for measurement in measurements:
        running.observe(**measurement)
    plain = [m | {"sensor": "tripled"} if "params" in m else m for m in measurements]
    assert plain != measurements
    assert_ends_at(running, model, plain, tolerance)


def test_singular_reading_noise(seed, continuous, kind, tolerance):
    model, _ = random_case(seed, continuous)
    random = np.random.default_rng(seed)
    model["dynamics"]["Q"] = random_covariance(random, len(model["states"]))
    model["sensors"]["a"]["R"] = random_covariance(random, 3, rank=2)
    measurements = [{"t": t, "sensor": "a", "z": random.normal(size=3)} for t in (0.5, 1, 2.5, 3)]
    measurements[1]["z"][0] = np.nan
    running = filter_of(model, kind)
    assert {running.observe(**measurement).status for measurement in measurements} == {"updated"}
    assert_ends_at(running, model, measurements, tolerance)
