"""The bundled `ins`, on simulated walks and drives. Nothing tells it the heading, the tilt or the fixes' noise."""

import numpy as np
import pytest

import kfstream
from journeys import journey
from marking import first_quick

ORDINARY, OUTAGE = {"noise": 3, "fixes": 1}, (90, 105)


def replayed(trip, wheels=0):
    return kfstream.replay("ins", trip.log, params={"wheels": wheels})


def scores(trip, track, during):
    """The horizontal RMSE, and the same in the filter's own deviations."""
    at = (track.t > during[0]) & (track.t < during[1])
    squares = trip.errors(track)[0][at, :2] ** 2
    return np.sqrt(squares.sum(axis=1).mean()), np.sqrt(np.mean(squares / track.P[at][:, [0, 1], [0, 1]]))


@pytest.mark.parametrize(
    ("kind", "settings"),
    first_quick(
        [("walk", {"rate": 50}), ("walk", {"rest": 10}), ("walk", {"rate": 250}), ("drive", {"antenna": 0.7})]
    ),
)
def test_with_rtk_it_finds_the_attitude_and_bridges_an_outage(kind, settings):
    trip = journey(kind, 0, outage=OUTAGE, **settings)
    track = replayed(trip)
    error, deviations = scores(trip, track, OUTAGE)
    assert (error < 2.9, deviations < 2) == (True, True)
    assert trip.errors(track)[1][-1] < {"walk": 15, "drive": 2}[kind]  # a walk shows the heading to about 5°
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


def test_a_gyro_in_degrees_is_not_ok():
    trip = journey("drive", 0, rate=20, seconds=60)
    trip.log |= {name: np.degrees(trip.log[name]) for name in ("gx", "gy", "gz")}
    assert "ok" not in replayed(trip).summary["health"]


def test_an_attitude_that_is_lost_for_good_is_not_ok():
    trip = journey("drive", 0, rate=20, seconds=150)
    trip.log["gx"] += 1.5 * ((trip.log["t"] > 50) & (trip.log["t"] <= 51))
    track = replayed(trip)
    assert trip.errors(track)[1][-1] < 10 or "ok" not in track.summary["health"]


def test_while_the_imu_is_silent_the_attitude_is_not_claimed_and_then_it_is_found_again():
    trip = journey("drive", 0, rate=20, seconds=90)
    for name in ("gx", "gy", "gz", "ax", "ay", "az"):
        trip.log[name][(trip.log["t"] > 40) & (trip.log["t"] < 65)] = np.nan
    track = replayed(trip)
    errors, at = trip.errors(track)[1], track.t > 42
    deviations = np.degrees(2 * np.sqrt(track.P[at, 6:10, 6:10].trace(axis1=1, axis2=2)))
    assert (errors[at] < 3 * deviations).all()
    assert errors[-1] < 3


def test_fixes_that_arrive_late_give_the_in_order_result():
    log, messages = journey("walk", 0, rate=20, seconds=10).log, []
    for t, *values in zip(*log.values(), strict=True):
        if np.isnan(values[0]):
            messages.append({"t": t, "sensor": "gps", "z": values[6:]})
        else:
            messages.append({"t": t, "u": dict(zip(list(log)[1:7], values[:6], strict=True))})
    ends = []
    for delay in (0, 0.3):
        running = kfstream.Filter("ins")
        for each in sorted(messages, key=lambda each: each["t"] + delay * ("z" in each)):
            running.observe(**each)
        ends.append((running.estimate.x.tolist(), running.estimate.health))
    assert ends[0] == ends[1]
    assert ends[0][1] == "ok"


@pytest.mark.slow
def test_wheels_wait_for_a_receiver_that_starts_late():
    trip = journey("drive", 2, rate=20, seconds=180, rest=70, outage=(0, 50), **ORDINARY)
    track = replayed(trip, wheels=1)
    assert (scores(trip, track, (120, 180))[0] < 3 * 2**0.5, track.summary["health"]) == (True, {"ok": 1})
