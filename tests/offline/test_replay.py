"""`kfstream.replay`, against exact fractions, statsmodels and `Filter`."""

import json
import logging
import math

import numpy as np
import pytest
from pytest import approx

import kfstream
from kfstream import LogError, replay
from references import nile_measurements, nile_model

NAN = math.nan
WALK = {
    "states": ["level"],
    "initial": {"t": 0, "x": [0], "P": 1},
    "dynamics": {"A": [[0]], "Q": 1},
    "sensors": {"y": {"H": [[1]], "R": 1}},
}
FREE_WALK = WALK | {"initial": {"x": [0], "P": 1}}
DRIVEN = {
    "states": ["p", "v"],
    "inputs": {"push": 0},
    "initial": {"t": 0, "x": [0, 0], "P": 1},
    "dynamics": {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "Q": [0, 1]},
    "sensors": {
        "gps": {"H": [[1, 0], [0, 1]], "R": 1, "channels": ["x", "speed"]},
        "lidar": {"H": [[1, 0]], "R": 0.5, "channels": ["x"]},
    },
}


def with_sensor(model, name, **changes):
    return model | {"sensors": model["sensors"] | {name: model["sensors"][name] | changes}}


def counts(track):
    return {outcome: count for outcome, count in track.summary["outcomes"].items() if count}


def assert_same(a, b):
    for field in ("t_ns", "x", "P"):
        np.testing.assert_array_equal(getattr(a, field), getattr(b, field))
    assert a.summary == b.summary


@pytest.fixture
def log(tmp_path):
    def write(content, name="log.csv"):
        text = content if isinstance(content, str) else "".join(json.dumps(line) + "\n" for line in content)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("t", "y", "times", "x", "P"),
    [
        ([1, 1], [1, 3], [1], 8 / 5, 2 / 5),
        ([1, 5], [1, 5], [1, 5], 72 / 17, 14 / 17),
        ([1, 2, 3, 5], [1, None, NAN, 5], [1, 2, 3, 5], 72 / 17, 14 / 17),
        ([1, 3, 2], [1, 3, 2], [1, 2, 3], 17 / 7, 13 / 21),
        ([4, 2, 1, 3], [4, 2, 1, 3], [1, 2, 3, 4], 17 / 5, 34 / 55),
    ],
)
def test_walks(t, y, times, x, P):
    track = replay(WALK | {"stream": {"window": 0}}, {"t": t, "y": y})
    assert (track.t.tolist(), track.id, track.states) == (times, None, ("level",))
    assert (track.x[-1, 0], track.P[-1, 0, 0]) == approx((x, P), rel=1e-14)
    assert sum(counts(track).values()) == len(t)


def test_part_of_a_vector_is_missing():
    track = replay(DRIVEN, {"t": [0], "gps": np.ma.array([[2, 9]], mask=[[False, True]])})
    assert (track.x[0], np.diag(track.P[0])) == (approx([1, 0]), approx([1 / 2, 1]))
    assert track.summary["mean_nis"] == {"gps": approx(2), "lidar": None}


def test_the_nile_with_gaps_equals_statsmodels_over_many_chunks():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    flow = np.tile([measurement["z"] for measurement in nile_measurements()], 100)
    flow[np.random.default_rng(0).random(len(flow)) < 0.1] = NAN
    matrices = {"design": 1, "transition": 1, "selection": 1, "state_cov": 1469.1, "obs_cov": 15099}
    theirs = KalmanFilter(1, 1, tolerance=0, **{name: [[value]] for name, value in matrices.items()})
    theirs.bind(flow)
    theirs.initialize_known([0], [[1e7]])
    expected = theirs.filter()
    track = replay(nile_model(), {"t": np.arange(len(flow)), "volume": flow})
    np.testing.assert_allclose(track.x[:, 0], expected.filtered_state[0], rtol=1e-11)
    np.testing.assert_allclose(track.P[:, 0, 0], expected.filtered_state_cov[0, 0], rtol=1e-11)
    assert track.summary["log_likelihood"] == approx(expected.llf_obs.sum(), rel=1e-11)
    nis = expected.forecasts_error[0] ** 2 / expected.forecasts_error_cov[0, 0]
    assert track.summary["mean_nis"] == {"volume": approx(np.nanmean(nis))}


