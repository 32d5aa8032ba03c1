"""Faults that users of other filters have met, each with its exact answer: in process, in replay, on the wire."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

import kfstream
from joint_gaussian import disguised
from marking import slow
from references import lidar_radar_case
from routes import RESET, End, in_process, in_replay, names, on_the_wire
from serving import walk

# Those with the optimal gain. `test_contract` holds what the others share with them.
KINDS = ["kf", "robust", "ekf", "ukf"]


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=[in_process, in_replay, *slow(on_the_wire)])
def run(request, kind, client):
    def through_this_route(model, *measurements):
        """A measurement is its fields, or (t, z)."""
        model = (model if kind == "kf" else disguised(model)) | {"filter": kind}
        measurements = [{"t": m[0], "z": m[1]} if isinstance(m, tuple) else m for m in measurements]
        return request.param(model, measurements, client)

    return through_this_route


def scalar(x=0, P=1, Q=1, R=1, sensor=None, **more):
    sensors = {"y": {"H": [[1]], "R": R} | (sensor or {})}
    return walk(
        "walk", initial={"t": 0, "x": [x], "P": P}, dynamics={"A": [[0]], "Q": Q}, sensors=sensors, **more
    )


def pair(**sensors):
    return {
        "states": ["a", "b"],
        "initial": {"t": 0, "x": [0, 0], "P": 1},
        "dynamics": {"A": [[0, 0], [0, 0]], "Q": 1},
        "sensors": {name: {"H": H, "R": 1} for name, H in sensors.items()},
    }


def test_part_of_a_vector_is_missing(run, kind):
    model = pair(both=[[1, 0], [0, 1]])
    for z in ([2, None], [2, math.nan], {"both_0": 2}):
        assert run(model, (0, z)).is_at([1, 0], np.diag([Fraction(1, 2), 1]))
    assert kfstream.Filter(model | {"filter": kind}).observe(t=0, z=[2, None]).nis == 2


def test_sensors_of_different_sizes(run):
    readings = {"t": 0, "sensor": "one", "z": 2}, {"t": 0, "sensor": "both", "z": [1, 4]}
    end = run(pair(one=[[1, 0]], both=[[1, 0], [0, 1]]), *readings)
    assert end.is_at([1, 2], np.diag([Fraction(1, 3), Fraction(1, 2)]))


def test_the_same_instant(run):
    assert run(scalar(), (1, 1), (1, 3)).is_at(Fraction(8, 5), Fraction(2, 5))


@pytest.mark.parametrize("ticks", [[], [(2, None), (3.5, [None]), {"t": 4}]])
def test_uneven_gaps(run, ticks):
    assert run(scalar(), (1, 1), *ticks, (5, 5)).is_at(Fraction(72, 17), Fraction(14, 17))


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf"])
@pytest.mark.parametrize(
    ("model", "readings", "expected"),
    [
        (
            scalar(),
            [(1, 1), (5, 5)],
            [(Fraction(20, 17), Fraction(10, 17)), (Fraction(72, 17), Fraction(14, 17))],
        ),
        (
            walk("walk", inputs={"push": 10}, dynamics={"A": [[0]], "B": [[1]], "Q": 1}),
            [(1, 10), (2, 20)],
            [(10, Fraction(1, 2)), (20, Fraction(5, 8))],
        ),
    ],
    ids=["over uneven gaps", "with inputs"],
)
def test_smoothing(model, readings, expected, kind, client):
    model = (model if kind == "kf" else disguised(model)) | {"filter": kind, "name": next(names)}
    measurements = [{"t": t, "z": z} for t, z in readings]
    running, track = kfstream.Filter(model), kfstream.replay(model, measurements, smooth=True)
    client.send(client.put_model(model), measurements)
    for measurement in measurements:
        running.observe(**measurement)
    for row, ((t, _), (x, P)) in enumerate(zip(readings, expected, strict=True)):
        for estimate in (running.smooth(t), client.smooth(model["name"], t)):
            assert End(t, estimate.x, estimate.P, Counter()).is_at(x, P)
        assert End(t, track.x[row], track.P[row], Counter()).is_at(x, P)


def test_late(run):
    end = run(scalar(), (1, 1), (3, 3), (2, 2))
    assert end.is_at(Fraction(17, 7), Fraction(13, 21))
    assert (end.t_ns, end.outcomes) == (3 * 10**9, {"updated": 2, "revised": 1})


def test_repeated_rewinds(run):
    for order in itertools.permutations([(1, 1), (2, 2), (3, 3), (4, 4)]):
        assert run(scalar(), *order).is_at(Fraction(17, 5), Fraction(34, 55))


def test_too_old(run):
    end = run(scalar(stream={"window": 1}), (4, 4), (1, 1))
    assert end.is_at(Fraction(10, 3), Fraction(5, 6))
    assert end.outcomes == {"updated": 1, "too_old": 1}


def test_one_wild_stamp(run):
    end = run(scalar(), (1, 1), (1e9, 0), (2, 2))
    assert end.is_at(Fraction(3, 2), Fraction(5, 8))
    assert end.outcomes == {"updated": 2, "invalid": 1}


def test_reset(run):
    assert run(scalar(), (100, 5), RESET, (1, 1)).is_at(Fraction(2, 3), Fraction(2, 3))


def test_nanosecond_stamps(run):
    model, first = scalar() | {"initial": {"x": [0], "P": 1}}, {"t_ns": 1700000000000000000, "z": 1}
    assert run(model, first).t_ns == 1700000000000000000
    end = run(model, first, {"t_ns": 1700000000000000100})
    assert end.t_ns == 1700000000000000100
    assert end.is_at(0.5, 0.5 + 1e-7)


def test_wrapping(run):
    model = scalar(x=math.radians(179), angles=["level"], sensor={"angles": ["y"]})
    assert run(model, (0, math.radians(-177))).is_at(math.radians(-179), 0.5)


def test_zero_covariance(run):
    assert run(scalar(P=0), (1, None)).is_at(0, 1)
    assert run(scalar(R=0), (1, 1)).is_at(1, 0)
    end = run(scalar(R=0), (1, 1), (1, 1), (2, 5))
    assert end.is_at(5, 0)
    assert end.outcomes == {"updated": 3}


def test_round_off(run):
    assert run(scalar(P=1e10, R=1e-10), (0, 1)).P[0, 0] == pytest.approx(1e-10, rel=1e-9, abs=0)


def test_small_units(run):
    assert run(scalar(P=1e-12, R=1e-12), (0, 2e-6)).is_at(1e-6, 5e-13)


def test_gate_units(run):
    assert run(scalar(sensor={"gate": 0.99}), (0, 3)).outcomes == {"updated": 1}
    end = run(scalar(sensor={"gate": 0.99}), (0, 4))
    assert end.is_at(0, 1)
    assert end.outcomes == {"gated": 1}


def test_gate_lock_out(run):
    model = scalar(Q=0.001, sensor={"gate": 0.99})
    end = run(model, *((t, 10) for t in range(1, 21)))
    assert end.outcomes == {"gated": 10, "updated": 10}
    assert end.x[0] == pytest.approx(10, abs=0.05)
    end = run(model, *((t, 10 * (t == 5)) for t in range(1, 21)))
    assert (end.outcomes, end.x[0]) == ({"gated": 1, "updated": 19}, 0)


def test_a_lock_out_is_reported(client, caplog):
    model, readings = scalar(Q=0.001, sensor={"gate": 0.99}), [{"t": t, "z": 10} for t in range(1, 12)]
    for route in (in_process, in_replay, on_the_wire):
        caplog.clear()
        route(model, readings, client)
        assert "10 readings in a row were gated" in caplog.text


def test_wrong_shape(run):
    model = pair(one=[[1, 0]])
    model["dynamics"]["Q"] = [[1, 2]]
    with pytest.raises(kfstream.KfstreamError, match=r"dynamics\.Q: is 1x2, but should be 2x2"):
        run(model, (0, 1))


@pytest.mark.parametrize("route", [in_process, in_replay, on_the_wire])
@pytest.mark.parametrize("kind", KINDS[2:])
def test_singular_jacobian(route, kind, client):
    model = lidar_radar_case("obj_pose-laser-radar-synthetic-input.txt")[0] | {"filter": kind}
    model["initial"]["x"] = [0, 0, 0, 0]
    readings = [{"t": 0, "sensor": "radar", "z": [1, 0.5, 0]}, {"t": 0.05, "sensor": "lidar", "z": [1, 2]}]
    end = route(model, readings, client)
    assert end.outcomes == {"invalid": 1, "updated": 1}
    assert end.x == pytest.approx(np.array([1, 2, 0, 0]) / 1.0225)


def test_the_textbook_system_settles_at_the_riccati_solution():
    track = kfstream.replay("textbook", {"t": np.arange(20_001), "y": np.append(np.zeros(20_000), np.nan)})
    assert track.P[-1] == pytest.approx(np.array([[36.020467, -6.04502], [-6.04502, 1.099126]]), abs=1e-6)
