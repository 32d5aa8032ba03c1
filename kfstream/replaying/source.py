"""Logs as rows for the timeline, and their merging into one run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kfstream.timeline.engine import Engine
from kfstream.timeline.rows import Rows

# A row's tag is the index of its log, and then this many bits for its place there.
PLACE_BITS = 40


@dataclass(frozen=True)
class Source:
    """Checked rows, in chunks that are made when they are needed."""

    count: int
    chunks: Iterator[Rows]
    place: Callable[[int], str]
    ascending: bool = False  # by stamp, and then by sensor


def chunk_size(engine: Engine) -> int:
    """So many rows and their results stay in the cache."""
    return max(64, min(4096, 2**19 // engine.writer.dtype.itemsize))


def merge(engine: Engine, sources: Sequence[Source], as_arrived: bool) -> Source:
    def place(tag: int) -> str:
        return sources[tag >> PLACE_BITS].place(tag & ((1 << PLACE_BITS) - 1))

    first = sources[0]
    if len(sources) == 1 and (as_arrived or (first.ascending and not engine.rules.delays.any())):
        return Source(first.count, first.chunks, place)
    words = np.empty((sum(source.count for source in sources), engine.writer.dtype.itemsize // 8), np.int64)
    filled = 0
    for source in sources:
        for chunk in source.chunks:
            words[filled : filled + len(chunk)] = engine.as_words(chunk)
            filled += len(chunk)
    rows: Rows = words.reshape(-1).view(engine.writer.dtype)
    if as_arrived:
        logs = np.split(rows["stamp"], np.cumsum([source.count for source in sources[:-1]]))
        arrivals = np.concatenate([_arrivals(stamps, engine.rules.max_jump) for stamps in logs])
        rows = words[np.argsort(arrivals, kind="stable")].reshape(-1).view(rows.dtype)
    else:
        rows = engine.writer.in_time_order(rows)
    return Source(len(rows), iter([rows]), place)


def _arrivals(stamps: NDArray[np.int64], max_jump: int) -> NDArray[np.int64]:
    """When each row of one log came: not before any above it, though one wild stamp holds none up."""
    following = np.append(stamps[1:], stamps[-1:])
    return np.maximum.accumulate(np.where(stamps - following > max_jump, following, stamps))
