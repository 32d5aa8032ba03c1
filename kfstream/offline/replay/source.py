"""Logs as rows for the timeline, and their merging into one run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kfstream.timeline.engine import Engine
from kfstream.timeline.records import FOREVER
from kfstream.timeline.rows import Rows

# A row's tag is the index of its log, and then this many bits for its place there.
PLACE_BITS = 40


@dataclass(frozen=True)
class Batch:
    """Checked rows, in chunks that are made when they are needed."""

    count: int
    chunks: Iterable[Rows]
    is_sorted_whole: bool = False  # all of its log, by stamp and then by sensor

    @classmethod
    def of(cls, rows: Rows) -> "Batch":
        return cls(len(rows), [rows])


class OutOfOrderError(Exception):
    """A log has rows older than those already filtered, so it must be sorted whole."""


def chunk_size(engine: Engine) -> int:
    """The number of rows that fit in the CPU's cache with their results."""
    return max(64, min(4096, 2**19 // engine.writer.dtype.itemsize))


def joined(engine: Engine, chunks: Iterable[Rows]) -> Rows:
    words = [engine.as_words(chunk) for chunk in chunks]  # NumPy copies records a field at a time
    return np.concatenate(words).reshape(-1).view(engine.writer.dtype) if words else engine.writer.blank(0)


def _whole(engine: Engine, batches: Iterable[Batch]) -> Rows:
    return joined(engine, (chunk for batch in batches for chunk in batch.chunks))


def sorted_whole(engine: Engine, logs: Sequence[Iterator[Batch]]) -> Iterator[Batch]:
    rows = engine.writer.in_time_order(_whole(engine, (batch for log in logs for batch in log)))
    for start in range(0, len(rows), 100_000):
        yield Batch.of(rows[start : start + 100_000])


def in_time_order(engine: Engine, logs: Sequence[Iterator[Batch]]) -> Iterator[Batch]:
    """Merged as they are read. A log may be out of order by about a batch; past that, OutOfOrderError."""
    writer, empty = engine.writer, engine.writer.blank(0)
    waiting, fronts, given_up_to = [empty] * len(logs), [-FOREVER] * len(logs), -FOREVER
    while given_up_to < FOREVER:
        index = fronts.index(min(fronts))
        batch = next(logs[index], None)
        if batch is None:
            fronts[index] = FOREVER
        elif batch.is_sorted_whole and len(logs) == 1 and not engine.rules.delays.any():
            yield batch
        elif batch.count:
            rows = writer.in_time_order(_whole(engine, [batch]))
            fronts[index] = int(writer.moments(rows[:1])[0])
            if fronts[index] < given_up_to:
                raise OutOfOrderError
            waiting[index] = (
                writer.in_time_order(joined(engine, [waiting[index], rows])) if len(waiting[index]) else rows
            )
        if min(fronts) > given_up_to:
            given_up_to = min(fronts)
            cuts = [int(np.searchsorted(writer.moments(rows), given_up_to)) for rows in waiting]
            ready = [rows[:cut] for rows, cut in zip(waiting, cuts, strict=True) if cut]
            waiting = [rows[cut:] for rows, cut in zip(waiting, cuts, strict=True)]
            if ready:
                yield Batch.of(ready[0] if len(ready) == 1 else writer.in_time_order(joined(engine, ready)))


def as_arrived(engine: Engine, logs: Sequence[Iterator[Batch]]) -> Iterator[Batch]:
    if len(logs) == 1:
        yield from logs[0]
        return
    each = [_whole(engine, log) for log in logs]
    arrivals = np.concatenate([_arrivals(rows["stamp"], engine.rules.max_jump) for rows in each])
    words = engine.as_words(joined(engine, each))[np.argsort(arrivals, kind="stable")]
    yield Batch.of(words.reshape(-1).view(engine.writer.dtype))


def _arrivals(stamps: NDArray[np.int64], max_jump: int) -> NDArray[np.int64]:
    """Each row's arrival time: the largest stamp so far, ignoring a single stamp that is far ahead."""
    following = np.append(stamps[1:], stamps[-1:])
    return np.maximum.accumulate(np.where(stamps - following > max_jump, following, stamps))
