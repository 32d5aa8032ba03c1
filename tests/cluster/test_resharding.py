"""Changing the number of shards on stored data."""

import json
import shutil
from contextlib import closing

import numpy as np
import pytest

import kfstream
from kfstream.protocol.sharding import shard_of
from kfstream.store.interface import ShardLayout
from kfstream.store.opening import open_data
from serving import Peer, Service, command, counted, walk
from workload import checked_load

KEYS = list("0123456789")
BLOCK = {"t_ns": np.full(10, 10**9).tobytes(), "z": np.ones(10).tobytes(), "keys": KEYS}


def layouts_in(location):
    with closing(open_data(str(location), serving=False)) as data:
        return list(data.layouts())


@pytest.mark.slow
def test_a_client_under_load_carries_on_through_kills_and_changes_of_number(location):
    service = Service("cart_pendulum", "--data", location)
    try:
        # A row that was stored just before a change, but not answered, is left out of the outcomes.
        with checked_load(service.address, all_counted=False) as load:
            for shards in (3, 2, 1, 2):
                load.wait_for_more()
                service.stop(9)
                service = Service("--data", location, "--shards", shards, port=service.port)
    finally:
        service.stop()
    assert [layout.shards for layout in layouts_in(location)] == [1, 3, 2, 1, 2]


@pytest.mark.slow
def test_a_block_that_only_one_shard_stored_is_completed_after_two_changes(tmp_path):
    request = {"op": "send", "id": "w", "session": "s", "seq": 5}
    own = [key for key in KEYS if shard_of(f"w/{key}".encode(), 2) == 0]
    with Service("--data", tmp_path, "--shards", 2) as service, Peer(service.port, "w") as peer:
        peer.ask(op="put_model", model=walk("w"))
        part = {"t_ns": BLOCK["t_ns"][: 8 * len(own)], "z": BLOCK["z"][: 8 * len(own)], "keys": own}
        assert peer.ask(**request, body=part)["outcomes"] == {"updated": len(own)}
        assert peer.ask(op="create", id="w/made", session="s", seq=6) == {"ok": True}
    with Service("--data", tmp_path, "--shards", 1):
        pass
    with Service("--data", tmp_path, "--shards", 3) as service, Peer(service.port, "w") as peer:
        for _ in range(2):
            assert peer.ask(**request, body=BLOCK)["outcomes"] == {"updated": 10 - len(own)}
        assert peer.ask(op="create", id="w/made", session="s", seq=6) == {"ok": True}
        assert [counted(peer.ask(op="stats", id=f"w/{key}")["outcomes"]) for key in KEYS] == [
            {"updated": 1}
        ] * 10
        assert counted(peer.ask(op="stats")["outcomes"]) == {"updated": 10}


@pytest.mark.slow
def test_late_data_and_the_export_reach_back_across_changes(location):
    sent = [{"id": f"w/{key}", "t": t, "z": t + int(key)} for t in (1, 4, 3, 2) for key in KEYS]
    stores = []
    for turn, shards in enumerate((1, 3, 2, 2)):
        with (
            Service("--data", location, "--shards", shards) as service,
            kfstream.Client(service.address) as client,
        ):
            client.put_model(walk("w"))
            for line in sent[10 * turn : 10 * turn + 10]:
                assert client.send(**line) == {"revised" if turn > 1 else "updated": 1}
            last = client.get("w/7")
            stores.append(client.hello()["store"])
    assert stores[0]
    assert stores == stores[:1] * 4
    in_order = kfstream.replay(walk("w"), {"t": [1, 2, 3, 4], "y": [8, 9, 10, 11]})
    assert (last.seq, last.x, last.P) == (4, in_order.x[-1], in_order.P[-1])
    done = command("export", "--data", location)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert sorted(lines, key=lambda line: line["id"]) == sorted(sent, key=lambda line: line["id"])
    assert done.stderr == "40 line(s)\n"

    with (
        Service("--data", location, "--retain-age", "1s") as service,
        kfstream.Client(service.address) as client,
    ):
        assert (layouts_in(location), client.get("w/7").x) == ([ShardLayout(2, 2)], last.x)
    assert "carried over" in command("export", "--data", location).stderr


def test_filters_and_the_identity_outlast_a_change_of_number(tmp_path):
    seen = []
    for shards in (1, 2, 1):
        with (
            Service("random_walk", "--data", tmp_path, "--shards", shards) as service,
            kfstream.Client(service.address) as client,
        ):
            assert client.send("random_walk", BLOCK) == {"updated": 10}
            seen.append((client.hello()["store"], {client.get(id).seq for id in client.list()}))
    assert seen[0][0]
    assert seen == [(seen[0][0], {seq}) for seq in (1, 2, 3)]


def test_a_folder_is_copied_into_a_database_once(tmp_path, postgres):
    url = postgres.new_url()
    with Service("random_walk", "--data", tmp_path) as service, kfstream.Client(service.address) as client:
        client.send("random_walk", BLOCK)
        before, store = client.get("random_walk/3"), client.hello()["store"]
        service.stop(9)
    assert "holds no store" in command("serve", "--data", url, "--copy-from", tmp_path / "typo").stderr
    with (
        Service("--data", url, "--copy-from", tmp_path, "--shards", 2) as service,
        kfstream.Client(service.address) as client,
    ):
        assert (len(client.list()), client.get("random_walk/3").x) == (10, before.x)
        assert client.hello()["store"] == store
    assert "holds a store already" in command("serve", "--data", url, "--copy-from", tmp_path).stderr


@pytest.mark.parametrize("shards", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_a_missing_shard_is_damage_and_not_a_fresh_start(shards, tmp_path):
    with Service("random_walk", "--data", tmp_path, "--shards", 2):
        pass
    shutil.rmtree(tmp_path / "layout-1-of-2-shards" / "shard-1")
    done = command("serve", "--port", 0, "--data", tmp_path, "--shards", shards)
    assert (done.returncode, "store.sqlite is missing" in done.stderr) == (1, True), done.stderr
    assert layouts_in(tmp_path) == [ShardLayout(1, 2)]


@pytest.mark.parametrize("shards", [2, 3])
@pytest.mark.slow
def test_a_change_of_model_that_reached_only_the_first_shard_is_finished_at_the_start(shards, tmp_path):
    changed = walk("w", dynamics={"A": [[0]], "Q": 7})
    with Service("--data", tmp_path, "--shards", 2) as service, kfstream.Client(service.address) as client:
        client.put_model(walk("w"))
        client.send("w", BLOCK)
        with kfstream.Client(client.hello()["shards"][0]["control"]) as first:
            first.put_model(changed)
    with (
        Service("--data", tmp_path, "--shards", shards) as service,
        kfstream.Client(service.address) as client,
    ):
        assert [client.forecast(f"w/{key}", t=2).P.item() for key in KEYS] == pytest.approx([2 / 3 + 7] * 10)
