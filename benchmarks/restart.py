"""The time to restart after `kill -9`, with a long journal against a short one."""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.services import serving

MODEL = "constant_velocity_2d"
SHORT, FILTERS, BLOCK, SINGLES = 100_000, 100, 1000, 20_000
ROUNDS, TARGET = 5, 2.0


def fill(data: Path, measurements: int) -> None:
    """Blocks, then single measurements up to the kill, since those are the slowest to run again."""
    readings = np.random.default_rng(0).normal(size=(BLOCK, 2))
    with serving(MODEL, "--data", data) as (_, client):
        for block in range((measurements - SINGLES) // BLOCK):
            t_ns = (block // FILTERS * BLOCK + np.arange(BLOCK)) * 10**8
            client.send_block(f"{MODEL}/{block % FILTERS}", t_ns, readings)
        for index in range(SINGLES):
            client.enqueue(f"{MODEL}/single", t=index / 10, z=readings[index % BLOCK])
        client.flush()


def seconds_to_restart(data: Path, measurements: int) -> float:
    copy = shutil.copytree(data, data.with_name("copy"))
    subprocess.run(["sync"], check=False)  # or the service's first commit would wait for the copy
    started = time.perf_counter()
    with serving(MODEL, "--data", copy) as (_, client):
        restored = client.stats()["outcomes"]["updated"]
        seconds = time.perf_counter() - started
    shutil.rmtree(copy)
    if restored != measurements:
        sys.exit(f"{restored} of {measurements} measurements came back")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=10, help="measurements in the long journal")
    sizes = (SHORT, parser.parse_args().millions * 10**6)
    with tempfile.TemporaryDirectory() as folder:
        for size in sizes:
            fill(Path(folder, str(size)), size)
        rounds = [
            [seconds_to_restart(Path(folder, str(size)), size) for size in sizes] for _ in range(ROUNDS)
        ]
    short, long = map(statistics.median, zip(*rounds, strict=True))
    print(f"restart after {sizes[0]:,}: {short:.2f} s; after {sizes[1]:,}: {long:.2f} s")
    print(f"ratio: {long / short:.2f} (target: at most {TARGET:g})")
    sys.exit(long / short > TARGET)


if __name__ == "__main__":
    main()
