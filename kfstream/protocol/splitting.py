"""Dividing a fleet's block among the shards."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import MeasurementError
from kfstream.protocol.measurements import Block, is_block, read_block
from kfstream.protocol.sharding import Fields, shard_of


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
