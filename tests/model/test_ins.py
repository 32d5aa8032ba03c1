"""The bundled `ins`, on simulated walks and drives. Nothing tells it the heading, the tilt or the fixes' noise."""

import numpy as np
import pytest

import kfstream
from journeys import journey
from marking import first_quick

ORDINARY, OUTAGE = {"noise": 3, "fixes": 1}, (90, 105)


def replayed(trip, wheels=0, **options):
    source = kfstream.load_model("ins").to_dict()
    source["params"]["wheels"] = wheels
    return kfstream.replay(source, trip.log, **options)


def scores(trip, track, during):
    """The horizontal RMSE, and the same in the filter's own deviations."""
    at = (track.t > during[0]) & (track.t < during[1])
    squares = trip.errors(track)[0][at, :2] ** 2
    return np.sqrt(squares.sum(axis=1).mean()), np.sqrt(np.mean(squares / track.P[at][:, [0, 1], [0, 1]]))


@pytest.mark.parametrize(
    ("kind", "settings"),
    first_quick([("walk", {"rate": 50}), ("walk", {"rest": 10}), ("walk", {"rate": 500}), ("drive", {"antenna": 0.7})]),
)
def test_with_rtk_it_finds_the_attitude_and_bridges_an_outage(kind, settings):
    trip = journey(kind, 0, outage=OUTAGE, **settings)
    track = replayed(trip)
    error, deviations = scores(trip, track, OUTAGE)
    assert (error < 2.9, deviations < 2, trip.errors(track)[1][-1] < 5) == (True, True, True)
    assert (track.summary["health"], track.summary["events"]) == ({"ok": 1}, {})


@pytest.mark.parametrize(("kind", "rate"), first_quick([("drive", 10), ("walk", 100)]))
def test_with_an_ordinary_receiver_it_is_honest_and_better_than_the_fixes(kind, rate):
    trip = journey(kind, 1, rate=rate, **ORDINARY)
    track = replayed(trip)
    error, deviations = scores(trip, track, (60, 120))
    assert (error < 3 * 2**0.5, deviations < 2, track.summary["health"]) == (True, True, {"ok": 1})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_wheels_help_after_a_long_wait_however_the_imu_is_mounted(seed):
    trip = journey("drive", seed, rest=60, seconds=150, outage=(130, 145), **ORDINARY)
    free, rolling = (scores(trip, replayed(trip, wheels), (130, 145)) for wheels in (0, 1))
    assert rolling[0] < free[0]
    assert rolling[1] < 2


@pytest.mark.parametrize("fault", ["degrees", "stuck"])
def test_an_imu_that_is_wrong_is_not_ok(fault):
    trip = journey("drive", 0, rate=20, seconds=60)
    for name in ("gx", "gy", "gz"):
        if fault == "degrees":
            trip.log[name] = np.degrees(trip.log[name])
        else:
            trip.log[name] = np.where(trip.log["t"] > 40, np.nan, trip.log[name])
            trip.log["a" + name[1]] = np.where(trip.log["t"] > 40, np.nan, trip.log["a" + name[1]])
    assert "ok" not in replayed(trip).summary["health"]
