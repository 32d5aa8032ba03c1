"""How long an estimate takes to come back."""

import statistics
import threading
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import zmq

from benchmarks.measure import ROUNDS, Verdict
from benchmarks.services import Driver, Message, Traffic, driven
from benchmarks.throughput import trial_of

_TRIPS, _LOAD_SECONDS = 3000, 10


def _round_trip(driver: Driver, message: Message) -> float:
    started = time.perf_counter()
    driver.exchange([message], 1)
    return (time.perf_counter() - started) * 1e6


def round_trip() -> Iterator[Verdict]:
    with driven("kfstream") as ours, driven("echo") as echo:
        traffic = Traffic(1)
        times: dict[str, list[float]] = {"kfstream": [], "echo": []}
        for _ in range(10 * ROUNDS):
            messages = traffic.singles(_TRIPS // 10)
            for name, driver in (("kfstream", ours), ("echo", echo)):
                times[name] += [_round_trip(driver, message) for message in messages]
    print(f"\nRound trip, one at a time: {ROUNDS * _TRIPS} each, us")
    for name, values in times.items():
        quartiles = np.percentile(values, [25, 50, 75, 99]).round().tolist()
        print(f"  {name:<24}quartiles {quartiles[:3]}, p99 {quartiles[3]}")
    for name, percent, target in (("median", 50, 1.4), ("p99", 99, 2)):
        mine, other = (np.percentile(values, percent) for values in times.values())
        measured = f"{mine / other:.2f} x a bare echo ({mine:.0f} and {other:.0f} \u00b5s)"
        yield Verdict(f"Round trip, {name}", measured, f"within {target:g} x", mine <= target * other)


def _send_on_schedule(driver: Driver, messages: list[Message], due: list[float]) -> None:
    more = int(zmq.SNDMORE)
    for (id, body), at in zip(messages, due, strict=True):
        if (early := at - time.perf_counter()) > 0:
            time.sleep(early)
        driver.sensor.send(id, more)
        driver.sensor.send(body)


def half_load() -> Iterator[Verdict]:
    """Timed from when each should have been sent, so a stall counts against all that it holds up."""
    with driven("kfstream") as driver:
        traffic = Traffic(1)
        flat_out = trial_of(driver, partial(traffic.singles, 50_000))
        rate = 0.5e6 / statistics.median(flat_out() for _ in range(3))
        messages, arrived = traffic.singles(round(rate * _LOAD_SECONDS)), []
        due = time.perf_counter() + 0.2 + np.arange(len(messages)) / rate
        sender = threading.Thread(target=_send_on_schedule, args=(driver, messages, due.tolist()))
        sender.start()
        for _ in messages:
            driver.monitor.recv()
            driver.monitor.recv()
            arrived.append(time.perf_counter())
        sender.join()
    p50, p99, p999 = np.percentile(1e3 * (np.array(arrived) - due), [50, 99, 99.9])
    yield Verdict(
        f"Half of capacity, {rate:,.0f} a second", f"p50 {p50:.2f}, p99 {p99:.1f}, p99.9 {p999:.1f} ms"
    )
