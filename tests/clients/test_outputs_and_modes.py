"""The monitors on a model with many states, a rotation, outputs, modes and a constant reading."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect
from pytest import approx

import kfstream
from kfstream_clients.monitor.lines import print_lines
from kfstream_clients.monitor.plots import plots_of
from kfstream_clients.watch.fleet import FleetState
from kfstream_clients.watch.shape import ModelShape
from watching import needs_browser, page_of

MODEL = {
    "name": "arm",
    "states": ["qw", "qx", "qy", "qz", *(f"s{i}" for i in range(22))],
    "rotations": {"q": ["qw", "qx", "qy", "qz"]},
    "angles": ["heading"],
    "params": {"noise": 1},
    "initial": {"t": 0, "x": [1] + [0] * 25, "P": 0.01},
    "dynamics": {"next": ["compose(q, rotation([0, 0, dt]))", *(f"s{i}" for i in range(22))], "Q": 1e-4},
    "sensors": {
        "level": {"h": ["roll(q)"], "value": 0, "R": 1},
        "last": {"h": ["s21"], "R": "noise"},
    },
    "outputs": {"heading": "yaw(q)"},
    "modes": {"noisy": {}, "quiet": {"params": {"noise": 0.01}}},
    "switching": {"dwell": 5},
}


@pytest.fixture(scope="module")
def watcher():
    fleet, running = FleetState(), kfstream.Filter(MODEL)
    fleet.is_up = True
    fleet.set_shapes({"arm": ModelShape.of(MODEL)})
    for step in range(1, 51):
        t = step / 10
        estimate = running.observe(t, (-1) ** step * (1.0 if 10 < step < 30 else 0.05))
        truth = {"qw": -math.cos(t / 2), "qz": -math.sin(t / 2), "heading": t}
        fleet.take(replace(estimate, id="arm", truth=truth))
        fleet.settle()
    return SimpleNamespace(fleet=fleet, address="made up", give_way=lambda seconds: None)


def test_the_terminal_draws_modes_then_outputs_then_states(watcher):
    history = watcher.fleet.look_at("arm")
    last = history.points[-1]
    assert [last.truth[i] for i in (0, 3, -1)] == approx([last.x[i] for i in (0, 3, -1)])
    assert min(last.eigenvalues) > 1e-5  # not the zero along the rotation's length
    plots, span, gaps = plots_of(history.shape, list(history.points))
    titles = [plot.render(70, 5, span, gaps).plain.splitlines()[0] for plot in plots]
    assert [title.split()[0] for title in titles[:4]] == ["noisy", "quiet", "heading", "qw"]
    assert titles[2].startswith(f"heading  {5 - math.tau:.4g} \u00b1")


def test_lines_have_them(watcher, capsys):
    for as_json in (True, False):
        print_lines(watcher, as_json, interval=0.01, seconds=0.01)
    _, data, _, words = capsys.readouterr().out.splitlines()
    estimate, fields = watcher.fleet.rows["arm"].estimate, json.loads(data)
    assert (fields["outputs_var"], fields["modes"]) == (estimate.outputs_var, estimate.modes)
    assert "heading=-1.283  qw=" in words
    assert f"quiet={estimate.modes['quiet']:.0%}" in words


@needs_browser
@pytest.mark.slow
def test_the_page_shows_them(watcher):
    with page_of(watcher) as page:
        chance = watcher.fleet.rows["arm"].estimate.modes["quiet"]
        expect(page.locator(".card.modes .value")).to_contain_text(f"quiet {chance:.0%}")
        expect(page.locator(".card.state h3").first).to_contain_text("heading-1.283")
        expect(page.locator(".card.state")).to_have_count(25)
        expect(page.locator(".card", has_text="last reading")).to_have_count(1)
