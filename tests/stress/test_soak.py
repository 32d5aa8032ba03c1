"""Memory stays flat under steady load, with a subscriber that never reads."""

import itertools
import time

import msgpack
import numpy as np
import pytest

from serving import Peer, Service, wait_until


@pytest.mark.timeout(3600)
@pytest.mark.slow
def test_memory_is_flat(long, tmp_path):
    instances, seconds = (10_000, 600) if long else (1000, 15)
    ids = [b"constant_velocity_2d/%d" % key for key in range(instances)]
    with (
        Service("constant_velocity_2d", "--data", tmp_path, "--retain-size", "50M") as service,
        Peer(service.port, "nothing") as peer,
        Peer(service.port, "", queue=10),
    ):
        started, sizes = time.monotonic(), []
        for round in itertools.takewhile(lambda _: time.monotonic() < started + seconds, itertools.count(1)):
            body = msgpack.packb({"t": round, "z": [round, 0]})
            for id in ids:
                peer.sensor.send_multipart([id, body])
            sent = round * instances
            wait_until(lambda sent=sent: peer.ask(op="stats")["outcomes"]["updated"] == sent, 60)
            sizes.append(service.memory("VmRSS"))
        journal = peer.ask(op="stats")["journal"]["bytes"]
    _, middle, last = (np.median(third) / 2**20 for third in np.array_split(sizes, 3))
    print(
        f"\n{instances:,} filters, {sent:,} measurements in {seconds} s; "
        f"journal {journal >> 20} MiB; peak {max(sizes) >> 20} MiB"
    )
    print(f"median memory: {middle:.0f} MiB in the second third, {last:.0f} MiB in the last")
    assert sent > 30_000  # enough to fill every queue to the deaf subscriber
    assert last < 1.05 * middle
