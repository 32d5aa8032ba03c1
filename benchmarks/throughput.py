"""How many estimates a second come back from a service that is kept busy."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

import msgpack
import numpy as np

from benchmarks.measure import Trial, Verdict, at_least, in_turns, timing
from benchmarks.services import Driver, Message, Traffic, driven

WINDOW, BLOCK = 2000, 1000
# Each round takes a second or two, which is long enough to hold its share of the snapshots.
_MESSAGES = {"kfstream": 100_000, "baseline": 20_000, "echo": 100_000}
_BLOCKS = 2000
_TO_FILL_THE_WINDOW = 60


def trial_of(driver: Driver, make: Callable[[], list[Message]], window: int = WINDOW, rows: int = 1) -> Trial:
    def trial() -> float:
        messages = make()
        return timing(lambda: driver.exchange(messages, window), rows * len(messages))()

    return trial


def _check_agreement(ours: bytes, theirs: bytes) -> None:
    mine, other = msgpack.unpackb(ours), msgpack.unpackb(theirs)
    for key in ("x", "P"):
        expected = np.ravel(other[key])
        found = (
            np.frombuffer(mine[key])[-len(expected) :] if type(mine[key]) is bytes else np.ravel(mine[key])
        )
        np.testing.assert_allclose(found, expected, 1e-7, 1e-7)


def _fleet(filters: int) -> str:
    return "one filter" if filters == 1 else f"{filters:,} filters"


def singles() -> Iterator[Verdict]:
    for filters in (1, 10_000):
        with ExitStack() as stack:
            trials, lasts = {}, {}
            for name, count in _MESSAGES.items():
                driver, traffic = stack.enter_context(driven(name)), Traffic(filters)
                lasts[name] = driver.exchange(traffic.singles(20_000), WINDOW)
                if name == "kfstream":
                    driver.exchange(traffic.singles(_TO_FILL_THE_WINDOW * filters), WINDOW)
                trials[name] = trial_of(driver, partial(traffic.singles, count))
            _check_agreement(lasts["kfstream"], lasts["baseline"])
            medians = in_turns(
                work := f"Service, one measurement a message, {_fleet(filters)}", trials, "us each"
            )
        ours = medians["kfstream"]
        yield at_least(work, medians["baseline"] / ours, 5, "the baseline")
        yield Verdict(work, f"{1e6 / ours:,.0f} a second, {medians['echo'] / ours:.0%} of a bare echo")


def _blocks(traffic: Traffic, count: int) -> list[Message]:
    return [traffic.block(BLOCK) for _ in range(count)]


def blocks() -> Iterator[Verdict]:
    for filters in (1, BLOCK):
        with driven("kfstream") as ours, driven("baseline") as theirs:
            in_blocks, one_by_one = Traffic(filters), Traffic(filters)
            _check_agreement(
                ours.exchange(_blocks(in_blocks, 10), 16),
                theirs.exchange(one_by_one.singles(10 * BLOCK), WINDOW),
            )
            trials = {
                "kfstream": trial_of(ours, partial(_blocks, in_blocks, _BLOCKS), 16, BLOCK),
                "baseline": trial_of(theirs, partial(one_by_one.singles, _MESSAGES["baseline"])),
            }
            medians = in_turns(
                work := f"Service, blocks of 1,000 rows, {_fleet(filters)}", trials, "us a row"
            )
        yield at_least(work, medians["baseline"] / medians["kfstream"], 100, "the baseline")
