"""One peer's trouble is not another's. These assert the order of events, not their speed."""

import os
import urllib.request

import msgpack
import numpy as np
import pytest
import zmq

import kfstream
from free_ports import free_port
from serving import Peer, Service, command, counted, wait_until, walk


def backwards(count):
    """Each row goes before all the others, so the work grows with the square."""
    return {"t_ns": np.arange(count)[::-1].copy().tobytes(), "z": np.zeros(count).tobytes()}


def dealer(peer, service):
    socket = peer.context.socket(zmq.DEALER)
    socket.rcvtimeo = 60_000
    socket.connect(service.address)
    return socket


def test_others_are_served_while_a_filter_rewinds_and_its_own_input_keeps_its_order(service, peer, name):
    slow = dealer(peer, service)
    for body in (backwards(4000), {"t": 1, "z": 0}):
        slow.send(msgpack.packb({"op": "send", "id": f"{name}/slow", "body": body}))
    slow.send(msgpack.packb({"op": "get", "id": f"{name}/slow"}))
    slow.send(msgpack.packb({"op": "delete", "id": f"{name}/slow"}))
    wait_until(lambda: peer.ask(op="list", id=name)["ids"])
    assert peer.ask(op="send", id=f"{name}/quick", body={"t": 1, "z": 3})["outcomes"] == {"updated": 1}
    assert [peer.estimate()["id"] for _ in range(3)] == [f"{name}/quick", f"{name}/slow", f"{name}/slow"]
    replies = [msgpack.unpackb(slow.recv()) for _ in range(4)]
    assert [reply["outcomes"] for reply in replies[:2]] == [{"updated": 1, "revised": 3999}, {"updated": 1}]
    assert (replies[2]["estimate"]["seq"], replies[3]) == (4001, {"ok": True})


def test_a_list_that_outlasts_its_turn_gives_what_a_filter_does(peer, name):
    model = walk(name, dynamics={"rate": ["-level**3"], "Q": 1})
    body = [{"t": 100.0 * index, "z": index % 3} for index in range(30)]
    peer.ask(op="put_model", model=model)
    assert peer.ask(op="send", id=name, body=body)["outcomes"] == {"updated": 30}
    reference = kfstream.Filter(model)
    assert [peer.estimate()["x"] for _ in body] == [reference.observe(**each).x.tolist() for each in body]


def test_a_flood_past_the_backlog_is_refused_and_a_crash_under_it_loses_nothing(tmp_path):
    arguments = ["--data", tmp_path, "--limit", "backlog=1000"]
    with Service(*arguments) as first, Peer(first.port, "walk") as peer:
        peer.ask(op="put_model", model=walk("walk"))
        peer.publish("walk/slow", backwards(5000))
        peer.publish("walk/slow", {"t": 1, "z": 1})
        assert "too far behind" in peer.event()["message"]
        peer.ask(op="send", id="walk/quick", body={"t": 1})
        first.stop(9)
    with Service(*arguments) as second, kfstream.Client(second.address) as client:
        expected = {"updated": 1, "revised": 4999, "invalid": 1}
        assert wait_until(lambda: counted(client.stats("walk/slow")["outcomes"]) == expected, 60)


def test_others_are_served_while_a_model_compiles(service, peer, name):
    states = [f"s{i}" for i in range(50)]
    large = {
        "name": f"{name}x",
        "states": states,
        "initial": {"x": [0] * 50, "P": 1},
        "sensors": {"y": {"h": ["s0"], "R": 1}},
    }
    large["dynamics"] = {"A": np.random.default_rng(0).normal(size=(50, 50)).tolist(), "Q": 1}
    waiting = dealer(peer, service)
    waiting.send(msgpack.packb({"op": "put_model", "model": large}))
    answered = 0
    while not waiting.poll(0):
        answered += peer.ask(op="send", id=name, body={"t": 1})["ok"]
    assert answered > 10


