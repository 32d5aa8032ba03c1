"""The monitors on made-up estimates: unknown states, wrapped ones, every health, and sensors at fault."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect
from pytest import approx
from rich.console import Console

from kfstream import Estimate, Event
from kfstream.protocol.outcomes import HEALTH
from kfstream_clients.monitor.app import Monitor
from kfstream_clients.monitor.lines import print_lines
from kfstream_clients.monitor.plots import plots_of
from kfstream_clients.watch.fleet import WORST_FIRST, FleetState
from kfstream_clients.watch.shape import ModelShape
from watching import needs_browser, page_of

MODEL = {
    "name": "car",
    "states": ["x", "y", "heading", "speed"],
    "units": {"heading": "deg"},
    "angles": ["heading"],
    "initial": {"x": [0, 0, "first(compass)", 0], "P": [math.inf, math.inf, 9, math.inf]},
    "inputs": {"push": {"start": 0, "timeout": "2s"}},
    "bounds": {"speed": [0, math.inf]},
    "stream": {"timeout": "10m"},
    "dynamics": {"rate": [0] * 4, "Q": 1},
    "sensors": {"compass": {"h": ["heading"], "R": 1}, "gps": {"h": ["x", "y"], "R": 1, "delay": "20ms"}},
}


def estimate(id, step, health="degraded"):
    """The place is never known, and the speed only from step 30. The heading passes 180 degrees."""
    P = np.diag([math.inf, math.inf, 9, math.inf if step < 30 else 0.25])
    P[0, 1] = P[1, 0] = -math.inf
    compass, t_ns = 100.0 + 2 * step, step * 10**8
    x = np.array([0, 0, math.remainder(compass, 360), 1e6 if step < 30 else 5 + math.sin(step / 9)])
    return Estimate(id, step, t_ns, x, P, "updated", "compass", 1.0, t_ns, [compass + 3], health=health)


@pytest.fixture
def watcher():
    fleet = FleetState()
    fleet.is_up = True
    fleet.set_shapes({"car": ModelShape.of(MODEL)})
    for step in range(100):
        fleet.take(estimate("car/a", step))
        if step % 10 in (0, 9):
            fleet.settle()
    fleet.take(Event("car/a", "sensor", "gps is silent"))
    fleet.sensors["car/a"] = {"compass": "ok", "gps": "silent"}
    return SimpleNamespace(fleet=fleet, address="made up", give_way=lambda seconds: None)


def test_every_health_has_its_place():
    assert set(HEALTH) <= set(WORST_FIRST)


def test_periods_come_from_angles_their_units_and_wrap():
    assert ModelShape.of(MODEL | {"angles": ["x", "heading"], "wrap": {"y": 9000}}).periods == [
        math.tau,
        9000,
        360,
        None,
    ]


def test_what_is_unknown_is_not_drawn_and_a_wrap_is_not_joined(watcher):
    history = watcher.fleet.look_at("car/a")
    last = history.points[-1]
    assert (last.z, last.eigenvalues) == ([-59], approx([0.25, 9, math.nan, math.nan], nan_ok=True))
    plots, span, gaps = plots_of(history.shape, list(history.points))
    x, _, heading, speed = (plot.render(70, 9, span, gaps).plain.splitlines() for plot in plots[:4])
    assert (x[0], set("".join(x[1:]))) == ("x  unknown", set(" \u2502"))
    assert heading[5][10:].strip() == ""
    assert 6 < float(speed[1][:9]) < 7
    assert "".join(line[10:27] for line in speed[1:]).strip() == ""


def test_lines_are_strict_json(watcher, capsys):
    for as_json in (True, False):
        print_lines(watcher, as_json, interval=0.01, seconds=0.01)
    lines = capsys.readouterr().out.splitlines()
    P = json.loads(lines[2], parse_constant=pytest.fail)["P"]
    assert (P[0], P[2]) == ([None, None, 0, 0], [0, 0, 9, 0])
    assert "x=?  y=?  heading=-62" in lines[5]


async def test_the_terminal_names_the_sensor_at_fault(watcher):
    for health in WORST_FIRST[WORST_FIRST.index("degraded") + 1 :]:
        watcher.fleet.take(replace(estimate(f"car/{health}", 0, health), t_ns=None, x=np.full(4, np.nan)))
    async with (app := Monitor(watcher)).run_test(size=(160, 45)) as pilot:
        await pilot.press("space", "space")
        with (console := Console(width=110, color_system=None)).capture() as shown:
            console.print(app.query_one("#detail").content)
        await pilot.press("down", "down", "space", "space")
    assert "compass ok  gps silent" in shown.get()
    assert "x  unknown" in shown.get()


@needs_browser
@pytest.mark.slow
def test_the_page_shows_them_and_a_click_outlasts_a_change_of_order(watcher):
    fleet = watcher.fleet
    with page_of(watcher) as page:
        expect(page.locator("#sensors .faulty")).to_have_text("gps: silent")
        expect(page.locator(".card.state .value")).to_have_text(["unknown", "unknown", "-62 ± 6", "4 ± 1"])
        with fleet.lock:
            for health in WORST_FIRST:
                fleet.take(estimate(f"car/{health}", 0, health))
        expect(page.locator("#totals .health")).to_have_count(len(WORST_FIRST))
        colours = page.eval_on_selector_all(
            "#totals .health", "all => all.map(e => getComputedStyle(e).color)"
        )
        assert len(set(colours)) == len(WORST_FIRST)

        page.locator(".row", has_text="car/starting").hover()
        page.mouse.down()
        with fleet.lock:
            fleet.take(estimate("car/ok", 1, "diverged"))
        expect(page.locator("#totals")).to_contain_text("2 diverged")
        page.mouse.up()
        expect(page.locator("#name")).to_have_text("car/starting")
        expect(page.locator(".row").first).to_contain_text("car/ok")
