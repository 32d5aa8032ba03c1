"""Sessions, counts and stamps at their edges. The service is this file's own, so its totals are exact."""

import numpy as np
import pytest

import kfstream
from serving import Service, counted, walk

ROWS = 10
REPLIES_KEPT = 2048  # of one session, as docs/protocol.md promises


@pytest.fixture(scope="module")
def service():
    with Service("--memory", "--limit", f"rows={ROWS}") as running:
        yield running


@pytest.fixture
def client(service, name):
    with kfstream.Client(service.address) as connected:
        connected.put_model(walk(name))
        yield connected


def test_a_request_whose_reply_is_forgotten_still_applies_once(peer, name):
    def send(seq):
        return peer.ask(op="send", id=name, body={"t": seq, "z": 0}, session=name, seq=seq)["outcomes"]

    last = REPLIES_KEPT + 2
    for seq in range(1, last + 1):
        send(seq)
    assert [send(seq) for seq in (1, 2, 3)] == [{}, {}, {"updated": 1}]
    assert counted(peer.ask(op="stats", id=name)["outcomes"]) == {"updated": last}


def test_a_refused_request_is_not_carried_out_behind_a_later_one(peer, name):
    delete = {"op": "delete", "id": f"{name}/a", "session": name, "seq": 1}
    send = {"op": "send", "id": f"{name}/a", "body": {"t": 0, "z": 0}, "session": name, "seq": 2}
    for _ in range(2):
        assert peer.ask(**delete)["error"]["code"] == "unknown_id"
        assert peer.ask(**send)["outcomes"] == {"updated": 1}
    assert peer.ask(op="list", id=f"{name}/")["ids"] == [f"{name}/a"]


def test_a_late_row_of_a_block_has_its_own_stamp_beside_the_filters_time(peer, name):
    peer.publish(name, {"t_ns": np.array([30, 10, 40, 20]).tobytes(), "z": np.zeros(4).tobytes()})
    block = peer.estimate()
    assert np.frombuffer(block["reading_t_ns"], "<i8").tolist() == [30, 10, 40, 20]
    assert np.frombuffer(block["t_ns"], "<i8").tolist() == [30, 30, 40, 40]


def test_a_body_may_have_as_many_rows_as_the_limit_and_no_more(client, name):
    assert client.send(name, [{"t": t, "z": 0} for t in range(ROWS)]) == {"updated": ROWS}
    assert client.send_block(f"{name}/block", range(ROWS), np.zeros(ROWS)) == {"updated": ROWS}
    with pytest.raises(kfstream.ServiceError, match=f"has {ROWS + 1} rows"):
        client.send(name, [{"t": ROWS, "z": 0}] * (ROWS + 1))


def test_the_totals_outlast_a_change_of_model(client, name):
    assert client.send(name, [{"t": 2, "z": 0}, {"t": 1, "z": 0}]) == {"updated": 1, "revised": 1}
    before = client.stats()
    client.put_model(walk(name, dynamics={"A": [[0]], "Q": 2}))
    after = client.stats()
    assert (after["outcomes"], after["health"]) == (before["outcomes"], before["health"])


def test_a_deleted_filter_leaves_the_counts_by_health_and_its_held_reading_ends_as_invalid(client, name):
    before = client.stats()
    assert client.send(name, [{"t": 1, "z": 0}, {"t": 1e6, "z": 0}]) == {"updated": 1, "held": 1}
    assert sum(client.stats()["health"].values()) == before["instances"] + 1
    client.delete(name)
    after = client.stats()
    assert after["health"] == before["health"]
    added = {outcome: count - before["outcomes"][outcome] for outcome, count in after["outcomes"].items()}
    assert counted(added) == {"updated": 1, "invalid": 1}


def test_a_deleted_member_of_a_fleet_starts_afresh_with_the_next_block(client, name):
    def send(t_ns):
        assert client.send_block(name, [t_ns, t_ns], [1, 1], keys=["a", "b"]) == {"updated": 2}

    send(1)
    send(2)
    client.delete(f"{name}/a")
    send(3)
    assert [client.get(f"{name}/{key}").seq for key in "ab"] == [1, 3]
