"""`serve --shards`, against one process."""

import asyncio
import os
import signal
import socket
import urllib.request
from collections import defaultdict
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import kfstream
from free_ports import free_port
from kfstream.protocol.sharding import shard_of
from serving import Peer, Service, children_of, command, counted, wait_until, walk
from workload import checked_load, state, work

KEYS = list("0123456789")


def fleet(t, keys=KEYS):
    return {
        "t_ns": np.full(len(keys), int(t * 1e9)).tobytes(),
        "z": np.full(len(keys), 1.0).tobytes(),
        "keys": keys,
    }


def key_on(shard, shards, model):
    return next(id for key in range(100) if shard_of((id := f"{model}/{key}").encode(), shards) == shard)


@pytest.fixture(scope="module")
def three():
    with Service("cart_pendulum", "--memory", "--shards", 3) as service:
        yield service


@pytest.fixture
def client(three):
    with kfstream.Client(three.address) as connected:
        yield connected


def everything_from(service):
    with kfstream.Client(service.address) as client, client.subscribe() as estimates:
        work(client, lambda round: round < 3000)
        published = defaultdict(list)
        awaited = {id: client.get(id).seq for id in client.list()}
        while awaited:
            e = estimates.get(60)
            published[e.id].append((e.seq, e.t_ns, e.x.tobytes(), e.P.tobytes(), e.status, e.nis, e.health))
            if awaited[e.id] == e.seq:
                del awaited[e.id]
        stats = client.stats()
        totals = [stats[key] for key in ("outcomes", "health", "instances", "models")]
        return published, state(client), client.list(), client.models(), totals


