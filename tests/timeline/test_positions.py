"""Latitude and longitude, against pymap3d: any place, any length of trip, any order."""

import numpy as np
import pymap3d
import pytest
from pytest import approx

import kfstream
from kfstream.protocol.measurements import read_measurement
from kfstream.timeline.engine import Engine
from kfstream.timeline.saving import Restorer, layout_of, save

NOISE = 5
DRONE = {
    "states": ["north", "east", "down"],
    "initial": {"x": ["first(north)", "first(east)", "first(down)"], "P": 1},
    "dynamics": {"rate": [0, 0, 0], "Q": 1e12},
    "sensors": {"gps": {"channels": ["north", "east", "down"], "h": ["north", "east", "down"], "R": 1e-6}},
}


def great_circle(start, course, speed, times):
    """The true latitudes and longitudes, and noisy fixes of them."""
    east, north, up = (np.array(pymap3d.enu2uvw(*axis, *start)) for axis in np.eye(3))
    ahead, angles = (
        np.sin(np.radians(course)) * east + np.cos(np.radians(course)) * north,
        speed * times / 6.371e6,
    )
    normal = np.outer(up, np.cos(angles)) + np.outer(ahead, np.sin(angles))
    truth = np.degrees([np.arcsin(normal[2]), np.arctan2(normal[1], normal[0])])
    errors = np.random.default_rng(0).normal(0, NOISE, (2, len(times)))
    return truth, np.array(pymap3d.enu2geodetic(*errors, 0, *truth, 0)[:2])


def misses(truth, latitude, longitude):
    return np.hypot(*pymap3d.geodetic2enu(np.array(latitude), np.array(longitude), 0, *truth, 0)[:2])


def fix(latitude, longitude, **more):
    return {"latitude": float(latitude), "longitude": float(longitude), **more}


def test_a_filter_starts_at_its_own_first_fix():
    running = kfstream.Filter(DRONE)
    assert running.observe(t=0, z=fix(0, 0, altitude=0)).latitude is None
    first = running.observe(t=1, z=fix(-45.9, 179.999, altitude=100))
    assert (first.x, first.z) == (approx(0), approx([0, 0, 0]))
    moved = running.observe(t=2, z=fix(-45.91, -179.99, altitude=130))
    east, north, _ = pymap3d.geodetic2enu(-45.91, -179.99, 0, -45.9, 179.999, 0)
    assert (moved.x, moved.z) == (approx([north, east, -30]), approx([north, east, -30]))
    for estimate in (moved, running.estimate, running.forecast(3), running.smooth(2)):
        assert (estimate.latitude, estimate.longitude, estimate.altitude) == approx(
            (-45.91, -179.99, 130), abs=1e-9
        )


@pytest.mark.parametrize(
    ("z", "problem"),
    [
        ({"latitude": 1}, "both latitude and longitude"),
        (fix(91, 0), "not in degrees"),
        (fix(1, 1, east=2), "both in metres"),
    ],
)
def test_a_bad_fix_is_named(z, problem):
    with pytest.raises(kfstream.MeasurementError, match=problem):
        kfstream.Filter("gps").observe(t=0, z=z)


@pytest.mark.parametrize(
    ("start", "course"), [((60, 160), 80), ((-10, 20), 200), ((77, 0), 0), ((-77, 50), 179), ((90, 0), 30)]
)
def test_a_trip_of_3000_km_stays_within_its_noise(start, course):
    speed, times = 250, np.arange(0, 12000, 2.0)
    truth, fixes = great_circle(start, course, speed, times)
    model = kfstream.load_model("gps").to_dict()
    model["initial"]["P"] = [np.inf] * 4
    running = kfstream.Filter(model)
    live = [running.observe(t=t, z=fix(*each)) for t, each in zip(times.tolist(), fixes.T, strict=True)]
    assert {each.health for each in live} == {"ok"}
    track = kfstream.replay(model, {"t": times, "lat": fixes[0], "lon": fixes[1]})
    smoothed = kfstream.replay(model, {"t": times, "lat": fixes[0], "lon": fixes[1]}, smooth=True)
    for latitude, longitude in (
        ([each.latitude for each in live], [each.longitude for each in live]),
        (track.latitude, track.longitude),
        (smoothed.latitude, smoothed.longitude),
    ):
        errors = misses(truth, latitude, longitude)
        assert np.sqrt(np.mean(errors**2)) < NOISE * 2**0.5
        assert errors.max() < 5 * NOISE
    # By the end the axes point east and north again.
    step = pymap3d.geodetic2enu(*truth[:, -1], 0, *truth[:, -2], 0)[:2]
    for x in (np.mean([each.x for each in live[-10:]], axis=0), track.x[-10:].mean(axis=0)):
        assert x[2:] == approx(np.array(step) / 2, abs=1.5)


