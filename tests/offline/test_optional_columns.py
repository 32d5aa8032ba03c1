"""Outputs, modes, parameters from columns, and logs of inputs alone, against `Filter` and against algebra."""

import numpy as np
import polars as pl
import pytest
import tomlkit
from pytest import approx

import kfstream
from serving import command

TARGET = {
    "states": ["x", "v"],
    "params": {"q": 1, "at": 0},
    "initial": {"x": [0, 0], "P": 100},
    "dynamics": {"rate": ["v", 0], "Q": [0, "q"]},
    "sensors": {"range": {"h": ["x - at"], "R": 1}},
    "outputs": {"ahead": "x + 2*v"},
    "modes": {"calm": {"params": {"q": 0.01}}, "wild": {"params": {"q": 10}}},
    "switching": {"dwell": 10},
}
TURNING = {
    "states": ["qw", "qx", "qy", "qz"],
    "rotations": {"q": ["qw", "qx", "qy", "qz"]},
    "angles": ["heading"],
    "inputs": {"rate": {"applies": "before"}},
    "initial": {"x": [1, 0, 0, 0], "P": [0.01] * 3},
    "dynamics": {"rate": ["spin(q, [0, 0, rate])"], "Q": [1e-6] * 3},
    "sensors": {"level": {"h": ["roll(q)"], "value": 0, "R": 0.01}},
    "outputs": {"heading": "yaw(q)"},
}


def ranges(count=60):
    """Three readings at each stamp, each from a place of its own."""
    random = np.random.default_rng(0)
    t, at = np.arange(count) // 3 * 1.0, random.normal(0, 50, count)
    return {"t": t, "at": at, "range": t**1.5 - at + random.normal(0, 1, count)}


def test_each_row_of_one_stamp_keeps_its_own_parameter_and_the_fields_are_the_filters():
    log, live = ranges(), kfstream.Filter(TARGET)
    log["range"][31] = np.inf  # a refused row gives no estimate
    made = [live.observe(t, z, params={"at": at}) for t, at, z in zip(*log.values(), strict=True)][2::3]
    track = kfstream.replay(TARGET, log, map={"at": "at"})
    assert track.x.tolist() == [each.x.tolist() for each in made]
    for name in ("outputs", "outputs_var", "modes"):
        for key, column in getattr(track, name).items():
            assert column.tolist() == [getattr(each, name)[key] for each in made]
    assert list(track.modes) == ["calm", "wild"]


@pytest.mark.parametrize("smooth", [False, True])
def test_outputs_follow_the_states_in_a_fleet(smooth):
    log = ranges() | {"id": ["a", "b"] * 30}
    track = kfstream.replay(TARGET, log, map={"at": "at"}, smooth=smooth)
    assert track.outputs["ahead"] == approx(track.x @ [1, 2])
    assert track.outputs_var["ahead"] == approx(track.P @ [1, 2] @ [1, 2])
    assert track.modes["calm"] + track.modes["wild"] == approx(1)


def test_a_column_with_a_parameters_name_is_used_only_when_mapped(caplog):
    log = ranges()
    unmapped = kfstream.replay(TARGET, log)
    assert "--map at=at" in caplog.text
    assert unmapped.x.tolist() == kfstream.replay(TARGET, {"t": log["t"], "range": log["range"]}).x.tolist()


def test_a_parameters_column_is_scaled_and_a_gap_in_it_takes_the_given_value():
    log = ranges()
    log["at"][::2] = 7
    in_km = {"t": log["t"], "range": log["range"], "km": np.where(log["at"] == 7, np.nan, log["at"] / 1000)}
    track = kfstream.replay(
        TARGET, in_km, params={"at": 7}, mapping={"map": {"at": "km"}, "scale": {"at": 1000}}
    )
    assert track.x == approx(kfstream.replay(TARGET, log, map={"at": "at"}).x)
    log["at"][3] = np.inf
    with pytest.raises(kfstream.LogError, match="parameter 'at' should be finite"):
        kfstream.replay(TARGET, log, map={"at": "at"})


@pytest.mark.parametrize(("params", "problem"), [({"ta": 1}, "unknown name"), ({"at": np.nan}, "finite")])
def test_a_bad_parameter_is_refused(params, problem):
    with pytest.raises(kfstream.ModelError, match=problem):
        kfstream.replay(TARGET, ranges(), params=params)


def test_inputs_alone_are_a_log_and_truth_takes_either_sign_of_a_rotation_and_whole_turns():
    t = np.arange(100) / 10
    signs = np.where(np.arange(100) % 2, -1, 1)
    truth = {"qw_true": signs * np.cos(t / 2), "qz_true": signs * np.sin(t / 2), "compass": t + 0.1}
    track = kfstream.replay(
        TURNING, {"t": t, "rate": np.ones(100)} | truth, mapping={"truth": {"heading": "compass"}}
    )
    assert track.summary["rmse"] == approx({"qw": 0, "qz": 0, "heading": 0.1}, abs=1e-6)
    with pytest.raises(kfstream.LogError, match="takes no column"):
        kfstream.replay(TURNING, {"t": t, "rate": t}, map={"level": "rate"})


@pytest.mark.parametrize(
    ("suffix", "flags"),
    [
        ("csv", []),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [("jsonl", ["--smooth"]), ("parquet", [])]),
    ],
)
def test_the_new_columns_come_last_in_each_format(suffix, flags, tmp_path):
    model, log, out = tmp_path / "m.toml", tmp_path / "log.csv", tmp_path / f"out.{suffix}"
    model.write_text(tomlkit.dumps(TARGET))
    pl.DataFrame(ranges() | {"id": ["a"] * 60}).write_csv(log)
    command("replay", model, log, "-o", out, "--param", "at=3", *flags)
    frame = {"csv": pl.read_csv, "jsonl": pl.read_ndjson, "parquet": pl.read_parquet}[suffix](out)
    usual = ["t", "x", "v", "x_var", "v_var", "id"] + ["t_ns"] * (suffix != "csv")
    assert frame.columns == [*usual, "ahead", "ahead_var", "calm_probability", "wild_probability"]
    track = kfstream.replay(TARGET | {"params": {"q": 1, "at": 3}}, log, smooth=bool(flags))
    assert frame["ahead_var"].to_list() == track.outputs_var["ahead"].tolist()
    assert frame["wild_probability"].to_list() == track.modes["wild"].tolist()
