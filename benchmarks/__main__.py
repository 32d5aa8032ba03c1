"""Run the benchmarks, or those named, and print a table. Exits with 1 if a target is missed."""

import argparse
import os
import platform
import sys
from importlib import import_module

# A second BLAS thread only slows the peers down at these sizes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SECTIONS = {
    "replay": "in_process",
    "jitter": "in_process",
    "large": "in_process",
    "late": "in_process",
    "observe": "in_process",
    "cart": "cart",
    "singles": "throughput",
    "blocks": "throughput",
    "round_trip": "latency",
    "half_load": "latency",
    "memory": "footprint",
    "idle": "footprint",
    "start": "footprint",
    "shards": "scaling",
    "forwarder": "scaling",
    "full_shard": "scaling",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    verdicts = [
        verdict
        for section in chosen
        for verdict in getattr(import_module(f"benchmarks.{SECTIONS[section]}"), section)()
    ]
    print("\n| Work | Measured | Target | Met |\n|---|---|---|---|")
    for each in verdicts:
        print(f"| {each.work} | {each.measured} | {each.target} | {'yes' if each.is_met else '**no**'} |")
    sys.exit(not all(each.is_met for each in verdicts))


main()