@pytest.mark.parametrize("delay", [0, 0.25])
def test_a_table_equals_its_measurements_one_by_one(delay):
    model = kfstream.load_model(with_sensor(DRIVEN, "lidar", delay=delay))
    random = np.random.default_rng(1)
    cells = np.where(random.random((5000, 4)) < 0.6, NAN, random.normal(size=(5000, 4)))
    t = 1 + np.arange(5000) / 10
    live = kfstream.Filter(model)
    for time, (x, speed, lidar, push) in zip(t, cells.tolist(), strict=True):
        readings = [
            (name, z) for name, z in [("gps", [x, speed]), ("lidar", [lidar])] if not np.isnan(z).all()
        ]
        for index, (sensor, z) in enumerate(readings or [(None, None)]):
            live.observe(time, z, sensor=sensor, u={"push": push} if index == 0 else None)
    track = replay(model, {"t": t, "gps": cells[:, :2], "lidar": cells[:, 2:3], "push": cells[:, 3]})
    assert track.x[-1] == approx(live.estimate.x, rel=1e-9)
    assert track.summary["log_likelihood"] == approx(live.log_likelihood, rel=1e-9)
    assert sum(counts(track).values()) == sum(live.outcomes.values())


def test_as_arrived_equals_a_filter_for_each_id():
    model = kfstream.load_model(with_sensor(WALK, "y", gate=0.99) | {"stream": {"window": 1, "max_jump": 50}})
    random = np.random.default_rng(2)
    sent = []
    for n in range(6000):
        t = round(n / 10 + random.uniform(0, 1.5) + 1e4 * (random.random() < 0.01), 1)
        z = None if random.random() < 0.1 else random.normal(0, 1.5)
        sent += [{"id": "ab"[n % 2], "t": t, "z": z, "n": n}] * (1 + (random.random() < 0.05))
    sent.append({"id": "a", "t": 1e6, "z": 0})
    filters, expected = {id: kfstream.Filter(model) for id in "ab"}, {}
    for fields in sent:
        estimate = filters[fields["id"]].observe(fields["t"], fields["z"], n=fields.get("n"))
        if estimate.status in ("updated", "predicted", "revised", "gated"):
            expected[fields["id"], estimate.t_ns] = (estimate.x.item(), estimate.P.item())

    track = replay(model, sent, as_arrived=True)
    rows = zip(track.id, track.t_ns.tolist(), track.x.flat, track.P.flat, strict=True)
    assert {(id, t_ns): (x, P) for id, t_ns, x, P in rows} == expected
    assert len(track) == len(expected)
    a, b = (each.outcomes for each in filters.values())
    assert counts(track) == {outcome: a[outcome] + b[outcome] for outcome in a}
    assert track.summary["log_likelihood"] == sum(each.log_likelihood for each in filters.values())
    for kind in ("too_old", "duplicate", "invalid", "held"):
        assert track.summary["events"][kind] == track.summary["outcomes"][kind]


def test_refusals_give_no_row_and_few_notes(log, caplog):
    path = log("t,y\n" + "-1,0\n" * 5000 + "1,1\n2,inf\n")
    track = replay(WALK, path)
    assert (track.t.tolist(), counts(track)) == ([1], {"updated": 1, "too_old": 5000, "invalid": 1})
    assert len(caplog.messages) == 6
    for note in (
        "line 2: too_old: the y reading of t = -1 is before",
        "line 5003: invalid",
        "too_old: 4997 more",
        "5000 of 5002 y readings were too_old: they are before the model's initial.t",
    ):
        assert note in caplog.text


def test_a_lock_out_and_a_last_held_reading_are_noted(caplog):
    model = with_sensor(WALK, "y", gate=0.99) | {"dynamics": {"A": [[0]], "Q": 0.001}}
    track = replay(model, {"t": [*range(1, 21), 1e9], "y": [10] * 21}, as_arrived=True)
    assert track.summary["events"] == {"locked_out": 1, "held": 1}
    assert (len(track), track.x[-1, 0]) == (20, approx(10, abs=0.5))
    assert "row 9: locked_out" in caplog.text
    assert "row 20: held" in caplog.text


@pytest.mark.parametrize("ids", [{}, {"id": ["a"]}])
def test_a_log_that_is_all_refused_gives_an_empty_track(ids):
    track = replay(WALK, {"t": [-1], "y": [1]} | ids)
    assert (track.t.shape, track.x.shape, counts(track)) == ((0,), (0, 1), {"too_old": 1})