def test_late_fixes_give_the_same_result():
    times = np.arange(200.0)
    log = [
        {"t": t, "z": fix(*each)}
        for t, each in zip(times, great_circle((50, 8), 70, 250, times)[1].T, strict=True)
    ]
    results = []
    for order in (times, times + np.random.default_rng(0).uniform(0, 4, len(times)) + 3 * (times == 0)):
        running = kfstream.Filter("gps")
        for index in np.argsort(order):
            running.observe(**log[index])
        results.append((running.estimate.x.tolist(), running.estimate.latitude))
    assert results[0] == results[1]


@pytest.mark.parametrize("elsewhere", [[0], [0, 1, 2], [1], [20], [20, 21, 30], range(20)])
def test_fixes_from_elsewhere_do_not_throw_the_filter(elsewhere):
    times = np.arange(60.0)
    truth, fixes = great_circle((35, 139), 0, 10, times)
    fixes[:, elsewhere] += [[-69], [12]]
    running = kfstream.Filter("gps")
    live = [running.observe(t=t, z=fix(*each)) for t, each in zip(times.tolist(), fixes.T, strict=True)]
    assert max(np.abs(each.x[2:]).max() for each in live) < 25
    assert misses(truth, [each.latitude for each in live], [each.longitude for each in live])[25:].max() < 20
    assert live[-1].health == "ok"


def test_a_sensor_that_was_carried_while_off_is_found_at_once():
    running = kfstream.Filter("gps")
    for t in range(10):
        running.observe(t=t, z=fix(48, 11))
    for t in (40000, 40001, 40002):
        estimate = running.observe(t=t, z=fix(-34, 151))
    assert (estimate.latitude, estimate.longitude, *estimate.x[2:]) == approx((-34, 151, 0, 0), abs=1e-6)


def test_a_fleet_on_four_continents_in_replay():
    times, starts = (
        np.arange(100.0),
        {"a": (48, 11), "near": (48.1, 11), "b": (-34, 151), "c": (41, -74), "d": (-1, 37)},
    )
    trips = {id: great_circle(start, 45, 15, times) for id, start in starts.items()}
    lat, lon = np.stack([fixes for _, fixes in trips.values()], axis=2).reshape(2, -1)
    track = kfstream.replay("gps", {"t": times.repeat(5), "id": list(starts) * 100, "lat": lat, "lon": lon})
    for id, (truth, _) in trips.items():
        assert (
            misses(truth, track.latitude[track.id == id], track.longitude[track.id == id]).max() < 4 * NOISE
        )
    assert track.x[track.id == "near"][0, 1] == approx(11120, abs=30)  # it shares the first one's origin


def test_altitude_in_tables_and_messages():
    rows = [
        {"t": 0, "latitude": 10, "longitude": 20, "altitude": 100},
        {"t": 1, "latitude": 10, "longitude": 20, "altitude": 90},
    ]
    table = {key: [row[key] for row in rows] for key in rows[0]}
    for log in (table, [{"t": row.pop("t"), "z": row} for row in rows]):
        track = kfstream.replay(DRONE, log)
        assert (track.x[:, 2], track.altitude, track.summary["origin"]) == (
            approx([0, 10]),
            approx([100, 90]),
            [10, 20],
        )


def test_a_history_that_was_stored_without_fixes_takes_a_late_reading():
    log = [{"t": t, "z": [10.0 * t + 3, 7]} for t in (0, 1, 3, 2)]
    expected, running = kfstream.Filter("gps"), kfstream.Filter("gps")
    old = Engine(running._engine.model, positions={})
    line = old.new_timeline()
    for each in log[:3]:
        row = old.writer.measurement(line.address, 0, read_measurement(each))[0]
        old.run(old.as_words(row), old.new_results(2), lambda _: line)
    new = running._engine
    line = Restorer(new, layout_of(old)).restore(*save(old, line), new.model.default_prior)
    row = new.writer.measurement(line.address, 0, read_measurement(log[3]))[0]
    new.run(new.as_words(row), out := new.new_results(2), lambda _: line)
    assert out.x[0].tolist() == [expected.observe(**each) for each in log][-1].x.tolist()
