"""The measurement and estimate sockets, driven with pyzmq and msgpack alone."""

import msgpack
import numpy as np
import pytest
from pytest import approx

from serving import counted, wait_until, walk


def block(t, z, **fields):
    return {
        "t_ns": (np.array(t) * 10**9).astype("<i8").tobytes(),
        "z": np.array(z, "<f8").tobytes(),
        **fields,
    }


def test_an_estimate_has_the_documented_topic_and_fields(peer, name):
    peer.publish(f"{name}/7", {"t": 1, "z": [1], "truth": {"level": 0.5}})
    topic, estimate = peer.receive()
    assert topic == f"{name}/7\0".encode()
    assert estimate == {
        "id": f"{name}/7",
        "seq": 1,
        "t": 1.0,
        "t_ns": 10**9,
        "x": [approx(2 / 3)],
        "P": [[approx(2 / 3)]],
        "status": "updated",
        "sensor": "y",
        "nis": approx(1 / 3),
        "health": "ok",
        "reading_t_ns": 10**9,
        "z": [1.0],
        "truth": {"level": 0.5},
    }


def test_a_list_gives_an_estimate_for_each_and_a_bad_member_spoils_only_itself(peer, name):
    peer.publish(
        name, [{"t": 1, "z": 1}, {"t": 3, "z": {"y": 3}}, {"t": 2, "z": [1, 2]}, {"t": 2, "z": 2}, {"t": 4}]
    )
    assert "measurement 2: z: has 2 value(s)" in peer.event()["message"]
    estimates = [peer.estimate() for _ in range(4)]
    assert [(e["seq"], e["status"]) for e in estimates] == list(
        enumerate(["updated", "updated", "revised", "predicted"], 1)
    )
    assert (estimates[2]["t"], estimates[2]["x"], estimates[2]["P"]) == (
        3,
        [approx(17 / 7)],
        [[approx(13 / 21)]],
    )


def test_a_block_is_answered_by_a_block(peer, name):
    peer.publish(name, block([1, 3, 5], [1, np.nan, 5]))
    topic, answer = peer.receive()
    assert topic == f"{name}\0".encode()
    assert np.frombuffer(answer["t_ns"], "<i8").tolist() == [10**9, 3 * 10**9, 5 * 10**9]
    assert np.frombuffer(answer["x"]) == approx([2 / 3, 2 / 3, 72 / 17])
    assert np.frombuffer(answer["P"]) == approx([2 / 3, 8 / 3, 14 / 17])
    assert answer["status"] == ["updated", "predicted", "updated"]


def test_a_fleet_block_keeps_its_keys_apart_and_leaves_out_refused_rows(peer, name):
    body = block([10, 1, 1, 1, 1], [0, 1, 3, 3, 9], keys=["c", "a", "c", "a", ""])
    assert peer.ask(op="send", id=name, body=body)["outcomes"] == {"updated": 3, "too_old": 1, "invalid": 1}
    answer = peer.estimate()
    assert answer["keys"] == ["c", "a", "a"]
    assert np.frombuffer(answer["x"]) == approx([0, 2 / 3, 8 / 5])
    assert peer.ask(op="list", id=name)["ids"] == [f"{name}/a", f"{name}/c"]


def test_a_jump_is_confirmed_within_a_block_or_across_messages(peer, name):
    assert peer.ask(op="send", id=name, body=block([10**6, 10**6 + 1], [1, 1]))["outcomes"] == {"updated": 2}
    assert peer.estimate()["status"] == ["updated", "updated"]
    assert peer.ask(op="send", id=name, body={"t": 10**7, "z": 4})["outcomes"] == {"held": 1}
    assert peer.ask(op="send", id=name, body=block([10**7 + 1], [4]))["outcomes"] == {"updated": 1}
    assert peer.estimate()["z"] == [4]
    assert np.frombuffer(peer.estimate()["seq"], "<i8").tolist() == [4]
    assert counted(peer.ask(op="stats", id=name)["outcomes"]) == {"updated": 4}


