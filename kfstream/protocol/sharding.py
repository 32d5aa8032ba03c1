"""Which shard holds an id, and dividing a fleet's block among the shards."""

from functools import lru_cache
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import MeasurementError
from kfstream.protocol.measurements import Block, is_block, read_block

Fields = dict[str, Any]


def shard_of(id: bytes, shards: int) -> int:
    """Part of the protocol and of the store's format. A CRC alone spreads numbered keys unevenly."""
    return (crc32(id) * 0x9E3779B1 & 0xFFFFFFFF) * shards >> 32


class HashRange(NamedTuple):
    """The ids of one shard: a range of the hash."""

    shard: int = 0
    of: int = 1

    def holds(self, id: str) -> bool:
        return shard_of(id.encode(), self.of) == self.shard

    def overlaps(self, other: "HashRange") -> bool:
        start, other_start = self.shard * other.of, other.shard * self.of  # over a common denominator
        return start < other_start + self.of and other_start < start + other.of


def fleet_block(id: str, body: Any) -> Block | None:
    """If the body is a block with keys whose rows can be told apart. Any other goes whole to the shard of its id."""
    if "/" in id or not is_block(body) or not body.get("keys"):
        return None
    try:
        block = read_block(body)
    except MeasurementError:
        return None
    return None if len(block.z) % len(block.t_ns) else block


def rows_of(body: Fields, block: Block, rows: NDArray[np.intp]) -> Fields:
    """The body of a fleet's block, cut down to these rows."""
    return body | {
        "t_ns": block.t_ns[rows].tobytes(),
        "z": block.z.reshape(len(block.t_ns), -1)[rows].tobytes(),
        "keys": list(map(body["keys"].__getitem__, rows.tolist())),
    }


def split_body(id: str, body: Any, shards: int) -> dict[int, Any]:
    """What goes to each shard that gets any."""
    if (block := fleet_block(id, body)) is None:
        return {shard_of(id.encode(), shards): body}
    rows_by_shard = _rows_by_shard(id, tuple(body["keys"]), shards)
    return {shard: rows_of(body, block, rows) for shard, rows in rows_by_shard.items()}


@lru_cache(maxsize=8)  # a fleet tends to send the same keys again
def _rows_by_shard(model: str, keys: tuple[str, ...], shards: int) -> dict[int, NDArray[np.intp]]:
    owners = np.array([shard_of(f"{model}/{key}".encode(), shards) for key in keys])
    return {shard: np.flatnonzero(owners == shard) for shard in np.unique(owners).tolist()}
