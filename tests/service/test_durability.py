import json
import resource
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from pytest import approx

import kfstream
from kfstream.protocol.estimates import read_estimates
from serving import Peer, Service, command, counted, wait_until, walk

WALK = """states = ["level"]
initial = {t = 0, x = [0], P = 1}
dynamics = {A = [[0]], Q = 1}
sensors.y = {H = [[1]], R = 1}
"""


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "walk.toml").write_text(WALK)
    return path


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


def sent(peer, id, body, **more):
    return peer.ask(op="send", id=id, body=body, **more)


@pytest.mark.parametrize("signal", [9, 15])
def test_a_restart_brings_back_everything(signal, data):
    with Service("--data", data) as first, Peer(first.port, "walk") as peer:
        peer.ask(op="put_model", model=walk("walk"))
        peer.ask(op="create", id="walk/own", initial={"x": [7]})
        peer.publish("walk", {"t": 1, "z": 1})
        peer.estimate()
        for id in ("walk/gone", "walk/held"):
            sent(peer, id, {"t": 1e6, "z": 5, "truth": {"level": 4}})
        peer.ask(op="delete", id="walk/gone")
        sent(peer, "walk", {"t": 3, "z": 3, "n": 1}, session="s", seq=1)
        totals = peer.ask(op="stats")["outcomes"]
        first.stop(signal)
    assert json.loads(command("export", "--data", data).stdout.splitlines()[-1]) == {
        "id": "walk",
        "t": 3,
        "z": 3,
        "n": 1,
    }
    with Service("--data", data) as second, Peer(second.port, "walk") as peer:
        assert peer.ask(op="stats")["outcomes"] == totals
        assert peer.ask(op="list")["ids"] == ["walk", "walk/held", "walk/own"]
        assert sent(peer, "walk", {"t": 3, "z": 3}, session="s", seq=1)["outcomes"] == {"updated": 1}
        assert sent(peer, "walk", {"t": 3, "z": 3, "n": 1})["outcomes"] == {"duplicate": 1}
        sent(peer, "walk", {"t": 2, "z": 2})
        late = peer.estimate()
        assert (late["seq"], late["status"], late["x"], late["P"]) == (
            3,
            "revised",
            [approx(17 / 7)],
            [[approx(13 / 21)]],
        )
        sent(peer, "walk/held", {"t": 1e6, "z": 5})
        assert peer.estimate()["truth"] == {"level": 4}
        peer.ask(op="reset", id="walk/own")
        assert peer.ask(op="get", id="walk/own")["estimate"]["x"] == [7]


def test_published_input_and_predictions_are_stored_unasked_and_keep_their_seq(data):
    with Service("--data", data) as first, Peer(first.port, "walk") as peer:
        peer.ask(op="put_model", model=walk("walk", stream={"timeout": 0.2}))
        peer.publish("walk", {"t": 1, "z": 3})
        assert [peer.estimate()["seq"] for _ in range(3)] == [1, 2, 3]
        wait_until(lambda: peer.ask(op="stats")["journal"]["unstored_bytes"] == 0)
        first.stop(9)
    with Service("--data", data) as second, Peer(second.port, "walk") as peer:
        estimate = peer.estimate()
        assert (estimate["x"], estimate["status"]) == ([2], "predicted")
        assert estimate["seq"] >= 4


def test_it_is_durable_by_default_and_locked_against_a_second_server():
    with Service() as first:
        second = command("serve", "--port", 0, cwd=first.folder)
        assert (second.returncode, "another server is using it" in second.stderr) == (1, True)
        assert "MiB in kfstream-data" in command("status", "--connect", first.address).stdout