def test_every_nanosecond_is_kept(log):
    stamps = [1700000000000000000, 1700000000000000100]
    for given, unit in [
        (log("t,y\n1700000000,1\n1700000000.0000001,1\n"), "s"),
        (log("time,y\n1700000000000,1\n1700000000000.0001,1\n", "ms.csv"), "ms"),
        (log(f"t,t_ns,y\n1.7e9,{stamps[0]},1\n1.7e9,{stamps[1]},1\n", "ns.csv"), "us"),
        (log('{"t": 1.7e9}\n{"t": 1700000000.0000001}\n', "s.jsonl"), "s"),
        (log('{"t": 1700000000000000}\n{"t": 1700000000000000.1}\n', "us.jsonl"), "us"),
        ({"t_ns": stamps, "y": [1, 1]}, "s"),
        ({"t": ["1700000000", "1700000000.0000001"], "y": [1, 1]}, "s"),
        ({"timestamp": np.array(stamps, "datetime64[ns]"), "y": [1, 1]}, "s"),
    ]:
        assert replay(FREE_WALK, given, time_unit=unit).t_ns.tolist() == stamps


def test_float_times_mean_what_they_print_as():
    for t, unit in [(1700000000.123456, "s"), (1700000000123.456, "ms"), (1700000000123456.0, "us")]:
        for given in ({"t": [t], "y": [1]}, [{"t": t, "z": 1}], [{"t": np.float64(t), "z": np.ones(1)}]):
            track = replay(FREE_WALK, given, time_unit=unit)
            assert (track.t_ns.item(), track.t.item()) == (1700000000123456000, 1700000000.123456)


def test_logs_of_any_kind_merge_by_time(log):
    whole = log("t,gps.x,speed,lidar.x,push\n1,1,0.5,1.5,\n2,,,,3\n3,2,,,\n4,,,5,\n")
    parts = [
        log([{"t": 1, "sensor": "lidar", "z": 1.5}, {"t": 4, "sensor": "lidar", "z": 5}], "lidar.jsonl"),
        log("time,push\n2,3\n", "push.csv"),
        log(" Speed ;T;GPS.x\n0,5;1;1\n;3;2\n", "gps.csv"),
    ]
    assert_same(replay(DRIVEN, parts), replay(DRIVEN, whole))
    assert_same(replay(DRIVEN, parts, as_arrived=True), replay(DRIVEN, whole))


def test_a_wild_stamp_holds_up_no_merge(log):
    logs = [log("t,y\n1,1\n1e9,0\n2,2\n"), log("t,y\n10,1\n", "later.csv")]
    assert counts(replay(WALK, logs, as_arrived=True)) == {"updated": 3, "invalid": 1}


def test_columns_by_choice():
    plain = replay(DRIVEN, {"t": [1, 2], "gps.x": [1, 2], "speed": [3, 4], "push": [5, 6]})
    table = {"clock": [1000, 2000], "t": [9, 8], "speed": [1, 2], "x": [3, 4], "F": [5, 6]}
    mapping = {"gps.x": "speed", "speed": "x", "push": "F"}
    assert_same(replay(DRIVEN, table, time="clock", time_unit="ms", map=mapping), plain)


def test_names_that_differ_in_case_stay_apart():
    track = replay(with_sensor(WALK, "y", channels=["T"]), {"T": [3], "t": [1]})
    assert (track.t.item(), track.x.item()) == (1, approx(2))


def test_what_is_not_used_is_noted(log, caplog):
    caplog.set_level(logging.INFO, "kfstream")
    replay(DRIVEN, {"t": [1], "gps.x": [1], "sped": [1]})
    assert [message.rpartition(": ")[2] for message in caplog.messages] == [
        "'sped'",
        "'gps.speed', 'lidar.x'. The columns are 't', 'gps.x', 'sped'; see --map",
        "'push'",
        "time is column 't', in seconds (--time-unit changes that)",
    ]
    caplog.clear()
    replay(WALK, log([{"t": t, "Z": 1, f"extra{t}": 0} for t in range(100)], "log.jsonl"))
    (note,) = (record.message for record in caplog.records if record.levelno == logging.WARNING)
    assert "'Z' (line 1)" in note
    assert note.endswith("did you mean 'z'?")


def test_each_id_has_its_own_filter(log):
    track = replay(WALK, log("t,ID,y\n5,007,5\n1,7,1\n1,007,1\n1,7,3\n"))
    assert list(zip(track.t, track.id, strict=True)) == [(1, "007"), (1, "7"), (5, "007")]
    assert track.x[:, 0] == approx([2 / 3, 8 / 5, 72 / 17])


