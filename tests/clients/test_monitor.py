"""`kfstream monitor` on a terminal and in a pipe, and the thinning that both monitors share."""

import json
import signal
import subprocess

import numpy as np
import pytest

import kfstream
from kfstream_clients.watch.fleet import FleetState
from kfstream_clients.watch.shape import ModelShape
from serving import Service, command, wait_until, walk
from watching import running, terminal_monitor


@pytest.mark.slow
def test_the_terminal_shows_text_as_text_and_says_when_the_service_is_gone(tmp_path):
    with Service("--data", tmp_path) as service, kfstream.Client(service.address) as client:
        client.put_model(walk("w", units={"level": "[blink]\x1b]0;unit\x07"}))
        client.send("w/[red]\x1b]0;id\x07", t=1, z=3)
        client.send("w/zz-another-with-a-long-name", t=1, z=6)
        with terminal_monitor(service.address) as terminal:
            wait_until(lambda: rb"level ([blink]\x1b]0;unit\x07)" in terminal.output)
            assert rb"w/[red]\x1b]0;id\x07" in terminal.output
            assert b"\x1b]0;" not in terminal.output
            terminal.type("/nothing\r/zz\r")  # typed ahead: the second search replaces the first
            wait_until(lambda: "4 \u00b1 1.6".encode() in terminal.output)
            service.stop(signal.SIGKILL)
            wait_until(lambda: b"The service is gone" in terminal.output)
            with Service("--data", tmp_path, port=service.port):
                terminal.type("")
                wait_until(lambda: b"2 ok" in terminal.output)
            terminal.type("q")
            assert terminal.process.wait(20) == 0


def test_a_pipe_gets_the_state_at_once_without_escapes(service):
    with kfstream.Client(service.address) as client:
        client.put_model(walk("piped"))
        client.send("piped/\x1b[2J\n", t=1, z=3)
    words = ["monitor", "--connect", service.address, "--prefix", "piped/"]
    with running(*words, stdout=subprocess.PIPE, text=True) as monitor:
        lines = {monitor.stdout.readline().rstrip() for _ in range(2)}
    assert r"piped/\x1b[2J\n  ok  t=1  level=2  peak_nis=3" in lines
    assert command(*words, "--seconds", 0.1).returncode == 0


@pytest.mark.slow
def test_json_lines_carry_on_across_a_restart_and_a_change_of_store(tmp_path):
    with (
        Service("random_walk", "--data", tmp_path) as service,
        kfstream.Client(service.address) as client,
        running("monitor", "--json", "--connect", service.address, stdout=subprocess.PIPE) as monitor,
    ):
        lines = map(json.loads, monitor.stdout)
        assert next(lines) == {"type": "service", "up": True}
        client.send("random_walk", t=1, z=3)
        assert next(lines)["x"] == client.get("random_walk").x.tolist()
        service.stop()
        assert next(lines) == {"type": "service", "up": False}
        with Service("--data", tmp_path, port=service.port):
            assert next(lines) == {"type": "service", "up": True}
            client.send("random_walk", t=2, z=3)
            assert next(lines)["seq"] == 2
        assert next(lines) == {"type": "service", "up": False}
        with Service("random_walk", port=service.port) as other, kfstream.Client(other.address) as client:
            assert {next(lines).get("kind") for _ in range(2)} == {"store_changed", None}
            client.send("random_walk", t=1, z=5)
            assert next(lines)["x"] == client.get("random_walk").x.tolist()


def watched(model):
    fleet = FleetState()
    fleet.set_shapes({model["name"]: ModelShape.of(model)})
    return fleet, kfstream.Filter(model)


def test_thinning_keeps_spikes_and_rare_outcomes():
    fleet, filter = watched(walk("w", sensors={"y": {"H": [[1]], "R": 1, "gate": 1 - 1e-9}}))
    readings = np.random.default_rng(0).normal(size=5000).tolist()
    readings[1234], readings[2345], readings[3456] = 500, -5.5, None
    for step, z in enumerate(readings):
        fleet.take(filter.observe(t=step / 1000, z=z))
    fleet.settle()
    points = fleet.look_at("w").points
    assert len(points) < 20
    assert {(500, "gated"), (-5.5, "updated"), (None, "predicted")} <= {(p.z[0], p.status) for p in points}
    assert points[-1].t == 4.999


def test_lost_estimates_show_as_a_gap():
    fleet, filter = watched(walk("w"))
    for t in range(1, 8):
        estimate = filter.observe(t=t, z=0)
        if t not in (3, 4):
            fleet.take(estimate)
    fleet.settle()
    assert [point.t for point in fleet.look_at("w").points if point.after_gap] == [5]
    assert fleet.rows["w"].missed == 2