def test_an_export_replays_to_the_live_estimates_bit_for_bit(data, tmp_path):
    random = np.random.default_rng(0)
    with (
        Service("cart_pendulum", "textbook", "--data", data, "--limit", "instances=4") as live,
        Peer(live.port, "cart") as peer,
    ):
        peer.ask(op="create", id="cart_pendulum/b", params={"m": 0.3})
        sent(peer, "textbook", {"t": 0, "z": 1})
        for index in range(300):
            id, t = (
                f"cart_pendulum/{random.choice(list('abcd'))}",
                index / 100 - random.choice([0, 0, 0.3, 20, -1e7]),
            )
            reading = {
                "t": t,
                "sensor": "tilt",
                "z": random.choice([random.normal(), np.nan, np.inf], p=[0.8, 0.1, 0.1]),
                "u": {"force": t % 1},
            }
            block = {
                "sensor": "encoder",
                "t_ns": np.array([index * 10**7, -(2**63)]).tobytes(),
                "z": random.normal(size=2).tobytes(),
            }
            body = [reading, [reading | {"z": "bad"}, reading | {"n": 1, "extra": b"\xff"}], block][index % 3]
            peer.publish(id, body) if index % 2 else [
                sent(peer, id, body, session="s", seq=index) for _ in range(2)
            ]
            if index == 150:
                peer.ask(op="reset", id="cart_pendulum/b", initial={"P": 2})
                peer.ask(op="delete", id="cart_pendulum/a")
        peer.publish("cart_pendulum/b", {"t": 3.5})
        peer.publish("cart_pendulum/b", {"t": 3.5, "truth": {"x": 123}})
        heard = {}
        while (message := peer.estimate()).get("truth") != {"x": 123}:
            for estimate in read_estimates(message):
                heard[estimate.id, estimate.t_ns, estimate.x.tobytes(), estimate.P.tobytes()] = True
        last = {id: peer.ask(op="get", id=id)["estimate"] for id in peer.ask(op="list", id="cart")["ids"]}
        wait_until(lambda: peer.ask(op="stats")["journal"]["unstored_bytes"] == 0)
        assert "2 models" in command("export", "--data", data).stderr
        command("export", "--data", data, "--id", "cart_pendulum", "-o", tmp_path / "log.jsonl")
    track = kfstream.replay("cart_pendulum", tmp_path / "log.jsonl", as_arrived=True)
    rows = [
        (id, int(t), x.tobytes(), P.tobytes())
        for id, t, x, P in zip(track.id, track.t_ns, track.x, track.P, strict=True)
    ]
    assert len(rows) > 80
    assert all(row in heard for row in rows)
    assert {row[:2] for row in rows} == {row[:2] for row in heard}
    assert all(track.x[track.id == id][-1].tolist() == estimate["x"] for id, estimate in last.items())


@pytest.mark.parametrize(
    "setting", [("--retain-size", "100k"), pytest.param(("--retain-age", "1s"), marks=pytest.mark.slow)]
)
def test_retention_trims_the_journal_but_not_the_state(setting, model, data):
    with Service(model, "--data", data, *setting) as first, kfstream.Client(first.address) as client:
        for start in range(0, 100_000, 1000):
            client.send_block("walk", (start + np.arange(1000)) * 10**9, np.ones(1000))
        wait_until(
            lambda: client.send("walk/other", t=0) and 0 < client.stats()["journal"]["bytes"] < 200_000
        )
        first.stop(9)
    assert "retention has dropped" in command("export", "--data", data).stderr
    with Service("--data", data) as second, kfstream.Client(second.address) as client:
        assert client.get("walk").seq == 100_000


def test_a_failing_disk_gives_errors_not_acks_and_service_resumes(model, data):
    with Service(model, "--data", data) as first, Peer(first.port, "walk") as peer:
        sent(peer, "walk", {"t": 1, "z": 1})
        usual = resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE, (4000, usual[1]))
        for _ in range(2):
            assert sent(peer, "walk", {"t": 2, "z": 99}, session="s", seq=1)["error"]["code"] == "storage"
        peer.publish("walk", {"t": 3, "z": 3})
        assert [peer.estimate()["t"] for _ in range(2)] == [1, 3]
        status = command("status", "--connect", first.address)
        assert (status.returncode, "FAILING" in status.stdout) == (1, True)
        resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE, usual)
        wait_until(lambda: sent(peer, "walk", {"t": 2, "z": 2}, session="s", seq=1)["ok"])
        assert "works again" in first.log
        first.stop(9)
    with Service("--data", data) as second, kfstream.Client(second.address) as client:
        assert (client.get("walk").seq, client.get("walk").x[0]) == (3, approx(17 / 7))


