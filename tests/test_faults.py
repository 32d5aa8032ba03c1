"""Sensors and systems as people bring them, each with its right answer: in process, in replay, on the wire."""

import math
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

import kfstream
from routes import in_process, in_replay, on_the_wire

DAY, INF = 86400, math.inf


@pytest.fixture(params=[in_process, in_replay, on_the_wire])
def run(request, client):
    def through_this_route(model, measurements):
        """A measurement is its fields, (t, z) or (t, sensor, z)."""
        keys = {2: ("t", "z"), 3: ("t", "sensor", "z")}
        fields = [
            dict(zip(keys[len(m)], m, strict=True)) if isinstance(m, tuple) else m for m in measurements
        ]
        source = kfstream.load_model(model).to_dict() if isinstance(model, str) else model
        return request.param(source, fields, client)

    return through_this_route


def level(x=0, P=INF, Q=1, sensor=None, **more):
    return {
        "states": ["a"],
        "initial": {"x": [x], "P": P},
        "dynamics": {"rate": [0], "Q": Q},
        "sensors": {"s": {"h": ["a"], "R": 1} | (sensor or {})},
    } | more


def climber(gate, **variances):
    return {
        "states": ["height", "climb"],
        "initial": {"x": [0, 0], "P": [400, 4]},
        "dynamics": {"rate": ["climb", 0], "Q": [0, 0.02]},
        "sensors": {name: {"h": ["height"], "R": R, "gate": gate} for name, R in variances.items()},
    }


@pytest.mark.parametrize(
    "days",
    [
        [0, 3, 4, 5, 7, 8],
        [week * 7 + day for week in range(8) for day in range(5)],
        np.cumsum([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]).tolist(),
        [0, 365, 731, 1096, 1461],
        [*(np.arange(20) / 1000 / DAY).tolist(), 40, 400, 401],
        [*np.cumsum(np.random.default_rng(0).exponential(1 / 12, 200)).tolist(), 30, 30.01],
    ],
    ids=["missed days", "weekdays", "monthly", "yearly", "kilohertz, then rarely", "random hours"],
)
def test_any_pace_is_applied_and_a_wild_stamp_is_not(run, days):
    readings = [(1.6e9 + day * DAY, 1.0) for day in days]
    end = run("random_walk", readings)
    assert (end.outcomes, end.health) == ({"updated": len(days)}, "ok")
    for place in (1, len(days) - 2):
        spoilt = run("random_walk", [*readings[:place], (3.9e9, 50.0), *readings[place:]])
        assert (spoilt.outcomes, spoilt.t_ns) == ({"updated": len(days), "invalid": 1}, end.t_ns)
        assert spoilt.is_at(end.x, end.P)


def test_even_the_slowest_pace_locks_nothing_out(run):
    end = run("random_walk", [(years * 365 * DAY, 1.0) for years in range(0, 120, 20)])
    assert (end.outcomes, end.t_ns) == ({"updated": 5, "invalid": 1}, 100 * 365 * DAY * 10**9)


@pytest.mark.parametrize("wild", [[(3e9, 9.0)], [(0, 9.0), (3e9, 9.0), (3e9, 9.0)]], ids=["first", "twice"])
def test_a_wild_stamp_that_was_believed_gives_way(run, wild):
    end = run("random_walk", wild + [(t, 2.0) for t in range(1, 21)])
    assert (end.t_ns, end.x[0], end.health, end.outcomes["too_old"]) == (20 * 10**9, 2, "ok", 9)


def test_a_run_of_old_readings_is_refusing(run):
    assert run("random_walk", [(100, 1.0), (101, 1.0), *((t, 1.0) for t in range(12))]).health == "refusing"


