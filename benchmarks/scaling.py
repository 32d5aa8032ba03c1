"""What shards gain, what the forwarder costs, and what one full shard needs."""

import itertools
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np

import kfstream
from benchmarks.footprint import cpu_seconds, resident_bytes
from benchmarks.measure import Trial, Verdict, at_least, in_turns, timing
from benchmarks.problems import PLANE
from benchmarks.services import Traffic, driven, serving
from benchmarks.throughput import BLOCK, trial_of

_KEYS = list(map(str, range(BLOCK)))
_BLOCKS, _GAP_NS = 100, 100_000_000
_FILTERS_OF_A_SHARD, _SECONDS_TO_FILL, _SECONDS_MEASURED = 100_000, 20, 40


def _carts(client: kfstream.Client) -> Trial:
    """A UKF on 1,000 hanging pendulums that are read ten times a second, so each row integrates ten steps."""
    hanging = {"name": "bench", "filter": "ukf", "initial": {"x": [0, 0, np.pi, 0], "P": 0.01}}
    client.put_model(kfstream.load_model("cart_pendulum").to_dict() | hanging)
    random, stamps = np.random.default_rng(0), itertools.count(0, _GAP_NS)

    def send() -> None:
        for t_ns, sensor in zip(stamps, ["encoder", "tilt"] * (_BLOCKS // 2), strict=False):
            z = random.normal(np.pi * (sensor == "tilt"), 0.01, BLOCK)
            body = {"sensor": sensor, "t_ns": np.full(BLOCK, t_ns).tobytes(), "z": z.tobytes(), "keys": _KEYS}
            client.enqueue("bench", body)
        assert client.flush().total() == _BLOCKS * BLOCK

    return timing(send, _BLOCKS * BLOCK)


def shards() -> Iterator[Verdict]:
    with ExitStack() as stack:
        clients = {
            f"{count} shard(s)": stack.enter_context(serving("--shards", count))[1] for count in (1, 2)
        }
        trials = {name: _carts(client) for name, client in clients.items()}
        medians = in_turns(work := "Two shards, a compute-bound fleet", trials, "us a row")
        for key in _KEYS:
            one, two = (client.get(f"bench/{key}") for client in clients.values())
            assert (one.x.tobytes(), one.P.tobytes()) == (two.x.tobytes(), two.P.tobytes())
    yield at_least(work, medians["1 shard(s)"] / medians["2 shard(s)"], 1.5, "one")


def forwarder() -> Iterator[Verdict]:
    with driven("kfstream") as alone, driven("kfstream", "--shards", 2) as fronted:
        drivers = {"one process": alone, "front and 2 shards": fronted}
        trials = {
            name: trial_of(each, partial(Traffic(1000).singles, 50_000)) for name, each in drivers.items()
        }
        one, front = in_turns(work := "Single measurements through the forwarder", trials, "us each").values()
    yield Verdict(work, f"{1e6 / front:,.0f} a second, {one / front:.0%} of one process")


def full_shard() -> Iterator[Verdict]:
    """Each filter is read once a second, in acknowledged blocks. KFSTREAM_DATA can name an empty database."""
    fleets = [list(map(str, range(first, first + BLOCK))) for first in range(0, _FILTERS_OF_A_SHARD, BLOCK)]
    z = PLANE.readings(BLOCK).tobytes()
    with serving() as (process, client):
        client.put_model(PLANE.model())

        def run(seconds: range) -> None:
            started = time.monotonic()
            for turn, (second, keys) in enumerate(itertools.product(seconds, fleets)):
                time.sleep(max(0, started + turn / len(fleets) - time.monotonic()))
                client.enqueue(
                    "bench", {"t_ns": np.full(BLOCK, second * 10**9).tobytes(), "z": z, "keys": keys}
                )
            client.flush()

        run(range(1, _SECONDS_TO_FILL + 1))
        before, journal, started = cpu_seconds(process.pid), client.stats()["journal"], time.monotonic()
        run(range(_SECONDS_TO_FILL + 1, _SECONDS_TO_FILL + _SECONDS_MEASURED + 1))
        seconds = time.monotonic() - started
        cores, memory = (cpu_seconds(process.pid) - before) / seconds, resident_bytes(process.pid)
        written = (client.stats()["journal"]["bytes"] - journal["bytes"]) / seconds
    yield Verdict(
        f"One shard, {_FILTERS_OF_A_SHARD:,} filters at 1 Hz",
        f"{cores:.2f} cores, {memory / 1e9:.2f} GB, {written / 1e6:.1f} MB of journal a second",
        "keeps up",
        seconds < 1.1 * _SECONDS_MEASURED,
    )
