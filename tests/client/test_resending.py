"""What a client sends, in which order and to whom, when connections break and shards move or refuse."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue

import msgpack
import pytest
import zmq

from free_ports import free_port
from kfstream import Client, ServiceError

UPDATED = {"ok": True, "outcomes": {"updated": 1}}
REFUSED = {"ok": False, "error": {"code": "storage", "message": "the disk is full"}}
HELLO = {"ok": True, "protocol": 1, "run": "r", "store": "s", "shards": [], "message_bytes": 10_000}


class Received(SimpleQueue):
    def next(self):
        return self.get(timeout=30)

    def sends(self, count):
        found = []
        while len(found) < count:
            if (request := self.next())["op"] == "send":
                found.append(request)
        return found


@contextmanager
def stand_in(port, reply=None, **hello):
    """A control socket that answers `hello`, and gives any other request `reply`, if there is one."""
    received, stop = Received(), threading.Event()

    def serve():
        while not stop.is_set():
            if socket.poll(10):
                *envelope, packed = socket.recv_multipart()
                received.put(request := msgpack.unpackb(packed))
                if answer := HELLO | hello if request["op"] == "hello" else reply:
                    socket.send_multipart([*envelope, msgpack.packb(answer)])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket, ThreadPoolExecutor(1) as pool:
        socket.linger = socket.sndhwm = 0
        socket.bind(f"tcp://127.0.0.1:{port}")
        serving = pool.submit(serve)
        try:
            yield received
        finally:
            stop.set()
            serving.result()


def front(port, *shard_ports):
    addresses = [f"tcp://127.0.0.1:{each}" for each in shard_ports]
    shards = [{"control": address, "estimates": address, "run": HELLO["run"]} for address in addresses]
    return stand_in(port, shards=shards, forwarder={})


@pytest.fixture
def ports():
    first = free_port()
    return first, first + 1, first + 2


@pytest.fixture
def sender(ports):
    with Client(f"127.0.0.1:{ports[0]}", timeout=30) as client:
        yield client


def times(sends):
    return [send["body"]["t"] for send in sends]


@pytest.mark.parametrize("count", [5, 1200], ids=["all in flight", "some still waiting"])
def test_after_a_reconnect_requests_go_again_unchanged_and_in_order(count, sender, ports):
    for t in range(count):
        sender.enqueue("walk", t=t)
    with stand_in(ports[0]) as received:
        unanswered = received.sends(5)
    with stand_in(ports[0], UPDATED) as received:
        assert sender.flush() == {"updated": count}
        again = received.sends(count)
    assert times(again) == list(range(count))
    assert again[:5] == unanswered


def test_after_a_change_in_the_number_of_shards_requests_go_again_unchanged_and_in_order(sender, ports):
    for t in range(5):
        sender.enqueue("walk", t=t)
    with stand_in(ports[0]) as received:
        unanswered = received.sends(5)
    with stand_in(ports[1], UPDATED) as received, front(*ports[:2]):
        assert sender.flush() == {"updated": 5}
        assert received.sends(5) == unanswered


def test_another_process_on_a_shards_port_gets_no_request(sender, ports):
    with front(*ports[:2]):
        sender.enqueue("walk", t=1)
        with stand_in(ports[1], run="another") as received:
            asked = [received.next()["op"] for _ in range(2)]
        with stand_in(ports[1], UPDATED):
            assert sender.flush() == {"updated": 1}
    assert asked == ["hello", "hello"]


def test_a_block_that_one_shard_refuses_is_an_error_that_says_what_was_taken(sender, ports):
    keys = list("abcdefgh")
    with (
        front(*ports),
        stand_in(ports[1], UPDATED),
        stand_in(ports[2], REFUSED),
        pytest.raises(ServiceError, match=r"1 of 2 shards took their rows.*the disk is full") as refusal,
    ):
        sender.send_block("walk", [1] * len(keys), [0] * len(keys), keys=keys)
    assert refusal.value.code == "storage"


def test_a_flush_counts_only_what_was_enqueued_since_the_last(sender, ports):
    with stand_in(ports[0], UPDATED):
        for count in (3, 2, 0):
            for t in range(count):
                sender.enqueue("walk", t=t)
            assert sender.flush().total() == count
