"""`Filter` as a Python caller meets it."""

import math

import numpy as np
import pytest
from pytest import approx

import kfstream
from serving import counted, walk

MODEL = walk("walk", params={"r": 1}, inputs={"push": 0}, sensors={"y": {"H": [[1]], "R": "r"}})


@pytest.fixture(scope="module")
def model():
    return kfstream.load_model(MODEL)


@pytest.mark.parametrize("z", [3, 3.0, [3], (3,), {"y": 3}, np.float32(3), np.array(3), np.array([3])])
@pytest.mark.parametrize("time", [{"t": np.int64(1)}, {"t_ns": np.int64(10**9)}])
def test_python_and_numpy_values_mean_the_same(model, time, z):
    estimate = kfstream.Filter(model).observe(z=z, **time)
    assert (estimate.t_ns, estimate.x[0], estimate.nis) == (10**9, approx(2), approx(3))


@pytest.mark.filterwarnings("ignore:.*masked element")
def test_a_masked_reading_is_missing(model):
    assert kfstream.Filter(model).observe(t=1, z=np.ma.array([3.0], mask=[True])).status == "predicted"


@pytest.mark.parametrize(
    ("fields", "key"),
    [
        ({"t": None}, "t_ns"),
        ({"t_ns": 2}, "t_ns"),
        ({"t": math.nan}, "^t"),
        ({"t": 1e18}, "^t"),
        ({"t": True}, "^t"),
        ({"z": "3"}, "^z"),
        ({"z": [1, 2]}, "^z"),
        ({"z": {"x": 1}}, "^z"),
        ({"sensor": "x"}, "^sensor"),
        ({"R": -1}, "^R"),
        ({"u": {"pull": 1}}, "^u"),
        ({"params": {"r": math.inf}}, "^params"),
    ],
)
def test_a_bad_measurement_is_named_counted_and_leaves_no_trace(model, fields, key):
    running = kfstream.Filter(model)
    running.observe(t=1, z=1)
    with pytest.raises(kfstream.MeasurementError, match=key):
        running.observe(**{"t": 1.5, "z": 9} | fields)
    estimate = running.observe(t=2, z=2)
    assert (estimate.x[0], estimate.P[0, 0]) == approx((3 / 2, 5 / 8))
    assert counted(running.outcomes) == {"updated": 2, "invalid": 1}


def test_filters_of_one_model_keep_their_own_params_and_start(model):
    plain, other = kfstream.Filter(model), kfstream.Filter(model, params={"r": 4}, initial={"x": [6]})
    for _ in range(2):
        assert plain.observe(t=1, z=3).x[0] == approx(2)
        assert other.observe(t=1, z=3).x[0] == approx(5)
        plain.reset()
        other.reset()


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"params": {"q": 1}}, "params"),
        ({"params": {"r": -1}}, "R"),
        ({"initial": {"x": [1, 2]}}, "initial.x"),
    ],
)
def test_bad_settings_are_named(model, settings, key):
    with pytest.raises(kfstream.KfstreamError, match=key):
        kfstream.Filter(model, **settings)


@pytest.mark.parametrize(("start", "wrapped"), [(7, 7 - math.tau), (-math.pi, math.pi), (0.1, 0.1)])
def test_an_angle_is_in_range_from_the_start(start, wrapped):
    running = kfstream.Filter(walk("walk", angles=["level"]), initial={"x": [start]})
    assert running.estimate.x[0] == running.observe(t=0).x[0] == wrapped


def test_an_estimate_is_the_callers_own(model):
    running = kfstream.Filter(model)
    first = running.observe(t=1, z=1)
    running.estimate.x[:] = 99
    assert running.observe(t=2, z=2).x[0] == approx(3 / 2)
    assert (first.x[0], first.P[0, 0]) == approx((2 / 3, 2 / 3))


def test_seq_rises_by_one_for_each_estimate(model):
    running = kfstream.Filter(model)
    first = running.observe(t=10, z=1).seq
    assert running.observe(t=1, z=1).status == "too_old"
    running.forecast(20)
    assert [running.observe(t=t, z=z).seq - first for t, z in ((11, None), (9, 1), (12, 1))] == [1, 2, 3]
