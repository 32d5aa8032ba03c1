"""What shards gain, what the forwarder costs, and what one full shard needs."""

import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import kfstream
from benchmarks.footprint import cpu_seconds, resident_bytes
from benchmarks.measure import Trial, Verdict, at_least, in_turns, timing
from benchmarks.problems import PLANE, Floats
from benchmarks.services import Traffic, driven, serving
from benchmarks.throughput import BLOCK, trial_of
from kfstream.store.opening import is_database

_KEYS = list(map(str, range(BLOCK)))
_BLOCKS, _GAP_NS = 100, 100_000_000
_FILTERS_OF_A_SHARD, _SECONDS_TO_FILL, _SECONDS_MEASURED = 50_000, 20, 120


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


def _send_each_second(client: kfstream.Client, seconds: range) -> float:
    """A reading for every filter, in acknowledged blocks. Returns the longest that one waited, from its due time."""
    fleets = [list(map(str, range(first, first + BLOCK))) for first in range(0, _FILTERS_OF_A_SHARD, BLOCK)]
    z, started, longest = PLANE.readings(BLOCK), time.monotonic(), 0.0
    for turn, (second, keys) in enumerate(itertools.product(seconds, fleets)):
        due = started + turn / len(fleets)
        time.sleep(max(0, due - time.monotonic()))
        t_ns, readings = np.full(BLOCK, second * 10**9), np.roll(z, second, axis=0)
        client.enqueue("bench", {"t_ns": t_ns.tobytes(), "z": readings.tobytes(), "keys": keys})
        if turn % 10 == 9:
            client.flush()
            longest = max(longest, time.monotonic() - due)
    return longest


def _bytes_written(data: str, pid: int) -> int:
    """To the database's write-ahead log, or else to files."""
    if not is_database(data):
        return int(Path(f"/proc/{pid}/io").read_text().split("wchar:")[1].split()[0])
    import psycopg

    with psycopg.connect(data) as connection:
        return int(connection.execute("SELECT pg_current_wal_lsn() - '0/0'").fetchall()[0][0])


def full_shard() -> Iterator[Verdict]:
    """KFSTREAM_DATA can name an empty database to use."""
    work = f"One shard, {_FILTERS_OF_A_SHARD:,} filters at 1 Hz"
    with tempfile.TemporaryDirectory() as folder:
        data = os.environ.get("KFSTREAM_DATA", folder)
        with serving("--data", data) as (process, client):

            def spent() -> Floats:
                return np.array(
                    [time.monotonic(), cpu_seconds(process.pid), _bytes_written(data, process.pid)]
                )

            client.put_model(PLANE.model())
            _send_each_second(client, range(1, _SECONDS_TO_FILL))
            before = spent()
            longest = _send_each_second(client, range(_SECONDS_TO_FILL, _SECONDS_TO_FILL + _SECONDS_MEASURED))
            seconds, cpu, written = spent() - before
            memory = resident_bytes(process.pid)
        started = time.monotonic()
        with serving("--data", data):
            restart = time.monotonic() - started
    cost = (
        f"{cpu / seconds:.2f} cores, {memory / 1e9:.1f} GB, writes {written / seconds / 1e6:.0f} MB a second"
    )
    yield Verdict(work, cost, "keeps up", seconds < 1.1 * _SECONDS_MEASURED)
    yield Verdict(
        work, f"the longest wait is {longest:.1f} s; a restart after `kill -9` takes {restart:.0f} s"
    )
