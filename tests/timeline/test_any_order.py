"""Any order of arrival within the window gives the in-order result, to the last bit."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kfstream
from marking import first_quick, slow

DYNAMICS = {
    "linear": {"rate": ["v", "push - v - p"], "Q": [0, 1]},
    "nonlinear": {"rate": ["v", "push - v - sin(p)"], "Q": [0, 1], "max_step": 0.1},
    "grid": {"next": ["p/2 + v/10", "v/2 + push"], "Q": 1, "period": 0.3},
    "delays": {"rate": ["v", "delay(push, 0.45) - v - delay(p, 0.2)"], "Q": [0, 1]},
    "unknown": {"rate": ["v*cos(p)", "push - v"], "Q": [0.1, 1], "max_step": 0.1},
    "first": {"rate": ["v", "delay(push, 0.45) - v"], "Q": [0, 1]},
    "gaps": {"next": ["p + v*dt", "v + push*dt"], "Q": ["dt", "dt"]},
}

STARTS = {"unknown": {"P": math.inf}, "first": {"x": ["first(slow)", "first(push)"], "P": [1e12, 1]}}
MORE = {
    "unknown": {"angles": ["p"]},
    "first": {"inputs": {"push": {"timeout": 0.55}}, "bounds": {"v": [-3, 3]}},
}


@cache
def model(dynamics, has_start):
    return kfstream.load_model(
        {
            "states": ["p", "v"],
            "params": {"scale": 1},
            "inputs": {"push": 0},
            "initial": {"x": [0, 0], "P": 1} | STARTS.get(dynamics, {}) | ({"t": -1} if has_start else {}),
            "dynamics": DYNAMICS[dynamics],
            "sensors": {
                "gated": {"h": ["p", "scale*v"], "R": [[1, 0.5], [0.5, 1]], "gate": 0.9},
                "slow": {"h": ["v + push"], "R": 1, "delay": 0.35},
                "range": {"h": ["hypot(p, v)"], "R": 1},  # invalid while the estimate is at the origin
            },
            "stream": {"recover": 2},
        }
        | MORE.get(dynamics, {})
    )


values = st.sampled_from([None, -6.0, -1.0, 0.5, 2.0, 9.0, math.inf])
extras = {
    "u": st.fixed_dictionaries({"push": st.integers(-2, 2)}),
    "params": st.just({"scale": 3}),
    "R": st.just(2),
}
measurements = st.one_of(
    st.fixed_dictionaries(
        {"t": st.integers(0, 40).map(lambda tenths: tenths / 10), "sensor": st.just(sensor), "z": z},
        optional=extras,
    )
    for sensor, z in (
        ("gated", st.lists(values, min_size=2, max_size=2)),
        ("slow", values),
        ("range", values),
    )
)
# Two readings of one sensor with one stamp do go by arrival.
runs = st.lists(measurements, min_size=1, max_size=12, unique_by=lambda m: (m["t"], m["sensor"]))


def end_of(loaded, run):
    running = kfstream.Filter(loaded)
    for measurement in run:
        assert running.observe(**measurement).status != "too_old"
    estimate = running.estimate
    return estimate.t_ns, estimate.x.tolist(), estimate.P.tolist(), running.log_likelihood


@pytest.mark.parametrize("has_start", [False, *slow(True)])
@pytest.mark.parametrize("dynamics", first_quick(DYNAMICS, 3))
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(run=runs)
def test_any_order_gives_the_in_order_result(dynamics, has_start, run):
    loaded = model(dynamics, has_start)
    in_order = sorted(
        run, key=lambda m: (m["t"] - 0.35 * (m["sensor"] == "slow"), list(loaded.sensors).index(m["sensor"]))
    )
    assert end_of(loaded, run) == end_of(loaded, in_order)


@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_a_long_jumbled_stream_ends_where_its_replay_does(dynamics):
    random, loaded = np.random.default_rng(0), model(dynamics, False)
    times = np.sort(random.uniform(0, 200, 2000))
    run = [
        {"t": t, "sensor": ("slow", "range")[i % 2], "z": random.normal(1), "u": {"push": i % 3}}
        for i, t in enumerate(times)
    ]
    _, x, P, log_likelihood = end_of(
        loaded, [run[i] for i in np.argsort(times + random.uniform(0, 4.5, 2000))]
    )
    track = kfstream.replay(loaded, run)
    assert (track.x[-1].tolist(), track.P[-1].tolist(), track.summary["log_likelihood"]) == (
        x,
        P,
        log_likelihood,
    )