@pytest.mark.parametrize(("period", "months"), [("1mo", 1), ("3mo", 3), ("1y", 12)])
@pytest.mark.parametrize("is_end", [False, True])
def test_a_calendar_period_takes_one_step_for_each_date(run, period, months, is_end):
    def stamp(index):
        year, month = divmod(1967 * 12 + index * months, 12)
        return datetime(year, month + 1, 1, 9, tzinfo=UTC).timestamp() - DAY * is_end

    model = level(P=0, dynamics={"next": ["a + 1"], "Q": 1, "period": period})
    for last in (1, 2, 14, 33):
        end = run(model, [{"t": stamp(index)} for index in sorted({0, last // 2, last})])
        assert end.t_ns == stamp(last) * 10**9
        assert end.is_at(last, last)


@pytest.mark.parametrize("gate", [0.999, None])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_stuck_sensor_is_ignored_until_it_agrees(run, gate, noise):
    random, model = np.random.default_rng(0), climber(gate, pressure=0.16, satellite=1.5)
    errors = noise * random.normal(size=(200, 2)) * [0.4, 1.2]
    readings = [
        each
        for t in range(200)
        for held in [30 if 30 < t < 150 else t]
        for each in ((t, "pressure", 0.8 * held + errors[held, 0]), (t, "satellite", 0.8 * t + errors[t, 1]))
    ]
    during, after = run(model, readings[:280]), run(model, readings)
    assert (during.x[0], during.health) == (approx(0.8 * 139, abs=2.5), "degraded")
    assert (after.x[0], after.health) == (approx(0.8 * 199, abs=1), "ok")
    assert after.P[0, 0] < 0.16


@pytest.mark.parametrize("gate", [0.999, None])
@pytest.mark.parametrize("faulty", ["fine", "coarse"])
def test_a_sensor_that_jumps_is_named_and_never_throws_the_estimate_outside_both(gate, faulty, caplog):
    random, running = np.random.default_rng(1), kfstream.Filter(climber(gate, fine=0.04, coarse=1))
    heights = [
        running.observe(t=t, sensor=name, z=random.normal(80 * (name == faulty and t >= 40), deviation)).x[0]
        for t in range(120)
        for name, deviation in (("fine", 0.2), ("coarse", 1))
    ]
    assert running.sensors == {"fine": "ok", "coarse": "ok"} | {faulty: "ignored"}
    assert f"the sensor {faulty} disagrees with the others" in caplog.text
    assert heights[-1] == approx(0, abs=2)
    assert gate is None or (min(heights) > -2 and max(heights) < 2)


def test_two_sensors_outvote_a_finer_one_that_drifts(run):
    random = np.random.default_rng(2)
    readings = [
        (t, name, random.normal(0.2 * max(t - 30, 0) * (name == "fine"), deviation))
        for t in range(200)
        for name, deviation in (("fine", 0.1), ("one", 1), ("two", 1))
    ]
    end = run(climber(0.999, fine=0.01, one=1, two=1), readings)
    assert (end.x[0], end.health) == (approx(0, abs=2), "degraded")


@pytest.mark.parametrize("heights", [(300, 420), (420, 300), (-90, 200), (20, 199)])
def test_two_sensors_that_never_agreed_do_not_throw_the_estimate_outside_both(heights):
    random, running = np.random.default_rng(3), kfstream.Filter(climber(0.999, one=0.25, two=1))
    estimates = [
        running.observe(t=t, sensor=name, z=random.normal(height, 0.5)).x[0]
        for t in range(150)
        for name, height in zip(("one", "two"), heights, strict=True)
    ]
    assert min(0, *heights) - 3 < min(estimates) <= max(estimates) < max(heights) + 3
    assert (min(abs(estimates[-1] - each) for each in heights) < 2, running.estimate.health) == (
        True,
        "degraded",
    )


def test_a_true_step_is_followed_and_blames_nobody(run):
    end = run(
        climber(0.999, one=0.25, two=1),
        [(t, name, 60.0 * (t > 20)) for t in range(80) for name in ("one", "two")],
    )
    assert (end.x[0], end.health) == (approx(60, abs=0.01), "ok")


def test_a_silent_sensor_degrades_the_filter_but_a_common_pause_does_not(run):
    model, both = climber(None, one=1, two=1), [(t, name, 0.0) for t in range(20) for name in ("one", "two")]
    alone = [(t, "one", 0.0) for t in range(20, 40)]
    assert run(model, both + alone).health == "degraded"
    assert run(model, [*both, *alone, (40, "two", 0.0)]).health == "ok"
    assert run(model, [*both, (1000, "one", 0.0)]).health == "ok"
    assert run(model, alone).health == "ok"


def test_a_lock_out_widens_only_what_its_sensor_sees(run):
    model = {
        "states": ["heat", "depth"],
        "initial": {"x": [10, 3], "P": 1},
        "dynamics": {"rate": [0, 0], "Q": 1e-5},
        "sensors": {name: {"h": [name], "R": 0.1, "gate": 0.999} for name in ("heat", "depth")},
    }
    before = [(t, name, z) for t in range(100) for name, z in (("heat", 10.0), ("depth", 3.0))]
    calm, locked = (run(model, before + [(t, "heat", z) for t in range(100, 110)]) for z in (10.0, 70.0))
    assert locked.P[0, 0] > 60**2
    assert locked.P[1, 1] == calm.P[1, 1]


def test_a_sensor_that_agrees_with_nothing_is_not_believed(run):
    wild = np.random.default_rng(0).uniform(-1e6, 1e6, 40).tolist()
    end = run(level(Q=0.01, sensor={"gate": 0.999}), list(enumerate([5.0] * 10 + wild)))
    assert (end.x[0], end.health) == (5, "refusing")


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_readings_that_are_not_finite_at_the_estimate_recover_or_are_kept_by_bounds(run, kind, caplog):
    model = {
        "filter": kind,
        "states": ["area", "growth"],
        "initial": {"x": [64, -20], "P": 1},
        "dynamics": {"rate": ["growth", 0], "Q": [0, 0.02]},
        "sensors": {"side": {"h": ["sqrt(area)"], "R": 0.01}},
    }
    readings = [(0, 8.0), (1, 6.6), *((t, 4.0) for t in range(5, 50))]
    assert run(model, readings[:7]).health == "refusing"
    end = run(model, readings)
    assert (end.x[0], end.health, end.outcomes["invalid"]) == (approx(16, abs=0.1), "ok", 9)
    assert "moves to a state that explains" in caplog.text
    end = run(model | {"bounds": {"area": [1, INF]}}, readings)
    assert (end.x[0], end.outcomes) == (approx(16, abs=0.1), {"updated": len(readings)})


RADAR = {
    "states": ["x", "y"],
    "initial": {"x": [0, 0], "P": 50},
    "dynamics": {"rate": [0, 0], "Q": 0.01},
    "sensors": {
        "radar": {
            "channels": ["far", "way"],
            "h": ["hypot(x, y)", "atan2(y, x)"],
            "angles": ["way"],
            "R": 1e-3,
        }
    },
}


@pytest.mark.parametrize("place", [(5, 12), (-800, -600)])
def test_a_singular_start_recovers_and_first_avoids_it(run, place):
    readings = [(t, [math.hypot(*place), math.atan2(*place[::-1])]) for t in range(25)]
    assert run(RADAR, readings).x == approx(place, abs=0.01)
    start = {"x": ["first(far)*cos(first(way))", "first(radar.far)*sin(first(way))"], "P": 50}
    end = run(RADAR | {"initial": start}, readings[:1])
    assert (end.x, end.health) == (approx(place), "ok")


def test_nothing_is_lost_while_waiting_for_a_first_value(run):
    sensors = {"s": {"h": ["a"], "R": 1}, "rare": {"h": ["a"], "R": 4, "missing": [-1]}}
    readings = [
        *((t, "s", t / 10) for t in range(60)),
        (60, "rare", -1.0),
        (61, "rare", 7.0),
        (62, "rare", 9.0),
    ]
    waiting = run(level("first(rare)", 0.01, 1e-3, sensors=sensors), readings[:-2])
    assert (waiting.health, waiting.P) == ("starting", INF)
    told = run(level(7, 0.01, 1e-3, sensors=sensors), readings)
    assert run(level("first(rare)", 0.01, 1e-3, sensors=sensors), readings).is_at(told.x, told.P)


@pytest.mark.parametrize("keys", [{"range": [-40, 80]}, {"missing": [99.9, -127]}, {"range": {"s": [0, 30]}}])
def test_an_error_code_is_missing(run, keys, caplog):
    readings = list(enumerate([21.0] * 5 + [99.9, float(np.float32(99.9)), -127.0] * 8))
    end = run(level(sensor={"gate": 0.999} | keys), readings)
    assert (end.x[0], end.outcomes, end.health) == (21, {"updated": 5, "predicted": 24}, "coasting")
    assert "outside its sensor's range, or on its missing list" in caplog.text


@pytest.mark.parametrize(
    ("keys", "readings", "mean"),
    [
        ({"angles": ["a"], "units": {"a": "deg"}}, (100, 110), 105),
        ({"angles": ["a"], "units": {"s": "\u00b0"}}, (170, -160), -175),
        ({"angles": ["a"], "units": {"a": "deg"}}, (350, 30), 10),
        ({"wrap": {"a": 4096}}, (4090, 10), 2),
        ({"wrap": {"s": 4096}}, (2000, 2200 - 4096), 2100),
    ],
)
def test_wrapping_at_any_period(run, keys, readings, mean):
    assert run(level(Q=0, **keys), list(enumerate(map(float, readings)))).is_at(mean, 0.5)


def test_the_largest_variance_means_ignore_this(run):
    assert run(level(P=1), [{"t": 0, "z": 70.0, "R": sys.float_info.max}]).is_at(0, 1)


@pytest.mark.parametrize(
    ("dynamics", "distance"),
    [
        ({"rate": ["speed"], "Q": 0}, 2 * (0.5 + 0.75)),
        ({"rate": ["delay(speed, 2)"], "Q": 0}, 2 * (0.5 + 0.75)),
        ({"next": ["a + speed*dt"], "Q": 0, "period": "125ms"}, 2 * (0.5 + 0.75)),
    ],
)
def test_an_input_goes_back_to_its_start(run, dynamics, distance):
    model = level(P=1, inputs={"speed": {"start": 0, "timeout": "750ms"}}, dynamics=dynamics)
    readings = [{"t": 0}, {"t": 1, "u": {"speed": 2}}, {"t": 1.5, "u": {"speed": 2}}, {"t": 90}]
    assert run(model, readings).is_at(distance, 1)


def test_an_offset_puts_two_clocks_together(run):
    sensors = {"s": {"h": ["a"], "R": 1}, "boot": {"h": ["a"], "R": 1}}
    readings = [each for t in range(8) for each in ((1.6e9 + t, "s", 1.0), (t + 0.5, "boot", 3.0))]
    assert run(level(Q=0, sensors=sensors), readings).health == "degraded"
    sensors["boot"]["offset"] = 1.6e9
    assert run(level(Q=0, sensors=sensors), readings).is_at(2, 1 / 16)


@pytest.mark.parametrize("prior", [1e12, 1e16, 1e20, 1e40, INF])
def test_a_wide_prior_gives_the_least_squares_line(run, prior):
    model = climber(None, s=1) | {"initial": {"x": [0, 0], "P": prior}}
    model["dynamics"]["Q"] = 0
    readings = [(0, 1.0), (1, 2.0), (2, 5.0), (3, 4.0), (4, 8.0)]
    end = run(model, readings)
    assert (end.x, end.P) == (approx([7.2, 1.6]), approx(np.array([[0.6, 0.2], [0.2, 0.1]])))
    track = kfstream.replay(model, [{"t": t, "z": z} for t, z in readings], smooth=True)
    assert (track.x[0], track.P[0]) == (approx([0.8, 1.6]), approx(np.array([[0.6, -0.2], [-0.2, 0.1]])))


def test_rounding_that_cannot_be_cured_is_said(run, caplog):
    model = {
        "states": ["slope", "offset"],
        "inputs": {"when": 0},
        "initial": {"x": [0, 0], "P": INF},
        "dynamics": {"rate": [0, 0], "Q": 0},
        "sensors": {"s": {"h": ["slope*when + offset"], "R": 1}},
    }
    end = run(model, [{"t": t, "z": 2.0 * t, "u": {"when": 1e9 + t}} for t in range(8)])
    assert "too far apart for the arithmetic" in caplog.text
    assert end.health != "ok"


def test_a_spike_without_a_gate_is_not_ok(run, caplog):
    assert run("constant_velocity_1d", list(enumerate([0.0] * 30 + [900.0]))).health == "overconfident"
    assert "a gate would refuse it" in caplog.text


@pytest.mark.parametrize("sensors", [(), ("speedometer",), ("gyro",), ("speedometer", "gyro")])
def test_a_vehicle_finds_a_heading_opposite_to_its_first_guess(run, sensors):
    values = {"speedometer": 8.0, "gyro": 0.0}
    readings = [
        each
        for t in range(30)
        for each in [(t, "gps", [-8.0 * t, 0.0]), *((t, s, values[s]) for s in sensors)]
    ]
    end = run("vehicle", readings)
    assert (end.x[0], math.cos(end.x[2]), end.x[3], end.health) == (
        approx(-232, abs=1),
        approx(-1),
        approx(8, abs=0.2),
        "ok",
    )


def test_malformed_messages_are_refusing_too(client):
    running, id = kfstream.Filter("random_walk"), client.put_model(level(name="malformed"))
    running.observe(t=0, z=1)
    client.send(id, t=0, z=1)
    for t in range(1, 6):
        assert running.estimate.health == client.get(id).health == "ok"
        client.send(id, t=t, z=[1, 2])
        with pytest.raises(kfstream.MeasurementError):
            running.observe(t=t, z=[1, 2])
    assert running.estimate.health == client.get(id).health == "refusing"
    assert client.stats(id)["sensors"] == {"s": "refused"}
    client.send(id, t=9, z=1)
    assert running.observe(t=9, z=1).health == client.get(id).health == "ok"