@pytest.mark.parametrize("shards", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_every_estimate_and_total_equals_that_of_one_process(shards):
    with Service("cart_pendulum") as one, Service("cart_pendulum", "--shards", shards) as sharded:
        expected = everything_from(one)
        assert sum(map(len, expected[0].values())) > 2000
        assert everything_from(sharded) == expected


def test_our_client_goes_past_the_front(three, client):
    client.put_model(walk("direct"))
    with client.subscribe("direct/") as estimates:
        three.process.send_signal(signal.SIGSTOP)
        try:
            assert client.send("direct", fleet(1)) == {"updated": 10}
            assert sorted(estimates.get(60).id for _ in KEYS) == client.list("direct/")
        finally:
            three.process.send_signal(signal.SIGCONT)
    for shard, place in enumerate(client.hello()["shards"]):
        with kfstream.Client(place["control"]) as direct:
            assert {shard_of(id.encode(), 3) for id in direct.list("direct/")} == {shard}
            with pytest.raises(kfstream.ServiceError, match="does not belong to shard"):
                direct.create(key_on((shard + 1) % 3, 3, "direct"))


def test_plain_peers_need_only_the_three_ports(three):
    with Peer(three.port, "plain") as peer:
        assert peer.ask(op="put_model", model=walk("plain"), extra=1) == {
            "ok": True,
            "name": "plain",
            "ignored": ["extra"],
        }
        for key in KEYS:
            peer.publish(f"plain/{key}", {"t": 1, "z": 3})
        assert {(e["id"], *e["x"]) for e in (peer.estimate() for _ in KEYS)} == {
            (f"plain/{key}", 2) for key in KEYS
        }
        peer.publish("plain", fleet(2))
        assert sorted(key for _ in range(3) for key in peer.estimate()["keys"]) == KEYS
        for _ in range(2):
            assert peer.ask(op="send", id="plain", body=fleet(3), session="s", seq=1)["outcomes"] == {
                "updated": 10
            }
        assert peer.ask(op="list", id="plain")["ids"] == [f"plain/{key}" for key in KEYS]
        assert {peer.ask(op="get", id=f"plain/{key}")["estimate"]["seq"] for key in KEYS} == {3}


@pytest.mark.parametrize(
    "request_",
    [
        {"op": "nonsense"},
        {"op": "get", "id": 7},
        {"op": "get", "id": "bad/nobody"},
        {"op": "send", "id": "unknown", "body": fleet(1)},
        {"op": "send", "id": "bad", "body": fleet(1) | {"z": bytes(24)}},
        {"op": "send", "id": "bad", "body": fleet(1) | {"keys": ["a"]}},
        {"op": "send", "id": "bad", "body": fleet(1) | {"keys": [1] * 10}},
        {"op": "send", "id": "bad/7", "body": fleet(1)},
        {"op": "send", "id": "bad", "body": fleet(1, [])},
        {"op": "send", "id": "bad"},
        {"op": "put_model", "model": {"name": "bad"}},
        {"op": "put_model", "model": {}},
        {"op": "list", "seq": 1},
    ],
)
def test_a_bad_request_gets_the_reply_that_one_process_gives(request_, three, service):
    replies = []
    for running in (service, three):
        with Peer(running.port, "bad") as peer:
            peer.ask(op="put_model", model=walk("bad"))
            replies.append(str(peer.ask(**request_)).partition("; ")[0])  # the names suggested may differ
    assert replies[0] == replies[1]


def test_bad_published_messages_are_counted_once(three):
    with Peer(three.port, "junk") as peer:
        peer.ask(op="put_model", model=walk("junk"))
        before = peer.ask(op="stats")["outcomes"]["invalid"]
        for frames in ([b"junk"], [b"\xff", b"keys"], [b"junk", b"\xc1keys"], [b"junk", b"keys", b""]):
            peer.sensor.send_multipart(frames)
        peer.publish("junk", fleet(1))
        wait_until(lambda: len(peer.ask(op="list", id="junk")["ids"]) == 10)
        assert peer.ask(op="stats")["outcomes"]["invalid"] == before + 4


@pytest.mark.slow
def test_a_plain_peer_that_waits_for_a_slow_filter_holds_up_no_other(three):
    slow, quick = [id for key in range(50) if shard_of((id := f"lanes/{key}").encode(), 3) == 0][:2]
    with Peer(three.port, "lanes") as waiting, Peer(three.port, "lanes") as peer:
        peer.ask(op="put_model", model=walk("lanes", stream={"window": 1e6}, initial={"x": [0], "P": 1}))
        backwards = [{"t": -t, "z": 0} for t in range(6000)]
        waiting.control.send(msgpack.packb({"op": "send", "id": slow, "body": backwards}))
        wait_until(lambda: peer.ask(op="list", id="lanes")["ids"])
        assert peer.ask(op="send", id=quick, body={"t": 1, "z": 3})["outcomes"] == {"updated": 1}
        assert not waiting.control.poll(0)
        assert msgpack.unpackb(waiting.control.recv())["outcomes"] == {"updated": 1, "revised": 5999}


def test_a_model_that_one_shard_refuses_changes_on_none(client):
    client.put_model(walk("changing"))
    client.send(id := key_on(2, 3, "changing"), t=1, z=1)
    other = walk("changing", states=["height"])

    def states_on_each():
        for place in client.hello()["shards"]:
            with kfstream.Client(place["control"]) as direct:
                yield from direct.models()["changing"]["states"]

    with pytest.raises(kfstream.ServiceError, match="cannot keep its state"):
        client.put_model(other)
    assert (list(states_on_each()), client.list("changing")) == (["level"] * 3, [id])
    client.put_model(other, replace=True)
    assert (list(states_on_each()), client.list("changing")) == (["height"] * 3, [])


async def test_pipelined_requests_keep_their_place_around_a_change_of_model(three):
    async with kfstream.AsyncClient(three.address) as client, client.subscribe("order/") as estimates:
        noisier = walk("order", sensors={"y": {"H": [[1]], "R": 2 / 3}})
        await asyncio.gather(
            client.put_model(walk("order")),
            client.send("order", fleet(1)),
            client.put_model(noisier),
            client.send("order", fleet(1)),
        )
        variances = sorted([(await estimates.get(60)).P.item() for _ in range(20)])
    assert variances == pytest.approx([1 / 3] * 10 + [2 / 3] * 10)


@pytest.mark.slow
def test_killed_shards_and_a_killed_front_lose_nothing(tmp_path):
    arguments = ["cart_pendulum", "--shards", 2, "--data", tmp_path]
    service = Service(*arguments)
    try:
        with checked_load(service.address) as load:
            for kill in range(1, 4):
                load.wait_for_more()
                os.kill(children_of(service.process.pid)[0], signal.SIGKILL)
                wait_until(lambda: service.log.count("is back") == kill, 60)  # noqa: B023
            orphans = children_of(service.process.pid)
            service.stop(9)
            wait_until(lambda: not any(map(is_running, orphans)))
            service = Service(*arguments, port=service.port)
    finally:
        assert service.stop() == 0


def is_running(pid):
    try:
        return ") Z" not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


def test_without_a_store_a_restarted_shard_gets_the_models_and_its_peers_back():
    port = free_port()
    with Service("--memory", "--shards", 2, "--metrics", port) as service, Peer(service.port, "w") as peer:
        peer.ask(op="put_model", model=walk("w"))
        run = peer.ask(op="hello")["run"]
        for pid in children_of(service.process.pid):
            os.kill(pid, signal.SIGKILL)
        assert peer.ask(op="send", id="w", body=fleet(1))["outcomes"] == {"updated": 10}
        assert peer.ask(op="hello")["run"] != run
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            lines = page.read().decode().splitlines()
        assert {'kfstream_measurements_total{outcome="updated"} 10.0', "kfstream_shards_up 2.0"} <= set(lines)
        for id in (key_on(0, 2, "w"), key_on(1, 2, "w")):
            peer.publish(id, {"t": 2, "z": 1})
            while peer.estimate()["id"] != id:
                pass


@pytest.mark.slow
def test_a_frozen_shard_holds_up_no_other():
    with Service("--memory", "--shards", 2) as service, Peer(service.port, "w/") as peer:
        peer.ask(op="put_model", model=walk("w"))
        frozen, ids = children_of(service.process.pid)[0], [key_on(shard, 2, "w") for shard in (0, 1)]
        os.kill(frozen, signal.SIGSTOP)
        try:
            for _ in range(200_000):
                for id in ids:
                    peer.sensor.send_multipart([id.encode(), bytes(100)])
            for id in ids:
                peer.publish(id, {"t": 1, "z": 1})
            assert peer.estimate()["id"] in ids
            assert "takes no measurements" in service.log
        finally:
            os.kill(frozen, signal.SIGCONT)


@pytest.mark.slow
def test_a_stop_finishes_what_has_arrived_and_the_number_of_shards_is_remembered(tmp_path):
    with zmq.Context() as context, context.socket(zmq.XPUB) as sensor:
        sensor.linger, sensor.rcvtimeo = 0, 20_000
        upstream = f"tcp://127.0.0.1:{sensor.bind_to_random_port('tcp://127.0.0.1')}"
        with (
            Service("--shards", 2, "--data", tmp_path, "--subscribe", upstream) as service,
            Peer(service.port, "w") as peer,
        ):
            peer.ask(op="put_model", model=walk("w"))
            sensor.recv()
            for t in range(1, 51):
                sensor.send_multipart([b"w", msgpack.packb(fleet(t))])
            shards = children_of(service.process.pid)
            assert service.stop(signal.SIGINT) == 0
            assert sum(len(peer.estimate()["keys"]) for _ in range(100)) == 500
            assert not any(map(is_running, shards))
    with Service("--data", tmp_path) as service, kfstream.Client(service.address) as client:
        assert (len(client.hello()["shards"]), counted(client.stats()["outcomes"])) == (2, {"updated": 500})
        assert "shards        2" in command("status", "--connect", service.address).stdout


def test_keys_guard_every_shard(tmp_path):
    for name in ("server", "friend", "stranger"):
        command("keygen", tmp_path / name)

    def connect(address, name):
        return kfstream.Client(
            address, key=tmp_path / f"{name}.key_secret", server_key=tmp_path / "server.key"
        )

    keys = ["--key", tmp_path / "server.key_secret", "--allow", tmp_path / "friend.key"]
    with (
        Service("random_walk", "--memory", "--shards", 2, *keys) as service,
        connect(service.address, "friend") as friend,
    ):
        with friend.subscribe() as estimates:
            assert friend.send("random_walk", fleet(1)) == {"updated": 10}
            assert all(estimates.get(60) for _ in KEYS)
        for address in (service.address, *(place["control"] for place in friend.hello()["shards"])):
            with (
                pytest.raises(kfstream.ServiceError, match="does not allow"),
                connect(address, "stranger") as stranger,
            ):
                stranger.list()


@pytest.mark.slow
def test_a_shard_that_cannot_start_ends_the_service_with_its_reason():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command(
            "serve", "--memory", "--port", 0, "--shards", 2, "--shard-port", taken.getsockname()[1]
        )
    assert (done.returncode, "error: shard 0: cannot listen" in done.stderr) == (1, True), done.stderr
    assert "--shard-port" in done.stderr