def test_an_id_that_numbers_the_rows_is_no_fleet(caplog):
    track = replay(WALK, {"id": [1, 2], "t": [1, 5], "y": [1, 5]})
    assert (track.id, track.x[-1, 0]) == (None, approx(72 / 17))
    assert "not taken for a fleet" in caplog.text
    assert replay(WALK, {"id": [1, 2], "t": [1, 1], "y": [1, 5]}).id.tolist() == ["1", "2"]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ("t,east\n1,2\n", {}, "no column matches a channel. Its columns are 't', 'east'"),
        ("t,push\n1,2\n", {}, "no column matches a channel"),
        ("t,x\n1,2\n", {}, "'x' could be any of 'gps.x', 'lidar.x'"),
        ("t,gps.x,x\n1,2,3\n", {}, "'x' could be any of"),
        ("t,speed,speed\n1,2,3\n", {}, r"columns 2 \('speed'\) and 3 \('speed'\) are duplicates"),
        ("t,t,speed\n1,2,3\n", {}, "duplicates"),
        ("t,time,speed\n1,2,3\n", {}, "choose with --time"),
        ("clock,speed\n1,2\n", {}, "has no time column.*'clock'"),
        ("t,speed\n", {}, "has no measurements"),
        ("t,speed,push\n1,2,inf\n", {}, "line 2: input 'push' should be finite"),
        ("t,speed,id\n1,2,a\n1,2,\x1b[0m\n", {}, "line 3: the id .* should be printable"),
        ("t,speed\n1,2\n", {"time": "clock"}, "--time: there is no column 'clock'"),
        ("t,speed\n1,2\n", {"time_unit": "weeks"}, "--time-unit: should be 's', 'ms'"),
        ("t,speed\n1,2\n", {"map": {"gps.x": "east"}}, "--map: there is no column 'east'"),
        ("t,speed\n1,2\n", {"map": {"gps.sped": "speed"}}, "did you mean 'gps.speed'"),
        ("t,speed\n1,2\n", {"map": {"x": "speed"}}, "could be any of"),
        ('{"t": 1}\n{"t": 2, "sensor": "gps", "z": [1]}', {}, "line 2: z: has 1 value"),
        ('{"t": 17000000000}', {}, "line 1: .*--time-unit"),
        ('{"t": 1, "id": 1.5}', {}, "line 1: id: should be text"),
        ({"t": [1, NAN], "speed": [1, 2]}, {}, "row 1: the time is missing"),
        ({"t": [1, None], "speed": [1, 2]}, {}, "row 1: the time is missing"),
        ({"t": np.array([1, "NaT"], "M8[s]"), "speed": [1, 2]}, {}, "row 1: the time NaT is missing"),
        ({"t": [1.7e10], "speed": [1]}, {}, "row 0: .*--time-unit"),
        ({"t_ns": np.array([2**64 - 1], np.uint64), "speed": [1]}, {}, "out of range"),
        ({"t": [1, 2], "speed": [1]}, {}, "'speed' has 1 rows, but the time column has 2"),
        ({"t": [1], "speed": ["fast"]}, {}, "row 0: 'fast' in column 'speed' is not a number"),
        ({"t": [1], "speed": [1j]}, {}, "real numbers"),
        ({"t": [1, 2, 3], "gps": np.ones((2, 3))}, {}, r"has the shape \(2, 3\)"),
        ({"t": [1, 2], "gps": [[1, 2], [3]]}, {}, "'gps'"),
        ({"t": 1, "speed": 1}, {}, "one value for each row"),
        ([{"t": 1}, 5], {}, "item 1: a measurement should be a map"),
        ([], {}, "has no measurements"),
        (7, {}, "a log is a path"),
    ],
)
def test_bad_input_names_its_cause(log, given, options, message):
    with pytest.raises(LogError, match=message):
        replay(DRIVEN, log(given) if isinstance(given, str) else given, **options)


def test_a_log_given_twice_is_refused(log):
    with pytest.raises(LogError, match="given twice"):
        replay(WALK, [log("t,y\n1,1\n")] * 2)


def test_a_long_log_with_late_rows_keeps_the_last_estimate_of_each_time():
    random, model = np.random.default_rng(0), kfstream.load_model("random_walk")
    t = np.argsort(np.arange(5000) + 3.5 * (random.random(5000) < 0.1)) / 100
    z, one_by_one = random.normal(size=len(t)), kfstream.Filter(model)
    last = {each.t_ns: each for each in map(one_by_one.observe, t.tolist(), z.tolist())}
    track = kfstream.replay(model, {"t": t, next(iter(model.to_dict()["sensors"])): z}, as_arrived=True)
    assert 4000 < len(last) < 4800
    assert track.t_ns.tolist() == list(last)
    np.testing.assert_array_equal(track.x, [each.x for each in last.values()])
    np.testing.assert_array_equal(track.P, [each.P for each in last.values()])
