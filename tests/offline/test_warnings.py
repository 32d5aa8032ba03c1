"""How replay and `publish` end. Each case runs both ways."""

import itertools
import logging
import re

import numpy as np
import polars as pl
import pytest
from pytest import approx

import kfstream
from kfstream import LogError, ModelError, replay
from kfstream.offline.formats.settings import LogSettings
from kfstream_clients.publish import publish_logs
from serving import command, walk

NAMES = (f"closing{number}" for number in itertools.count())
Y = {"H": [[1]], "R": 1}


def true_walk(count, seed=0, step=1):
    """The times, and two sensors' readings, as the model `walk` expects them."""
    noise = np.random.default_rng(seed).normal(size=(3, count))
    return step * np.arange(1, count + 1), *(noise[0].cumsum() + noise[1:])


def loose(**changes):
    return walk("walk", initial={"x": [0], "P": 100}) | changes


def stepped(period):
    return loose(dynamics={"F": [[1]], "Q": 1, "period": period})


@pytest.fixture(params=["replay", "publish"])
def way(request):
    return request.param


@pytest.fixture
def warnings_of(way, request, tmp_path, caplog):
    def run(model, *tables):
        paths = [tmp_path / f"{index}.csv" for index in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            pl.DataFrame(table).write_csv(path)
        caplog.clear()
        if way == "replay":
            replay(model, paths, as_arrived=True)
        else:
            address = request.getfixturevalue("service").address
            with kfstream.Client(address) as client:
                name = client.put_model(model | {"name": next(NAMES)})
            publish_logs(paths, LogSettings(), name, 0, address)
        return "\n".join(each.message for each in caplog.records if each.levelno >= logging.WARNING)

    return run


def test_a_right_model_draws_no_warning(warnings_of):
    t, a, b = true_walk(2000)
    assert warnings_of(walk("walk", sensors={"a": Y, "b": Y}), {"t": t, "a": a, "b": b}) == ""


def test_nor_do_short_logs_of_one(caplog):
    model = kfstream.load_model(loose(initial={"x": [0], "P": 1e9}))
    for seed in range(100):
        t, y, _ = true_walk(1 + seed % 25, seed)
        replay(model, {"t": t, "y": y})
    assert caplog.messages == []


def test_what_a_narrow_gate_refuses_by_chance_is_no_large_share(caplog):
    t, y, _ = true_walk(500)
    assert replay(walk("walk"), {"t": t, "y": y}, gate=0.9).summary["outcomes"]["gated"] > 50
    assert "y readings were gated" not in caplog.text


def test_channels_that_are_mostly_missing_do_not_make_the_nis_look_low(caplog):
    t, y, _ = true_walk(500)
    model = walk("walk", sensors={"y": {"H": [[1]] * 6, "R": 1}})
    replay(model, [{"t": int(each), "z": [z] + [None] * 5} for each, z in zip(t, y, strict=True)])
    assert caplog.messages == []


@pytest.mark.parametrize(("scale", "cause"), [(0.1, "Q or R is too large"), (2, "Q or R is too small")])
def test_an_nis_far_from_its_bounds_on_either_side(scale, cause, warnings_of):
    t, y, _ = true_walk(200)
    said = warnings_of(walk("walk"), {"t": t, "y": scale * y})
    assert float(re.search(r"mean NIS of y is (\S+),", said)[1]) == approx(scale**2, rel=0.3)
    assert cause in said
    assert ("the filter ends overconfident" in said) == (scale > 1)


def test_one_sensors_refusals_show_though_they_are_few_of_all(warnings_of):
    t, a, b = true_walk(400)
    b = np.where(t % 20, np.nan, np.where(t % 80, b, 85))
    said = warnings_of(walk("walk", sensors={"a": Y, "b": Y | {"gate": 0.9999}}), {"t": t, "a": a, "b": b})
    assert "5 of 20 b readings were gated" in said


def test_a_clock_that_goes_back(warnings_of):
    t, y, _ = true_walk(40)
    said = warnings_of(loose(stream={"window": 1}), {"t": np.where(t > 32, t - 32, t), "y": y})
    assert "8 of 40 y readings were too_old" in said
    assert "on_clock_jump" in said


def test_readings_that_are_not_finite(warnings_of):
    t, y, _ = true_walk(40)
    said = warnings_of(loose(), {"t": t, "y": np.where(t % 4 == 1, np.inf, y)})
    assert "10 of 40 y readings were invalid" in said


@pytest.mark.parametrize(
    ("step", "count", "cure"),
    [(86400, 30, "1d"), (86400, 2, "1d"), (600, 30, "10m"), (0.02, 300, "20ms")],
)
def test_rows_that_do_not_fit_the_period(step, count, cure, warnings_of):
    t, y, _ = true_walk(count, step=step)
    assert f'period = "{cure}"' in warnings_of(stepped(1), {"t": t, "y": y})
    assert warnings_of(stepped(cure), {"t": t, "y": y}) == ""


def test_many_steps_to_a_row_are_right_if_the_model_fits(warnings_of):
    t, y, _ = true_walk(100)
    assert warnings_of(loose(dynamics={"F": [[1]], "Q": 0.01, "period": 0.01}), {"t": t, "y": y}) == ""


def test_a_fleets_interval_is_each_members_own(caplog):
    t, y, _ = true_walk(50)
    members = np.tile(np.arange(20), 50)
    table = {"t": t.repeat(20) + members / 100, "y": y.repeat(20), "id": [f"m{each}" for each in members]}
    replay(stepped(1), table)
    assert caplog.messages == []


@pytest.mark.parametrize("apart", [1_650_000_000, 7200])
def test_two_clocks_and_the_offset_that_cures_them(apart, warnings_of):
    t, a, b = true_walk(60)
    logs = {"t": t + apart, "a": a}, {"t": t, "b": b}
    said = warnings_of(loose(sensors={"a": Y, "b": Y | {"offset": 3}}), *logs)
    assert f"`offset = {apart}` in [sensors.b]" in said
    assert warnings_of(loose(sensors={"a": Y, "b": Y | {"offset": apart}}), *logs) == ""


def test_one_wild_stamp_does_not_hide_two_clocks(caplog):
    t, a, b = true_walk(60)
    logs = {"t": np.append(0, t[1:] + 10**9), "a": a}, {"t": t + 0.5, "b": b}
    records = [
        {"t": float(stamp), "sensor": name, "z": z}
        for log, name in zip(logs, "ab", strict=True)
        for stamp, z in zip(log["t"], log[name], strict=True)
    ]
    replay(loose(sensors={"a": Y, "b": Y}), records)
    assert "`offset = 1000000000.5` in [sensors.b]" in caplog.text


def test_a_sensors_logs_of_two_days_are_on_one_clock(warnings_of):
    t, y, _ = true_walk(60)
    assert "offset" not in warnings_of(loose(), {"t": t, "y": y}, {"t": t + 86400, "y": y})


def test_the_gate_goes_only_to_sensors_with_none():
    model = kfstream.load_model(walk("walk", sensors={"a": Y, "b": Y | {"gate": 1 - 1e-12}}))
    outcomes = replay(model, {"t": [1], "a": [9.0], "b": [9.0]}, gate=0.999).summary["outcomes"]
    assert (outcomes["gated"], outcomes["updated"]) == (1, 1)
    assert "gate" not in model.to_dict()["sensors"]["a"]
    with pytest.raises(ModelError, match="--gate: should be a probability"):
        replay(model, {"t": [1], "a": [9.0]}, gate=99)


def test_a_command_fails_if_nothing_could_be_applied(way, request, tmp_path):
    (log := tmp_path / "log.csv").write_text("value\ninf\ninf\n")
    words = ["replay", "random_walk", log]
    if way == "publish":
        address = request.getfixturevalue("service").address
        with kfstream.Client(address) as client:
            name = client.put_model(loose(name=next(NAMES), sensors={"value": Y}))
        words = ["publish", log, "--to", name, "--connect", address]
    done = command(*words, "--every", "5ms")
    assert "a row every 0.005 s" in done.stderr
    assert (done.returncode, done.stderr.splitlines()[-1]) == (
        1,
        "error: no reading could be applied: 2 invalid",
    )


def test_publish_judges_its_own_run_and_not_the_filters_past(service, tmp_path, caplog):
    t, y, _ = true_walk(300)
    pl.DataFrame({"t": t + 100, "y": y}).write_csv(log := tmp_path / "log.csv")
    with kfstream.Client(service.address) as client:
        name = client.put_model(walk(next(NAMES)))
        client.send(name, [{"t": each, "z": 4.0 * (-1) ** each * (each < 90)} for each in range(1, 100)])
    caplog.clear()
    publish_logs([log], LogSettings(), name, 0, service.address)
    assert "NIS" not in caplog.text
    pl.DataFrame({"t": t[:5], "y": y[:5]}).write_csv(log)
    with pytest.raises(LogError, match="5 too_old"):
        publish_logs([log], LogSettings(), name, 0, service.address)
    assert "--to MODEL/KEY" in caplog.text


def test_a_lone_spike_is_reported_with_the_gate_that_refuses_it(way, warnings_of):
    t, y, _ = true_walk(15)
    table = {"t": t, "y": y + 5000 * (t == 7)}
    said = warnings_of(loose(), table)
    assert ("--gate 0.999" if way == "replay" else "`gate = 0.999` in [sensors.y]") in said
    assert "once the outliers are gated" in said
    assert "were applied" not in warnings_of(loose(sensors={"y": Y | {"gate": 0.999}}), table)


def test_where_most_readings_are_far_off_the_model_is_blamed(warnings_of):
    t, y, _ = true_walk(200)
    assert "mean NIS of y" in warnings_of(loose(), {"t": t, "y": 20 * y})


def test_a_first_value_that_never_comes(warnings_of):
    t, a, _ = true_walk(20)
    model = walk("walk", initial={"x": ["first(b)"], "P": 1}, sensors={"a": Y, "b": Y})
    assert "the filter ends starting: a value that first() names" in warnings_of(model, {"t": t, "a": a})


def test_a_sensor_that_ends_stuck_is_named(warnings_of):
    t, a, b = true_walk(200)
    table = {"t": t, "a": a + t / 2, "b": np.where(t < 50, b + t / 2, 25)}
    said = warnings_of(loose(sensors={"a": Y, "b": Y}), table)
    assert "the filter ends degraded" in said
    assert "at the end b is stuck" in said


def test_a_range_that_leaves_out_many_readings(warnings_of):
    t, y, _ = true_walk(40)
    said = warnings_of(loose(sensors={"y": Y | {"range": [-50, 50]}}), {"t": t, "y": np.where(t % 4, y, 85)})
    assert "10 of 40 y readings were outside its `range`" in said
