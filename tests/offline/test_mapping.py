import json
import math
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import kfstream
from kfstream import LogError, replay
from kfstream.offline.formats import text
from kfstream.offline.formats.settings import LogSettings
from kfstream_clients.publish import publish_logs
from serving import command, walk

EXACT = walk("exact", units={"level": "m/s"}, sensors={"y": {"h": ["level"], "R": 0}})


@pytest.mark.parametrize(
    ("header", "scale", "expected"),
    [
        ("y", "km/h", 10),
        ("y", "1/4", 9),
        ("y", "compass", math.radians(54)),
        ("y (km/h)", None, 10),
        ("y (km/h)", 1, 36),
    ],
)
def test_units(header, scale, expected):
    assert replay(
        EXACT, {"t": [1], header: [36]}, mapping={"scale": {"y": scale} if scale else {}}
    ).x == approx(expected)


def test_a_unit_of_another_kind_is_refused():
    with pytest.raises(LogError, match="is in deg, but the model's is in m/s"):
        replay(EXACT, {"t": [1], "y [deg]": [1]})


def test_an_accuracy_column_is_the_readings_own_R_and_a_gap_in_it_is_the_models():
    table = {"t": [1, 2, 3], "x": [10, 20, 30], "y": [1, 2, 3], "sd": [20, None, -1], "var": [9, 4, None]}
    track = replay(
        "constant_velocity_2d",
        table,
        mapping={"accuracy": {"x": "sd"}, "variance": {"y": "var"}, "scale": {"x": 0.1}},
    )
    running = kfstream.Filter("constant_velocity_2d")
    for t, R in ((1, [4, 9]), (2, [None, 4]), (3, [1, 1])):
        estimate = running.observe(t=t, z=[t, t], R=R)
    assert (track.x[-1], track.P[-1]) == (approx(estimate.x), approx(estimate.P))


def test_a_held_value_counts_once_for_each_id_also_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 20)
    (log := tmp_path / "log.csv").write_text(
        "t,y,car\n" + "".join(f"{t},{t // 100},{'ab'[t % 2]}\n" for t in range(400))
    )
    assert replay(walk("walk"), log, mapping={"held": ["y"], "id": "car"}).summary["outcomes"]["updated"] == 8


def test_latitude_and_longitude_become_metres_and_come_back():
    # On WGS 84 at 60 degrees, a degree is 111,412 m north and 55,800 m east.
    table = {
        "t": [0, 1, 2, 3, 4],
        "lat": [0, 60, 60.001, 60, 62],
        "lon": [0, 179.9995, 179.9995, -179.9995, -178],
    }
    model = kfstream.load_model("gps").to_dict() | {"params": {"manoeuvre": 1, "noise": 0}}
    track = replay(model, table)
    assert track.summary["origin"] == [60, 179.9995]
    assert track.x[1:4, :2] == approx(np.array([[0, 0], [0, 111.412], [55.8, 0]]), abs=2e-3)
    assert (track.latitude[1:], track.longitude[1:]) == (
        approx(table["lat"][1:], abs=1e-8),
        approx(table["lon"][1:], abs=1e-8),
    )


def test_truth_gives_the_rmse_of_the_last_estimate_of_each_time():
    table = {"t": [1, 1, 5], "y": [1, 3, None], "real": [1, 1, 2]}
    assert replay(walk("walk"), table, mapping={"truth": {"level": "real"}}).summary["rmse"] == {
        "level": approx(0.26**0.5)
    }


def test_frames_arrays_and_parquet_give_the_same_track(tmp_path):
    times = np.array(["2024-01-31T12:00:00.000000001", "2024-01-31T12:00:04"], "M8[ns]")
    pandas = pd.DataFrame(
        {"y": pd.array([1, None], "Int64")}, pd.DatetimeIndex(times, tz="UTC").tz_convert("Asia/Tokyo")
    )
    polars = pl.DataFrame({"time": times, "y": [1, None]}).with_columns(
        pl.col("time").dt.replace_time_zone("UTC")
    )
    polars.write_parquet(tmp_path / "log.parquet")
    records = np.rec.fromarrays([times.astype(np.int64), [1, np.nan]], names="t_ns,y")
    model = walk("walk", initial={"x": [0], "P": 1})
    for log in (
        pandas,
        pandas.reset_index(names="time"),
        polars,
        polars.lazy(),
        records,
        tmp_path / "log.parquet",
    ):
        track = replay(model, log)
        assert (track.t_ns.tolist(), track.x[:, 0].tolist()) == (times.astype(np.int64).tolist(), [0.5, 0.5])
    assert replay(model, np.array([[0, 1], [4, np.nan]])).P[-1] == 4.5


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_each_output_format_holds_the_track_and_a_saved_mapping_repeats_it(suffix, tmp_path):
    log = "when;speed\n1,5;36\n2,5;oops\n3;72\n"
    flags = [
        "--time",
        "when",
        "--map",
        "value=speed",
        "--scale",
        "value=km/h",
        "--skip-bad",
        "--save-mapping",
        "m.toml",
    ]
    done = command(
        "replay",
        "random_walk",
        "-",
        *flags,
        "-o",
        f"out.{suffix}",
        "--summary",
        "s.json",
        input=log,
        cwd=tmp_path,
    )
    assert "standard input, line 3: skipped" in done.stderr
    assert json.loads((tmp_path / "s.json").read_text())["skipped"] == 1
    (tmp_path / "log.csv").write_text(log)
    track = replay("random_walk", tmp_path / "log.csv", mapping=tmp_path / "m.toml")
    written = {"csv": pl.read_csv, "jsonl": pl.read_ndjson, "parquet": pl.read_parquet}[suffix](
        tmp_path / f"out.{suffix}"
    )
    assert written.select("t", "level", "level_var").rows() == list(
        zip([1.5, 3], track.x[:, 0], track.P[:, 0, 0], strict=True)
    )


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ({"scal": {}}, "did you mean 'scale'"),
        ({"scale": {"y": "furlongs"}}, "km/h"),
        ({"held": ["z"]}, "unknown name"),
    ],
)
def test_a_wrong_mapping_is_named(mapping, cause):
    with pytest.raises(LogError, match=cause):
        replay(walk("walk"), {"t": [1], "y": [1]}, mapping=mapping)


