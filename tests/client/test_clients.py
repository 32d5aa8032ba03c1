import asyncio
import inspect
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import kfstream
from kfstream import AsyncClient, Client, Event, NoServiceError, ServiceError
from serving import Service, wait_until, walk


@pytest.fixture
def client(service):
    with Client(service.address) as connected:
        connected.put_model(walk("client"))
        yield connected


@pytest.fixture
def deaf_address():
    """A port of our own where nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"


def test_a_subscription_is_live_at_once_and_keeps_to_its_prefix(client):
    for round in range(20):
        with client.subscribe(f"client/{round}\0") as estimates:
            client.send(f"client/{round}0x", t=1, z=9)
            assert client.send(f"client/{round}", t=1, z=np.array([3.0])) == {"updated": 1}
            estimate = estimates.get(10)
            assert (estimate.id, estimate.t, estimate.x.tolist()) == (f"client/{round}", 1, [2])
            assert estimates.get(0) is None


def test_a_fleet_subscription_sees_the_rows_of_blocks_and_events(client):
    estimates = client.subscribe("client/fleet", events=True)
    client.send_block("client", [10**9] * 3, [3, 6, 9], keys=["fleet1", "other", "fleet2"])
    assert client.send("client/fleet1", t=-1, z=0) == {"too_old": 1}
    first, second, event = (estimates.get(10) for _ in range(3))
    assert [(e.id, e.x[0]) for e in (first, second)] == [("client/fleet1", 2), ("client/fleet2", 6)]
    assert isinstance(event, Event)
    assert (event.id, event.kind, event.t_ns) == ("client/fleet1", "too_old", -(10**9))


def test_every_operation(client):
    assert client.put_model("cart_pendulum") == client.put_model(kfstream.load_model("cart_pendulum"))
    assert client.models()["cart_pendulum"]["states"] == ["x", "v", "theta", "omega"]
    client.create("client/ops", initial={"x": (1,)})
    assert client.list("client/op") == ["client/ops"]
    assert client.send("client/ops", [{"t": 1, "z": 4}, {"t": 2}]) == {"updated": 1, "predicted": 1}
    assert client.get("client/ops").x == approx([3])
    assert approx(np.array([[8 / 3]])) == client.forecast("client/ops", 3).P
    assert client.stats("client/ops")["outcomes"]["updated"] == 1
    client.reset("client/ops")
    assert client.get("client/ops").x == [1]
    client.delete("client/ops")
    with pytest.raises(ServiceError, match="no instance") as refusal:
        client.get("client/ops")
    assert refusal.value.code == "unknown_id"


def test_threads_can_share_a_client(client):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: client.send("client/threads", t=0, z=1), range(199)))
    assert client.get("client/threads").P[0, 0] == approx(1 / 200)


def test_a_request_that_is_too_large_is_refused_before_it_is_sent(client):
    with pytest.raises(ServiceError, match="limit"):
        client.send_block("client/large", np.arange(1 << 21), np.zeros(1 << 21))
    assert client.list("client/large") == []


@pytest.mark.slow
def test_no_service_is_reported(deaf_address):
    with Client(deaf_address) as client, pytest.raises(NoServiceError, match=deaf_address):
        client.send("walk", t=1, z=1)


def test_a_bad_address_is_refused():
    with pytest.raises(ServiceError, match="not an address"):
        Client("http://127.0.0.1:7400")


def test_a_client_and_its_subscription_outlive_a_restart(tmp_path):
    with Service("--memory", "cart_pendulum") as first, Client(first.address, timeout=120) as client:
        estimates, run = client.subscribe(), client.hello()["run"]
        first.stop()
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(client.send, "cart_pendulum", t=0, sensor="encoder", z=1)
            with Service("--memory", "cart_pendulum", port=first.port):
                assert waiting.result() == {"updated": 1}
                assert client.hello()["run"] != run
                assert wait_until(lambda: client.send("cart_pendulum", t=0) and estimates.get(0.1))


def test_importing_the_client_loads_no_compiler():
    code = (
        "import sys, kfstream, kfstream.cli.main; kfstream.Client, kfstream.AsyncClient; print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "zmq" in modules
    assert not {"numba", "llvmlite", "sympy", "scipy", "polars", "pydantic"} & set(modules)


def test_the_clients_are_twins():
    def methods(client):
        functions = inspect.getmembers(client, inspect.isfunction)
        return {
            name: list(inspect.signature(f).parameters.values()) for name, f in functions if name[0] != "_"
        }

    assert methods(Client) == methods(AsyncClient)


async def test_async_sends_are_pipelined_in_order(service):
    async with AsyncClient(service.address) as client:
        await client.put_model(walk("async"))
        estimates = client.subscribe("async/")
        outcomes = await asyncio.gather(*(client.send("async/a", t=t, z=1) for t in range(2500)))
        assert outcomes == [{"updated": 1}] * 2500
        times = []
        async for estimate in estimates:
            times.append(estimate.t)
            if len(times) == 2500:
                break
        assert times == list(range(2500))
        assert await estimates.get(0.01) is None
        assert (await client.get("async/a")).P[0, 0] == approx((5**0.5 - 1) / 2)
        with pytest.raises(ServiceError, match="no instance"):
            await client.forecast("async/b", 1)


async def test_a_waiting_async_subscriber_wakes_for_an_estimate_and_ends_on_close(service):
    seen, is_woken = [], asyncio.Event()

    async def collect(subscription):
        async for estimate in subscription:
            seen.append(estimate.x[0])
            is_woken.set()

    async with AsyncClient(service.address) as client:
        await client.put_model(walk("async"))
        collector = asyncio.create_task(collect(await client.subscribe("async/w")))
        await client.send("async/w", t=1, z=3)
        await asyncio.wait_for(is_woken.wait(), 60)
    await asyncio.wait_for(collector, 60)
    assert seen == [2]


async def test_async_no_service_is_reported(deaf_address):
    async with AsyncClient(deaf_address, timeout=0.3) as client:
        with pytest.raises(NoServiceError):
            await client.hello()
        with pytest.raises(NoServiceError):
            await client.subscribe()