@pytest.mark.slow
def test_a_long_failure_leaves_a_gap_in_the_journal_but_none_in_the_state(model, data):
    with Service(model, "--data", data) as first, Peer(first.port, "nothing") as peer:
        usual = resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE, (4000, usual[1]))
        assert not sent(peer, "walk", {"t": 0})["ok"]
        for t in range(12):
            peer.publish("walk", {"t": t, "z": 1, "padding": bytes(15 << 20)})
        wait_until(lambda: peer.ask(op="stats")["outcomes"]["updated"] == 12 and "gap" in first.log)
        resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE, usual)
        wait_until(lambda: sent(peer, "walk", {"t": 12, "z": 1})["ok"])
        first.stop(9)
    with Service("--data", data) as second, kfstream.Client(second.address) as client:
        assert counted(client.stats("walk")["outcomes"]) == {"updated": 13}
    assert "has a gap" in command("export", "--data", data).stderr


@pytest.fixture(scope="module")
def sound_store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    with Service("random_walk", "--data", folder) as service, kfstream.Client(service.address) as client:
        client.send("random_walk/a", t=1, z=1234.5)
    return folder


def run_sql(statement):
    def damage(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return damage


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(b"not a database " * 999), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-5000]), "damaged"),
        (
            lambda path: path.write_bytes(path.read_bytes().replace(np.float64(1234.5).tobytes(), bytes(8))),
            "checksum",
        ),
        (run_sql("DELETE FROM snapshot WHERE kind = 'instance'"), "snapshot is missing"),
        (run_sql("DELETE FROM snapshot"), "does not follow on"),
        (run_sql("PRAGMA user_version = 99"), "from a later kfstream"),
    ],
)
def test_a_store_that_cannot_be_trusted_is_reported_and_left_alone(damage, cause, sound_store, data):
    shutil.copytree(sound_store, data)
    damage(data / "store.sqlite")
    before = {path.name: path.read_bytes() for path in data.iterdir()}
    done = command("serve", "--port", 0, "--data", data)
    assert (done.returncode, cause in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert {path.name: path.read_bytes() for path in data.iterdir()} == before


def test_a_changed_model_file_keeps_the_state_or_explains_the_choice(model, data):
    with Service(model, "--data", data) as first, kfstream.Client(first.address) as client:
        client.send("walk", t=1, z=3)
    model.write_text(WALK.replace("Q = 1", "Q = 10"))
    with Service(model, "--data", data) as second, kfstream.Client(second.address) as client:
        assert "1 filter(s) keep their state" in second.log
        forecast = client.forecast("walk", 2)
        assert (forecast.x[0], forecast.P[0, 0]) == approx((2, 10 + 2 / 3))
    model.write_text(WALK.replace("level", "depth"))
    refusal = command("serve", model, "--port", 0, "--data", data).stderr
    assert "were level and are now depth" in refusal
    assert "--replace" in refusal
    assert json.loads(command("export", "--data", data).stdout) == {"id": "walk", "t": 1, "z": 3}
    with Service(model, "--data", data, "--replace") as third, kfstream.Client(third.address) as client:
        assert client.list() == []


def test_what_a_limit_refused_stays_refused_under_a_higher_one_and_a_lower_one_loses_nothing(model, data):
    with (
        Service(model, "cart_pendulum", "--data", data, "--limit", "instances=1") as first,
        kfstream.Client(first.address) as client,
    ):
        assert [client.send(f"walk/{key}", t=1, z=1) for key in "ab"] == [{"updated": 1}, {"invalid": 1}]
        client.send("walk/a", t=2)
        first.stop(9)
    with Service("--data", data, "--limit", "states=1") as second, kfstream.Client(second.address) as client:
        assert (client.list(), sorted(client.models())) == (["walk/a"], ["cart_pendulum", "walk"])
        assert client.send("walk/b", t=1, z=1) == {"updated": 1}


def test_idle_filters_expire_for_good(model, data):
    with Service(model, "--data", data, "--expire", "0.5s") as first, Peer(first.port, "walk") as peer:
        sent(peer, "walk/idle", {"t": 1})
        wait_until(
            lambda: sent(peer, "walk/busy", {"t": 1, "z": 0}) and peer.ask(op="list")["ids"] == ["walk/busy"]
        )
        assert peer.event()["kind"] == "expired"
        sent(peer, "walk/busy", {"t": 1, "z": 0})
        first.stop(9)
    with Service("--data", data) as second, kfstream.Client(second.address) as client:
        assert client.list() == ["walk/busy"]