def test_a_block_row_with_an_impossible_stamp_is_refused_alone(peer, name):
    body = {"t_ns": np.array([10**9, -(2**63), 2**63 - 1]).tobytes(), "z": np.ones(3).tobytes()}
    assert peer.ask(op="send", id=name, body=body)["outcomes"] == {"updated": 1, "invalid": 2}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"\xc1", "not valid msgpack"),
        (b"", "not valid msgpack"),
        (b'{"t": 1, "z": 1}', "looks like JSON"),
        (b"\xdd\x00\x01\x00\x00" * 20_000, "nested too deeply"),
        (msgpack.packb([None] * 100_001), "limit of 100000 rows"),
        (msgpack.packb(7), "should be a map"),
        (msgpack.packb({"z": 1}), "no time"),
        (msgpack.packb({"t": True, "z": 1}), "t: should be a number"),
        (msgpack.packb({"t": float("nan"), "z": 1}), "t: should be a number"),
        (msgpack.packb({"t": 1.7e12, "z": 1}), "t_ns takes nanoseconds"),
        (msgpack.packb({"t_ns": 2**64 - 1, "z": 1}), "t_ns:"),
        (msgpack.packb({"t": 2, "t_ns": 2, "z": 1}), "different times"),
        (msgpack.packb({"t": 2, "z": "1"}), "z: should be a number"),
        (msgpack.packb({"t": 2, "z": float("inf")}), "not finite"),
        (msgpack.packb({"t": 2, "z": {"yy": 1}}), "did you mean 'y'"),
        (msgpack.packb({"t": 2, "z": 1, "sensor": "lidar"}), "unknown name 'lidar'"),
        (msgpack.packb({"t": 2, "z": 1, "R": -1}), "R: has a negative variance"),
        (msgpack.packb({"t": 2, "z": 1, "u": {"push": 1}}), "u: unknown name 'push'"),
        (msgpack.packb(block([2], [1, 1])), "z has 2 numbers"),
        (msgpack.packb(block([2], [1], keys=["a", "b"])), "2 keys"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_counted_and_reported_and_changes_nothing(peer, name, body, cause):
    peer.publish(name, {"t": 1, "z": 1})
    peer.sensor.send_multipart([name.encode(), body])
    event = peer.event()
    assert (event["id"], event["kind"]) == (name, "invalid")
    assert cause in event["message"]
    peer.publish(name, {"t": 5, "z": 5})
    while (estimate := peer.estimate())["seq"] < 2:
        pass
    assert estimate["x"] == [approx(72 / 17)]
    assert counted(peer.ask(op="stats", id=name)["outcomes"]) == {"updated": 2, "invalid": 1}


def test_bad_frames_and_ids_are_counted_and_create_nothing(peer, name):
    before = peer.ask(op="stats")
    good = msgpack.packb({"t": 1, "z": 1})
    ids = [
        b"\xff",
        b"",
        b"!" + name.encode(),
        name.encode() + b"/",
        name.encode() + b"/a\0",
        b"nobody",
        b"x" * 999,
    ]
    messages = [[good], [name.encode(), good, good], [name.encode(), b"\x80"], *([id, good] for id in ids)]
    for frames in messages:
        peer.sensor.send_multipart(frames)
    wait_until(
        lambda: peer.ask(op="stats")["outcomes"]["invalid"] == before["outcomes"]["invalid"] + len(messages)
    )
    assert peer.ask(op="stats")["instances"] == before["instances"]


def test_an_unknown_field_is_reported_once(peer, name):
    for t in (1, 2, 3):
        peer.publish(name, {"t": t, "Z": 1})
    messages = [peer.receive()[1] for _ in range(4)]
    assert [m["message"] for m in messages if "kind" in m] == [
        "unknown field 'Z' is ignored; did you mean 'z'?"
    ]
    assert [m["status"] for m in messages if "status" in m] == ["predicted"] * 3


def test_a_flood_of_refusals_gives_few_events_that_add_up(peer, name):
    peer.publish(name, [{"t": 100, "z": 1}] + [{"t": 1, "z": 1}] * 500)
    counts = []
    while sum(counts) < 500:
        if (event := peer.event())["kind"] == "too_old":
            counts.append(event["count"])
    assert sum(counts) == 500
    assert len(counts) == 11


@pytest.mark.parametrize("rate", [0, "sin(level) - sin(level)"])
def test_silence_gives_predictions_that_leave_the_state_alone(peer, name, rate):
    model = walk(name, stream={"timeout": 0.05}, dynamics={"rate": [rate], "Q": 1})
    assert peer.ask(op="put_model", model=model)["ok"]
    peer.publish(name, {"t": 1, "z": 1})
    first, *coasting = (peer.estimate() for _ in range(4))
    assert [(e["seq"], e["status"]) for e in coasting] == [
        (2, "predicted"),
        (3, "predicted"),
        (4, "predicted"),
    ]
    for number, estimate in enumerate(coasting, 1):
        assert estimate["t"] >= 1 + 0.05 * number
        assert estimate["P"] == [[approx(2 / 3 + estimate["t"] - 1)]]
    assert peer.ask(op="get", id=name)["estimate"]["P"] == first["P"]
    assert peer.ask(op="send", id=name, body={"t": 1, "z": 3})["outcomes"] == {"updated": 1}
    assert peer.ask(op="get", id=name)["estimate"]["x"] == [approx(8 / 5)]
    assert peer.ask(op="delete", id=name)["ok"]
