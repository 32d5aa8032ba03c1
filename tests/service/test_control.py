"""The control socket, driven with pyzmq and msgpack alone."""

import msgpack
import pytest
import zmq
from pytest import approx

import kfstream
from serving import counted, walk


def state(peer, id):
    estimate = peer.ask(op="get", id=id)["estimate"]
    return estimate["x"][0], estimate["P"][0][0]


def test_hello_names_the_three_endpoints(service, peer):
    hello = peer.ask(op="hello")
    assert (hello["ok"], hello["protocol"], hello["version"]) == (True, 1, kfstream.__version__)
    ports = {"control": service.port, "measurements": service.port + 1, "estimates": service.port + 2}
    assert hello["shards"] == [{name: f"tcp://127.0.0.1:{port}" for name, port in ports.items()}]


def test_an_instance_has_its_own_params_and_start(peer, name):
    peer.ask(op="put_model", model=walk(name, params={"r": 1}, sensors={"y": {"H": [[1]], "R": "r"}}))
    assert peer.ask(op="create", id=f"{name}/a", params={"r": 3}, initial={"x": [4], "P": 2})["ok"]
    for key in "ab":
        peer.ask(op="send", id=f"{name}/{key}", body={"t": 1, "z": 0})
    assert state(peer, f"{name}/a") == approx((2, 1.5))
    assert state(peer, f"{name}/b") == approx((0, 2 / 3))
    assert peer.ask(op="reset", id=f"{name}/a")["ok"]
    assert state(peer, f"{name}/a") == (4, 2)
    assert peer.ask(op="delete", id=f"{name}/a")["ok"]
    assert peer.ask(op="list", id=name)["ids"] == [f"{name}/b"]


def test_a_forecast_leaves_the_filter_alone(peer, name):
    peer.ask(op="send", id=name, body={"t": 1, "z": 1})
    before = peer.ask(op="get", id=name)
    assert peer.ask(op="forecast", id=name, t=3)["estimate"]["P"] == [[approx(8 / 3)]]
    assert "already at t = 1" in peer.ask(op="forecast", id=name, t=0.5)["error"]["message"]
    assert peer.ask(op="get", id=name) == before


def test_a_repeated_session_and_seq_applies_once(peer, name):
    request = {"op": "send", "id": name, "body": {"t": 1, "z": 1}, "session": name}
    replies = [peer.ask(**request, seq=seq) for seq in (2, 2, 1, 2)]
    assert replies == [{"ok": True, "outcomes": {"updated": 1}}] * 4
    assert state(peer, name) == approx((4 / 5, 2 / 5))


def test_a_held_measurement_ends_as_invalid_on_reset(peer, name):
    peer.ask(op="send", id=name, body={"t": 10**9, "z": 1})
    assert counted(peer.ask(op="stats", id=name)["outcomes"]) == {"held": 1}
    peer.ask(op="reset", id=name)
    assert counted(peer.ask(op="stats", id=name)["outcomes"]) == {"invalid": 1}


def test_a_changed_model_keeps_the_state_unless_the_states_change(peer, name):
    peer.ask(op="send", id=name, body={"t": 1, "z": 1})
    assert peer.ask(op="put_model", model=walk(name, dynamics={"A": [[0]], "Q": 10}))["ok"]
    peer.ask(op="send", id=name, body={"t": 2})
    assert state(peer, name) == approx((2 / 3, 10 + 2 / 3))
    assert peer.ask(op="get", id=name)["estimate"]["seq"] == 2

    refusal = peer.ask(op="put_model", model=walk(name, states=["depth"]))["error"]
    assert refusal["code"] == "model_changed"
    assert peer.ask(op="models")["models"][name]["states"] == ["level"]
    assert peer.ask(op="put_model", model=walk(name, states=["depth"]), replace=True)["ok"]
    assert peer.ask(op="list", id=name)["ids"] == []


def test_a_dealers_requests_wait_for_its_model_to_compile(service, peer, name):
    dealer = peer.context.socket(zmq.DEALER)
    dealer.rcvtimeo = 20_000
    dealer.connect(service.address)
    dealer.send(msgpack.packb({"op": "put_model", "model": walk(f"{name}x")}))
    dealer.send(msgpack.packb({"op": "send", "id": f"{name}x", "body": {"t": 1, "z": 1}}))
    assert [msgpack.unpackb(dealer.recv()) for _ in range(2)] == [
        {"ok": True, "name": f"{name}x"},
        {"ok": True, "outcomes": {"updated": 1}},
    ]


@pytest.mark.parametrize(
    ("request_", "code", "cause"),
    [
        ({}, "bad_request", "with an op"),
        ({"op": "stat"}, "unknown_op", "did you mean 'stats'"),
        ({"op": "get"}, "bad_request", "id: is missing"),
        ({"op": "get", "id": "nobody"}, "unknown_model", "'nobody'"),
        ({"op": "get", "id": "NAME/none"}, "unknown_id", "no instance"),
        ({"op": "send", "id": "nobody", "body": {"t": 1}}, "unknown_model", "'nobody'"),
        ({"op": "send", "id": "NAME", "body": {"t": 1}, "seq": 1}, "bad_request", "go together"),
        ({"op": "create", "id": "NAME/"}, "bad_id", "MODEL/KEY"),
        ({"op": "create", "id": "NAME", "params": {"k": 1}}, "bad_model", "params: unknown name 'k'"),
        ({"op": "create", "id": "NAME", "initial": {"x": [1, 2]}}, "bad_model", "initial.x: has 2"),
        ({"op": "create", "id": "NAME", "initial": {"P": -1}}, "bad_model", "initial.P"),
        ({"op": "put_model", "model": {"states": ["a"]}}, "bad_model", "name: is missing"),
        ({"op": "put_model", "model": walk("bad", state=[])}, "bad_model", "did you mean 'states'"),
    ],
)
def test_a_refusal_has_a_code_and_names_the_cause(peer, name, request_, code, cause):
    reply = peer.ask(
        **{key: value.replace("NAME", name) if key == "id" else value for key, value in request_.items()}
    )
    assert (reply["ok"], reply["error"]["code"]) == (False, code)
    assert cause in reply["error"]["message"]
    assert peer.ask(op="list", id=name)["ids"] == []


def test_a_mistyped_field_of_a_request_is_named(peer, name):
    assert peer.ask(op="create", id=name, param={"r": 1}) == {"ok": True, "ignored": ["param"]}
