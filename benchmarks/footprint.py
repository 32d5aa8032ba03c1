"""What the service costs before it does any work: memory, idle CPU and start-up. These read Linux's /proc."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np

import kfstream
from benchmarks.measure import Verdict, in_turns, under
from benchmarks.problems import PLANE
from benchmarks.services import serving

_INSTANCES, _IDLE_SECONDS = 100_000, 10


def resident_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def cpu_seconds(pid: int) -> float:
    return (
        sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def _create(client: kfstream.Client, keys: range) -> None:
    for first in range(0, len(keys), 1000):
        names = list(map(str, keys[first : first + 1000]))
        client.send_block("bench", np.ones(len(names), int), np.zeros((len(names), 2)), keys=names)


def memory() -> Iterator[Verdict]:
    from kfstream.loading import compile_model
    from kfstream.timeline.engine import Engine

    history = Engine(compile_model(PLANE.model())).new_timeline().history.nbytes
    with serving() as (process, client):
        client.put_model(PLANE.model())
        _create(client, range(-1000, 0))
        before = resident_bytes(process.pid)
        _create(client, range(_INSTANCES))
        time.sleep(2)
        each = (resident_bytes(process.pid) - before) / _INSTANCES
    print(f"\n{_INSTANCES:,} idle filters: {each:.0f} bytes each, of which {history} are history")
    yield under(f"{_INSTANCES:,} idle filters, beyond their history", (each - history) / 1000, 4, "KB each")


def idle() -> Iterator[Verdict]:
    with serving() as (process, client):
        client.put_model(PLANE.model())
        _create(client, range(1000))
        time.sleep(1)
        before = cpu_seconds(process.pid)
        time.sleep(_IDLE_SECONDS)
        share = (cpu_seconds(process.pid) - before) / _IDLE_SECONDS
    yield under("An idle service", round(100 * share, 3), 0.1, "% of a core")


def _seconds_to_run(*words: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def _seconds_to_serve() -> float:
    started = time.perf_counter()
    with serving("cart_pendulum") as (_, client):
        client.hello()
        return time.perf_counter() - started


def start() -> Iterator[Verdict]:
    trials = {
        "`--help`": lambda: _seconds_to_run("-m", "kfstream", "--help"),
        "importing the client": lambda: _seconds_to_run("-c", "from kfstream import Client"),
        "`serve`": _seconds_to_serve,
    }
    with patch.dict(os.environ):
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        for warming in trials.values():
            warming()
        medians = in_turns("Start-up with warm caches", trials, "seconds")
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            first = _seconds_to_serve()
    for (name, seconds), target in zip(medians.items(), (0.4, 0.4, 2), strict=True):
        yield under(f"Start-up, {name}", seconds, target, "s")
    yield under("Start-up, the first `serve`, which compiles", first, 30, "s")