@pytest.mark.slow
def test_a_peer_that_reads_no_replies_holds_nobody_up(service, peer, name):
    deaf = dealer(peer, service)
    deaf.rcvhwm = 1
    for _ in range(30_000):
        deaf.send(msgpack.packb({"op": "send", "id": f"{name}/deaf", "body": {"t": -1}}))
    assert wait_until(
        lambda: peer.ask(op="stats", id=f"{name}/deaf").get("outcomes", {}).get("too_old") == 30_000
    )


def test_each_limit_can_be_set_and_is_named_in_its_refusal():
    flags = [
        "message_bytes=4k",
        "rows=3",
        "nesting=6",
        "states=2",
        "expression_length=20",
        "operations=60",
        "instances=2",
    ]
    environment = os.environ | {
        "KFSTREAM_LIMIT_MODELS": "1",
        "KFSTREAM_MEMORY": "1",
        "KFSTREAM_LIMIT_ROWS": "999",
    }
    with (
        Service(*(f"--limit={flag}" for flag in flags), env=environment) as service,
        Peer(service.port, "walk") as peer,
    ):
        peer.ask(op="put_model", model=walk("walk"))
        assert all(peer.ask(op="create", id=f"walk/{key}")["ok"] for key in "ab")
        tangle = {f"a{i}": f"sin(a{i + 1})" for i in range(70)} | {"a70": "level"}
        for request, limit in [
            ({"op": "send", "id": "walk/a", "body": {"t": 1, "z": bytes(5000)}}, "4096"),
            ({"op": "send", "id": "walk/a", "body": [{"t": 1}] * 4}, "limit for this model is 3"),
            ({"op": "send", "id": "walk/a", "body": {"t": 1, "extra": [[[[[[[]]]]]]]}}, "limit of 6"),
            ({"op": "create", "id": "walk/c"}, "limit of 2 instances"),
            ({"op": "put_model", "model": walk("second")}, "limit of 1 models"),
            ({"op": "put_model", "model": walk("walk", states=list("abc"))}, "limit is 2"),
            ({"op": "put_model", "model": walk("walk", let={"a": "1+" * 10 + "1"})}, "limit of 20"),
            ({"op": "put_model", "model": walk("walk", let=tangle)}, "limit of 60 operations"),
        ]:
            assert limit in str(peer.ask(**request))
        assert peer.ask(op="get", id="walk/a")["estimate"]["seq"] == 0
        assert peer.ask(op="stats")["journal"] is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--limit", "row=5"], "did you mean 'rows'"),
        (["--limit", "rows=lots"], "should be above zero"),
        (["--retain-age", "7 weeks"], "such as 90s"),
        (["--memory", "--data", "here"], "cannot go together"),
    ],
)
def test_a_bad_setting_is_named(flags, cause, tmp_path):
    assert cause in command("serve", "--port", 0, *flags, cwd=tmp_path).stderr


def test_metrics_count_outcomes_and_a_flood_does_not_fill_the_log():
    port = free_port()
    with Service("random_walk", "--metrics", port) as service, Peer(service.port, "nothing") as peer:
        for key in range(500):
            peer.publish(f"nobody/{key}", {"t": 1})
        peer.ask(op="send", id="random_walk", body={"t": 1, "z": 1})
        wait_until(lambda: peer.ask(op="stats")["outcomes"]["invalid"] == 500)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        lines = direct.open(f"http://127.0.0.1:{port}/metrics", timeout=20).read().decode().splitlines()
        values = {
            name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines if line[0] != "#")
        }
        assert values['kfstream_measurements_total{outcome="invalid"}'] == 500
        assert values['kfstream_instances{health="ok"}'] == values["kfstream_latency_seconds_count"] == 1
        assert values["kfstream_journal_commit_seconds_count"] >= 2
        assert values["kfstream_journal_bytes"] > 0
        assert len(service.log.splitlines()) < 25
