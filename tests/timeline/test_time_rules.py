import math

import numpy as np
import pytest
from pytest import approx

import kfstream
from kfstream.limits import Limits
from kfstream.loading import compile_model
from serving import counted, walk

UNSTARTED = {"x": [0], "P": 1}
STEPPED = {"F": [[1]], "Q": 1, "period": 1}
CURVED = {"rate": ["-level**3"], "Q": 1}


def statuses(running, *times, z=1):
    return [running.observe(t=t, z=z).status for t in times]


def filter_of(**changes):
    return kfstream.Filter(walk("walk", **changes))


def test_without_a_time_the_prior_stands_at_the_earliest_message():
    running = filter_of(initial=UNSTARTED)
    assert running.estimate.t is None
    assert running.observe(t=100, z=1).P == [[0.5]]
    assert approx(np.array([[0.6]])) == running.observe(t=99, z=1).P


def test_the_window_is_five_seconds_or_ten_periods_and_includes_its_edge():
    assert statuses(filter_of(), 100, 95, 94.999) == ["updated", "revised", "too_old"]
    assert statuses(filter_of(dynamics=STEPPED), 100, 90, 89) == ["updated", "revised", "too_old"]
    assert statuses(filter_of(), -0.001) == ["too_old"]


def test_stamps_go_to_the_nearest_point_of_the_grid():
    running = filter_of(dynamics=STEPPED | {"period": 1 / 3}, initial=UNSTARTED)
    assert running.observe(t_ns=7).t_ns == 7
    estimate = running.observe(t=30.1)
    assert (estimate.t_ns, estimate.P[0, 0]) == (30 * 10**9 + 7, 91)


def test_a_sensors_delay_moves_its_reading_back_but_not_its_inputs():
    model = walk(
        "walk",
        inputs={"u": 0},
        dynamics={"A": [[0]], "B": [[1]], "Q": 1},
        sensors={"y": {"H": [[1]], "R": 1, "delay": 8}},
    )
    running = kfstream.Filter(model)
    running.observe(t=10, u={"u": 0})
    assert running.observe(t=9, z=3, u={"u": 5}).status == "revised"
    assert (running.estimate.x[0], running.estimate.P[0, 0]) == approx((2 + 5, 2 / 3 + 9))


def test_a_counter_tells_a_duplicate_from_an_equal_reading():
    running = filter_of()
    sent = [(1, 7), (2, 8), (1, 7), (1, 9), (1, None), (1, None)]
    assert [running.observe(t=t, z=1, n=n).status for t, n in sent] == [
        "updated",
        "updated",
        "duplicate",
        *["revised"] * 3,
    ]


@pytest.mark.parametrize(
    ("times", "outcomes", "end"),
    [
        ((1, 3601), {"updated": 2}, 3601),
        ((1, 1e6), {"updated": 1, "held": 1}, 1),
        ((1, 1e6, 1e6 + 1), {"updated": 3}, 1e6 + 1),
        ((1, 1e6, 1e6 - 60), {"updated": 3}, 1e6),
        ((1, 1e9, 2e9, 2), {"updated": 2, "invalid": 2}, 2),
        ((1, 3700, 200), {"updated": 2, "invalid": 1}, 200),
        ((0, 86400, 2 * 86400, 3 * 86400, 4 * 86400), {"updated": 5}, 4 * 86400),
    ],
)
def test_a_jump_waits_for_the_next_message(times, outcomes, end):
    running = filter_of()
    statuses(running, *times)
    assert (counted(running.outcomes), running.estimate.t) == (outcomes, end)


def test_a_duplicate_confirms_no_jump():
    running = filter_of()
    assert [running.observe(t=t, z=1, n=1).status for t in (1e6, 1e6, 1)] == ["held", "duplicate", "updated"]


def test_a_run_of_old_stamps_restarts_the_filter_only_if_asked():
    times = (1000, 1, 2, 1001, 3, 4, 5, 6)
    assert statuses(filter_of(stream={"recover": 3}), *times)[4:] == ["too_old"] * 4
    running = filter_of(stream={"recover": 3, "on_clock_jump": "restart"})
    assert statuses(running, *times)[4:] == ["too_old", "too_old", "updated", "updated"]
    assert running.estimate.P[0, 0] == approx(0.6)


def test_a_step_that_is_not_finite_leaves_the_state_untouched():
    running = filter_of(
        params={"q": 1}, dynamics={"A": [[0]], "Q": "q"}, sensors={"y": {"H": [[1]], "R": "q"}}
    )
    before = running.observe(t=1, z=1)
    for bad in (
        {"z": math.inf},
        {"z": 1e200},
        {"params": {"q": -0.1}},
        {"t": 1, "z": 1, "params": {"q": -0.1}},
    ):
        after = running.observe(**{"t": 2} | bad)
        assert (after.status, after.t, after.x, after.P) == ("invalid", 1, before.x, before.P)
    assert running.observe(t=1.5, z=1).status == "updated"


def test_a_filter_that_can_never_predict_again_starts_over(caplog):
    running = filter_of(dynamics={"A": [[1]], "Q": 1}, stream={"recover": 3})
    assert statuses(running, 1, 3000, 3001, 3002, 3003) == [
        "updated",
        "invalid",
        "invalid",
        "updated",
        "updated",
    ]
    assert "starts again from its prior" in caplog.text


def test_a_huge_gap_takes_a_bounded_number_of_steps(caplog):
    running = filter_of(dynamics=CURVED)
    statuses(running, 1, 4e9 - 1, 4e9)
    assert counted(running.outcomes) == {"updated": 3}
    assert running._engine.newest(running._line).work < 500_000
    assert "too long to integrate" in caplog.text


def test_memory_follows_the_window():
    running = filter_of()
    statuses(running, *np.arange(5000) / 10)
    assert len(running._line.history) == 64


@pytest.mark.parametrize(
    ("dynamics", "limits", "step"), [(STEPPED, Limits(history_bytes=20_000), 1), (CURVED, Limits(), 100)]
)
def test_an_endless_window_still_bounds_memory_and_the_work_of_a_rewind(dynamics, limits, step):
    model = compile_model(walk("walk", dynamics=dynamics, stream={"window": math.inf}), limits=limits)
    running = kfstream.Filter(kfstream.Model(model))
    statuses(running, *range(step, 200 * step, step))
    assert running._line.history.nbytes <= limits.history_bytes
    assert statuses(running, 2 * step, 190 * step) == ["too_old", "revised"]
