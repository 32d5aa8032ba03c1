"""`kill -9` at random moments under load."""

import itertools
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

import kfstream
from serving import Service

IDS = [f"cart_pendulum/{key}" for key in range(6)] + [f"track/{key}" for key in range(6)]


def work(client, going):
    """A seeded mix of everything that changes state. Returns the number of rounds, and the acknowledged outcomes."""
    chance, track = random.Random(0), kfstream.load_model("constant_velocity_1d").to_dict()
    track["sensors"]["position"]["gate"] = 0.99
    client.put_model(track | {"name": "track", "adaptive": True})
    for round in itertools.takewhile(going, itertools.count()):
        id, t, draw = chance.choice(IDS), round / 1000 - chance.choice([0, 0, 0, 0.1, 9]), chance.random()
        sensor = "position" if id.startswith("track") else chance.choice(["encoder", "tilt"])
        reading = {"t": t, "sensor": sensor, "z": chance.gauss(0, 1 if sensor == "position" else 0.02)}
        if draw < 0.001 and round > 500:
            client.reset(id, initial={"P": chance.uniform(1, 2)})
        elif draw < 0.01:
            client.enqueue(id, reading | {"t": t + 1e6})
        elif draw < 0.05:
            client.enqueue(
                id,
                [reading, {"z": 1}, reading | {"t": t + 0.0005, "n": 1}, reading | {"t": t + 0.0005, "n": 1}],
            )
        elif draw < 0.08:
            block = {
                "t_ns": np.full(6, int(t * 1e9)).tobytes(),
                "z": np.full(6, draw).tobytes(),
                "keys": list("012345"),
            }
            client.enqueue("track", block)
        else:
            client.enqueue(id, reading)
    return round + 1, client.flush()


def state(client):
    estimates = [client.get(id) for id in IDS]
    return [
        (e.seq, e.t_ns, e.x.tobytes(), e.P.tobytes(), e.health, client.stats(e.id)["outcomes"])
        for e in estimates
    ]


def publish_alongside(port, stop):
    """Unacknowledged input for other filters, which shares the journal."""
    with zmq.Context() as context, context.socket(zmq.PUB) as sensor:
        sensor.linger = 0
        sensor.connect(f"tcp://127.0.0.1:{port + 1}")
        for t in itertools.takewhile(lambda _: not stop.wait(0.002), itertools.count()):
            sensor.send_multipart([b"track/published", msgpack.packb({"t": t, "z": 0})])


@pytest.mark.timeout(3600)
def test_nothing_acknowledged_is_lost_or_applied_twice(long, tmp_path):
    kills, chance, stop = 210 if long else 5, random.Random(1), threading.Event()
    arguments = ["cart_pendulum", "--data", tmp_path]
    service = Service(*arguments)
    with kfstream.Client(service.address, timeout=120) as client, ThreadPoolExecutor(2) as pool:
        try:
            working = pool.submit(work, client, lambda _: not stop.is_set())
            pool.submit(publish_alongside, service.port, stop)
            for kill in range(kills):
                time.sleep(chance.uniform(0.15, 1.0))
                service.stop(9)
                if kill % 10 == 1:  # and again, while it starts or recovers
                    command = [
                        sys.executable,
                        "-m",
                        "kfstream",
                        "serve",
                        "--port",
                        str(service.port),
                        *arguments,
                    ]
                    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as starting:
                        time.sleep(chance.uniform(0.8, 2))
                        starting.kill()
                service = Service(*arguments, port=service.port)
            stop.set()
            rounds, acknowledged = working.result()
            survived = state(client)
        finally:
            stop.set()
            service.stop()
    with Service("cart_pendulum", "--memory") as calm, kfstream.Client(calm.address, timeout=120) as client:
        expected = work(client, lambda round: round < rounds)[1]
        assert survived == state(client)
    # Whether a reply says `held` depends on whether the next message had come by then.
    assert acknowledged.total() == expected.total() > 1000
    assert all(
        acknowledged[outcome]
        for outcome in ("updated", "revised", "gated", "too_old", "duplicate", "invalid")
    )
    print(
        f"\n{kills} kills under load; {acknowledged.total():,} measurements acknowledged; the same state, bit for bit"
    )
