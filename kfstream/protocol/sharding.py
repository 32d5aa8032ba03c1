"""Which shard holds an id, and how the shards' replies become one."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from zlib import crc32

Fields = dict[str, Any]
_MOST_PROBLEMS = 10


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
        return (
            self.shard * other.of < (other.shard + 1) * self.of
            and other.shard * self.of < (self.shard + 1) * other.of
        )


def merged(op: str, replies: Sequence[Fields]) -> Fields:
    """The replies of several shards to `send`, `list`, `stats` or `subscribed`, as one process would give them."""
    whole = dict(replies[0])
    if op == "subscribed":
        whole["subscribed"] = all(reply["subscribed"] for reply in replies)
    elif op == "list":
        whole["ids"] = sorted(id for reply in replies for id in reply["ids"])
    elif op == "send":
        whole["outcomes"] = _sums([reply["outcomes"] for reply in replies])
        if problems := dict.fromkeys(each for reply in replies for each in reply.get("problems", ())):
            whole["problems"] = list(problems)[:_MOST_PROBLEMS]
    else:
        whole |= {key: _sums([reply[key] for reply in replies]) for key in ("outcomes", "rates", "health")}
        whole |= _sums(replies, "instances", "backlog")
        whole["uptime"] = max(reply["uptime"] for reply in replies)
        if whole["journal"]:
            journals = [reply["journal"] for reply in replies]
            error = next((each["error"] for each in journals if each["error"]), None)
            sums = _sums(journals, "bytes", "unstored_bytes", "failures")
            whole["journal"] = journals[0] | sums | {"error": error}
    return whole


def _sums(maps: Sequence[Fields], *keys: str) -> Fields:
    total: Counter[str] = Counter()
    for each in maps:
        total.update({key: each[key] for key in keys or each})
    return dict(total)
