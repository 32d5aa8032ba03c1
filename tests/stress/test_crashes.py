"""`kill -9` at random moments under load."""

import itertools
import random
import subprocess
import sys
import threading
import time

import msgpack
import pytest
import zmq

from serving import Service
from workload import checked_load


def publish_alongside(port, stop):
    """Unacknowledged input for other filters, which shares the journal."""
    with zmq.Context() as context, context.socket(zmq.PUB) as sensor:
        sensor.linger = 0
        sensor.connect(f"tcp://127.0.0.1:{port + 1}")
        for t in itertools.takewhile(lambda _: not stop.wait(0.002), itertools.count()):
            sensor.send_multipart([b"track/published", msgpack.packb({"t": t, "z": 0})])


@pytest.mark.timeout(3600)
@pytest.mark.slow
def test_nothing_acknowledged_is_lost_or_applied_twice(long, tmp_path):
    kills, chance, stop = 210 if long else 5, random.Random(1), threading.Event()
    arguments = ["cart_pendulum", "--data", tmp_path]
    service = Service(*arguments)
    command = [sys.executable, "-m", "kfstream", "serve", "--port", str(service.port), *arguments]
    threading.Thread(target=publish_alongside, args=(service.port, stop)).start()
    try:
        with checked_load(service.address) as load:
            for kill in range(kills):
                load.wait_for_more()
                time.sleep(chance.uniform(0, 0.6))
                service.stop(9)
                if kill % 10 == 1:  # and again, while it starts or recovers
                    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as starting:
                        time.sleep(chance.uniform(0.4, 1.5))
                        starting.kill()
                service = Service(*arguments, port=service.port)
    finally:
        stop.set()
        service.stop()
    assert all(
        load.acknowledged[outcome]
        for outcome in ("updated", "revised", "gated", "too_old", "duplicate", "invalid")
    )
    print(
        f"\n{kills} kills under load; {load.acknowledged.total():,} measurements acknowledged; "
        "the same state, bit for bit"
    )
