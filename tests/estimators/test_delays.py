import math

import numpy as np
import pytest
from pytest import approx

import kfstream
from marking import first_quick
from serving import walk


def lagging(dynamics, **more):
    return walk("lag", dynamics={"Q": 0} | dynamics, initial={"t": 0, "x": [1], "P": 1}, **more)


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf"])
def test_a_delayed_state_follows_the_method_of_steps(kind):
    disguise = "" if kind == "kf" else " + sin(level) - sin(level)"
    running = kfstream.Filter(lagging({"rate": ["-delay(level, 1)" + disguise]}, filter=kind))
    for t in (0.5, 1, 2, 2.7, 4):
        exact = sum((-1) ** k * (t - k + 1) ** k / math.factorial(k) for k in range(math.floor(t) + 2))
        estimate = running.observe(t=t)
        assert estimate.x == approx([exact], abs=1e-3)
        assert approx(np.array([[exact**2]]), abs=1e-3) == estimate.P


def test_with_a_period_a_delayed_state_is_exactly_the_stacked_model():
    delayed = lagging(
        {"period": 0.1, "next": ["level/2 + delay(level, 0.2)/4 + delay(level, 0.1)/8"], "Q": 1}
    )
    stacked = {
        "states": ["now", "one", "two"],
        "initial": {"t": 0, "x": [1, 1, 1], "P": np.ones((3, 3))},
        "dynamics": {"period": 0.1, "F": [[0.5, 0.125, 0.25], [1, 0, 0], [0, 1, 0]], "Q": [1, 0, 0]},
        "sensors": {"y": {"H": [[1, 0, 0]], "R": 1}},
    }
    ours, reference = kfstream.Filter(delayed), kfstream.Filter(stacked)
    for t, z in [(0.1, 2), (0.2, -1), (0.6, 3), (0.4, 1), (0.7, 0)]:
        short, long = ours.observe(t=t, z=z), reference.observe(t=t, z=z)
        assert (short.x, short.P) == (approx(long.x[:1]), approx(long.P[:1, :1]))
    assert ours.smooth(0.2).x == approx(reference.smooth(0.2).x[:1])


@pytest.mark.parametrize(
    "dynamics", [{"rate": ["delay(u, 7)"]}, {"period": 0.5, "next": ["level + delay(u, 7)/2"]}]
)
@pytest.mark.parametrize("seed", first_quick(range(5), 2))
def test_a_delayed_input_is_exact_across_long_gaps_late_changes_and_a_short_window(dynamics, seed):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.choice([0.5, 1, 9], 60, p=[0.6, 0.3, 0.1]))
    values = random.integers(-3, 4, 60).astype(float)
    running = kfstream.Filter(lagging(dynamics, inputs={"u": 2}, stream={"window": 2}))
    for index in np.argsort(times + random.uniform(0, 2, 60)):
        assert running.observe(t=times[index], u={"u": values[index]}).status in ("predicted", "revised")

    def exact(t):
        edges = np.minimum([0, *(times + 7), math.inf], t)
        return 1 + np.diff(edges) @ [2, *values]

    assert running.estimate.x == approx([exact(times[-1])])
    assert running.forecast(times[-1] + 20).x == approx([exact(times[-1] + 20)])


def test_a_sensor_can_read_a_delayed_state():
    model = {
        "states": ["p", "v"],
        "initial": {"t": 0, "x": [0, 0], "P": 100},
        "dynamics": {"rate": ["v", 0], "Q": 0},
        "sensors": {"y": {"h": ["delay(p, 0.5)"], "R": 1e-2}},
    }
    running = kfstream.Filter(model)
    for t in range(3, 30):
        estimate = running.observe(t=t, z=2 * (t - 0.5))
    assert estimate.x == approx([58, 2], abs=1e-3)


def test_robust_takes_delays():
    model = lagging(
        {"rate": ["-2*level - delay(level, 0.3)"], "Q": 1},
        uncertainty={"M": [[1]], "e": ["delay(level, 0.3)/2"]},
    )
    variances = {}
    for kind in ("kf", "robust"):
        running = kfstream.Filter(model | {"filter": kind})
        variances[kind] = [running.observe(t=t / 10, z=0).P[0, 0] for t in range(200)][-1]
    assert variances["kf"] < variances["robust"] < 3 * variances["kf"]


@pytest.mark.parametrize(
    ("dynamics", "more", "cause"),
    [
        ({"rate": ["delay(level, d)"]}, {"params": {"d": 1}}, "fixed number"),
        ({"rate": ["delay(level, -1)"]}, {}, "fixed number"),
        ({"rate": ["delay(delay(level, 1), 1)"]}, {}, "another delay"),
        ({"rate": ["delay(level, 1)"]}, {"angles": ["level"]}, "sin or cos"),
        ({"next": ["delay(level, 1)*dt"]}, {}, "or a period"),
        ({"period": 1, "next": ["delay(level, 1.5)"]}, {}, "whole number of periods"),
        ({"period": 1, "next": ["delay(level, 1e7)"]}, {}, "limit of 128 states"),
    ],
)
def test_a_delay_that_cannot_be_met_is_refused(dynamics, more, cause):
    with pytest.raises(kfstream.ModelError, match=cause):
        kfstream.load_model(lagging(dynamics, **more))
