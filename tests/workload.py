"""A load whose result is known: what one undisturbed process makes of it."""

import itertools
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

import kfstream
from serving import PATIENCE, Service, wait_until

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


class Load:
    def __init__(self):
        self.rounds, self.acknowledged, self.working = 0, Counter(), None

    def wait_for_more(self):
        """Until the service has answered more than was on its way, so that the next fault strikes under load."""
        enough = self.rounds + 2500
        wait_until(lambda: self.rounds > enough or self.working.done(), PATIENCE)


@contextmanager
def checked_load(address, timeout=120, pause=0, all_counted=True):
    """Keeps a service busy during the block. Then its state must be that of a calm run, bit for bit.

    Yields a `Load`, whose outcomes are filled in at the end.
    """
    stop, load = threading.Event(), Load()
    acknowledged = load.acknowledged

    def goes_on(round):
        load.rounds = round
        return not stop.wait(pause) or round < 1000

    with kfstream.Client(address, timeout=timeout) as client, ThreadPoolExecutor(1) as pool:
        load.working = pool.submit(work, client, goes_on)
        try:
            yield load
        finally:
            stop.set()
        rounds, outcomes = load.working.result()
        acknowledged.update(outcomes)
        survived = state(client)
    with Service("cart_pendulum", "--memory") as calm, kfstream.Client(calm.address, timeout=120) as client:
        expected = work(client, lambda round: round < rounds)[1]
        assert survived == state(client)
    # Whether a reply says `held` depends on whether the next message had come by then.
    assert 1000 < acknowledged.total() <= expected.total()
    assert acknowledged.total() == expected.total() or not all_counted