def turning(**keys):
    return walk("vane", initial={"x": [0], "P": 1e12}, sensors={"y": {"h": ["level"], "R": 1e-6}}) | keys


DEGREES = turning(angles=["level"], units={"level": "deg"})


@pytest.mark.parametrize(
    ("header", "scale", "value", "expected"),
    [
        ("y", None, 100, 100),
        ("y (deg)", None, 100, 100),
        ("y (rad)", None, math.pi / 2, 90),
        ("y", "deg", 100, 100),
        ("y", "rad", math.pi / 2, 90),
        ("y", "compass", 100, -10),
    ],
)
def test_an_angle_in_degrees_gets_degrees(header, scale, value, expected):
    track = replay(DEGREES, {"t": [1], header: [value]}, mapping={"scale": {"y": scale} if scale else {}})
    assert track.x == approx(expected)


@pytest.mark.parametrize(
    ("model", "header", "truth", "error"),
    [
        (DEGREES, "level_true", 380, 10),
        (DEGREES, "level_true (rad)", math.radians(-320), 30),
        (turning(wrap={"level": 500}), "level_true", 1410, 100),
    ],
)
def test_the_error_wraps_at_the_states_period(model, header, truth, error):
    assert replay(model, {"t": [1], "y": [10], header: [truth]}).summary["rmse"] == {"level": approx(error)}


@pytest.mark.parametrize("huge", [1e300, sys.float_info.max, math.inf])
def test_a_huge_variance_means_ignore_this(huge, caplog):
    table = {"t": [0], "y": [100], "noise": [huge]}
    tracks = [
        replay(walk("walk"), table, mapping={flag: {"y": "noise"}, "scale": {"y": scale}})
        for flag in ("variance", "accuracy")
        for scale in (1e-3, 1, 1e9)
    ]
    tracks += [replay(walk("walk"), [{"t": 0, "z": 100, "R": R}]) for R in (huge, [huge], [[huge]])]
    for track in tracks:
        assert (track.x, track.P) == (approx(0), approx(1))
        assert math.isfinite(track.summary["log_likelihood"])
    assert caplog.messages == []


def test_publish_passes_a_huge_variance_on(service, tmp_path):
    (log := tmp_path / "log.csv").write_text("t,y,sd\n0,100,inf\n0,100,1.7976931348623157e308\n")
    with kfstream.Client(service.address) as client:
        name = client.put_model(walk("ignoring"))
        publish_logs([log], LogSettings(accuracy={"y": "sd"}), name, 0, service.address)
        assert (client.get(name).x, client.get(name).P) == (approx(0), approx(1))


def drive(folder, bad):
    """40 fixes northwards from 35 N 139 E, but for those that are `bad`."""
    rows = [f"{t},{'-33.9,151.2' if t in bad else f'{35 + t / 1e5},139'}\n" for t in range(40)]
    (log := folder / "drive.csv").write_text("t,lat,lon\n" + "".join(rows))
    return log


@pytest.mark.parametrize("bad", [[0], [1], [0, 1, 2], [1, 2, 3], [0, 2, 20, 39], list(range(15))])
def test_a_few_bad_fixes_cost_no_good_one(bad, tmp_path):
    with pytest.raises(LogError, match=rf"line {bad[0] + 2}: .* origin, 35\.000.*--skip-bad"):
        replay("gps", log := drive(tmp_path, bad))
    track = replay("gps", log, skip_bad=True)
    assert track.t.tolist() == [t for t in range(40) if t not in bad]
    assert track.latitude == approx(35 + track.t / 1e5, abs=1e-5)


@pytest.mark.parametrize("bad", [[0], [1], [0, 1, 2], [1, 2, 3], [0, 2, 20, 39]])
def test_nor_if_they_come_one_by_one_as_from_a_pipe(bad, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 8)
    track = replay("gps", drive(tmp_path, bad), skip_bad=True)
    assert set(track.t) >= set(range(40)) - set(bad)
    is_good = ~np.isin(track.t, bad)  # a bad first fix has gone out before anything can show that it is bad
    assert track.latitude[is_good] == approx(35 + track.t[is_good] / 1e5, abs=1e-4)
    assert ("the origin has moved to 35.000" in caplog.text) == (0 in bad)


def test_an_origin_out_of_reach_is_named(tmp_path):
    with pytest.raises(LogError, match="check --origin"):
        replay("gps", drive(tmp_path, []), mapping={"origin": [-35, 139]})
