"""A client notices when its address leads to another store."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import msgpack
import pytest
import zmq

from free_ports import free_port
from kfstream import AsyncClient, Client, ServiceError
from serving import Service, wait_until

UNSAID = object()  # as by a release from before the field


@contextmanager
def stand_in(port, store, answers=True):
    """A control socket that says `hello` with this store. Yields the other requests that it gets."""
    hello = {"protocol": 1, "run": "r", "shards": [], "message_bytes": 1000}
    hello |= {} if store is UNSAID else {"store": store}
    received, stop = [], threading.Event()

    def serve():
        while not stop.is_set():
            if socket.poll(10):
                *envelope, packed = socket.recv_multipart()
                if (request := msgpack.unpackb(packed))["op"] != "hello":
                    received.append(request["id"])
                if answers or request["op"] == "hello":
                    reply = hello | {"ok": True, "outcomes": {"updated": 1}}
                    socket.send_multipart([*envelope, msgpack.packb(reply)])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket, ThreadPoolExecutor(1) as pool:
        socket.linger = 0
        socket.bind(f"tcp://127.0.0.1:{port}")
        pool.submit(serve)
        try:
            yield received
        finally:
            stop.set()


@pytest.mark.parametrize(
    ("stores", "is_resent"),
    [
        (("a", "a"), True),
        ((None, None), True),
        ((UNSAID, UNSAID), True),
        ((UNSAID, "a"), True),
        (("a", UNSAID), True),
        (("a", "b"), False),
        (("a", None), False),
        ((None, "a"), False),
        (("a", UNSAID, "b"), False),
    ],
)
def test_unanswered_requests_go_again_only_to_the_same_store(stores, is_resent):
    with Client(f"127.0.0.1:{(port := free_port())}", timeout=60) as client:
        for id in "xyz":
            client.enqueue(id, t=1)
        for store in stores[:-1]:
            with stand_in(port, store, answers=False) as received:
                wait_until(lambda: len(received) == 3)
        with stand_in(port, stores[-1]) as received:
            if is_resent:
                assert client.flush() == {"updated": 3}
            else:
                with pytest.raises(ServiceError, match="another store") as refusal:
                    client.flush()
                assert refusal.value.code == "store_changed"
            assert client.send("later", t=2) == {"updated": 1}
            assert received == [*"xyz" * is_resent, "later"]


async def test_an_idle_client_is_told_by_its_next_call():
    async with AsyncClient(f"127.0.0.1:{(port := free_port())}", timeout=60) as client:
        with stand_in(port, "a"):
            await client.send("first", t=1)
        with stand_in(port, "b") as received:
            with pytest.raises(ServiceError, match="another store"):
                await client.send("second", t=2)
            await client.send("third", t=3)
            assert received == ["third"]


@pytest.mark.parametrize("shards", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_subscriber_is_warned_and_carries_on(shards, caplog):
    with Service("random_walk", "--shards", shards) as first, Client(first.address, timeout=120) as client:
        estimates = client.subscribe()
        first.stop(9)
        with Service("textbook", port=first.port):
            wait_until(lambda: "another store" in caplog.text)
            with pytest.raises(ServiceError, match="another store"):
                client.send("textbook/refused", t=0, z=1)
            assert wait_until(lambda: client.send("textbook", t=0, z=1) and estimates.get(0.1))
            assert client.list() == ["textbook"]
