"""A sensor's `offset` gives what a log with moved times gives without it."""

import json

import numpy as np
import polars as pl
import pytest
from pytest import approx

import kfstream
from kfstream import LogError, replay
from kfstream.offline.formats import text
from kfstream.offline.formats.settings import LogSettings
from kfstream_clients.publish import publish_logs

RANDOM = np.random.default_rng(4)
T = np.arange(60.0)
A, B, PUSH, TRUE = np.where(RANDOM.random((4, 60)) < 0.3, np.nan, RANDOM.normal(size=(4, 60)))


def model(**offsets):
    return {
        "name": "offsets" + "".join(f"_{name}{offset}" for name, offset in offsets.items()),
        "states": ["level"],
        "inputs": {"push": 0},
        "initial": {"x": [0], "P": 1},
        "dynamics": {"rate": ["push"], "Q": 1},
        "sensors": {name: {"H": [[1]], "R": 1, "offset": offset} for name, offset in offsets.items()},
    }


def written(folder, name, table):
    pl.DataFrame(table).write_csv(folder / f"{name}.csv")
    return folder / f"{name}.csv"


def readings(t, name, values):
    return {"t": t[~np.isnan(values)], name: values[~np.isnan(values)]}


def assert_same(track, expected):
    assert track.t_ns.tolist() == expected.t_ns.tolist()
    assert (track.x, track.summary["rmse"]) == (approx(expected.x), approx(expected.summary["rmse"]))


@pytest.mark.parametrize("sensors", ["a", "ab"])
def test_a_table_whose_sensors_share_an_offset_moves_whole(sensors):
    table = {"push": PUSH, "level_true": TRUE} | dict(zip(sensors, (A, B), strict=False))
    track = replay(model(**dict.fromkeys(sensors, -7.5)), table | {"t": T})
    assert_same(track, replay(model(**dict.fromkeys(sensors, 0)), table | {"t": T - 7.5}))
    assert track.summary["rmse"]


@pytest.mark.parametrize("in_memory", [True, False])
def test_with_different_offsets_the_inputs_keep_the_tables_time(in_memory, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 500)
    push = np.nan_to_num(PUSH)
    table = {"t": T, "a": A, "b": B, "push": push}
    apart = [readings(T + 20.5, "a", A), readings(T - 0.25, "b", B), {"t": T, "push": push}]
    assert_same(
        replay(model(a=20.5, b=-0.25), table if in_memory else written(tmp_path, "all", table)),
        replay(model(a=0, b=0), [written(tmp_path, index, each) for index, each in enumerate(apart)]),
    )


def test_a_messages_truth_moves_with_it():
    track = replay(model(a=100), [{"t": 1, "z": 2, "truth": {"level": 4}}])
    assert (track.t.tolist(), track.summary["rmse"]) == ([101], {"level": approx(3)})


def test_a_time_that_the_offset_takes_out_of_range_is_a_bad_row():
    with pytest.raises(LogError, match=r"row 1: .* offset"):
        replay(model(a=3e9), {"t": [1, 2e9], "a": [1, 1]})


@pytest.mark.parametrize("offsets", [{"a": 500}, {"a": 500, "b": 500}, {"a": 20.5, "b": -0.25}])
def test_publish_sends_a_table_as_replay_runs_it(offsets, service, tmp_path):
    log = written(tmp_path, "log", {"t": T, "push": PUSH} | dict(zip(offsets, (A, B), strict=False)))
    assert_published_in_order(model(**offsets), [log], service)


def test_publish_merges_logs_by_their_moved_times(service, tmp_path):
    lines = [json.dumps({"t": t, "sensor": "b", "z": z}) + "\n" for t, z in zip(T + 0.5, TRUE, strict=True)]
    (messages := tmp_path / "b.jsonl").write_text("".join(lines).replace("NaN", "null"))
    table = written(tmp_path, "a", {"t": T + 1000, "a": A})
    assert_published_in_order(model(a=0, b=1000), [table, messages], service)


def assert_published_in_order(source, logs, service):
    expected = replay(source, logs)
    with kfstream.Client(service.address) as client:
        name = client.put_model(source)
        publish_logs(logs, LogSettings(), name, 0, service.address)
        estimate = client.get(name)
        assert client.stats(name)["outcomes"] == expected.summary["outcomes"]
    assert (estimate.t_ns, estimate.x) == (expected.t_ns[-1], approx(expected.x[-1]))
