"""What the service needs of a store: numbered batches of the journal, and one snapshot made of named parts."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from kfstream.errors import KfstreamError

# Of everything in a store. Raise it, and migrate, for any change that an earlier release would misread.
# 2: models have new keys, and a timeline has new fields and its extras. `timeline.saving` reads format 1 by its
# layout, so a store is migrated by the snapshot that each start writes.
FORMAT = 2


class StoreError(KfstreamError):
    """The store cannot be opened, read or written."""

    code = "storage"


class LostStoreError(StoreError):
    """This process can no longer tell what is stored, so it must end without another reply."""


class FencedError(LostStoreError):
    """Another process has taken the store over."""

    code = "fenced"


def from_later_release(name: str, format: int) -> StoreError:
    return StoreError(f"{name}: has format {format}, from a later kfstream; this one reads up to {FORMAT}")


def damaged(name: str, detail: str) -> StoreError:
    return StoreError(
        f"{name}: the store is damaged ({detail}). It is left as it is: restore it from a backup, "
        "or move it aside to start afresh"
    )


@dataclass(frozen=True)
class Commit:
    number: int  # one more than the last; a number that failed is used again
    batch: bytes
    # Changes to the snapshot, by kind and key. None deletes a part.
    parts: dict[tuple[str, str], bytes | None] = field(default_factory=dict)


class Store(Protocol):
    """Each method raises StoreError. Calls may come from any thread, one at a time."""

    name: str

    def parts(self, kind: str) -> Iterator[tuple[str, bytes]]:
        """The snapshot's parts of one kind, each with its key."""

    def batches(self, after: int) -> Iterator[tuple[int, bytes]]:
        """In order, each with its number. The numbers are consecutive, but early ones may have been pruned."""

    def commit(self, commit: Commit) -> None:
        """Store all of it or none, and return once it would survive a power cut. Nothing is written before this."""

    def prune(self, through: int, keep_bytes: int, keep_seconds: float) -> int:
        """Drop the oldest batches, up to number `through`, past either bound. Returns the bytes that are left."""

    def close(self) -> None: ...


class ShardLayout(NamedTuple):
    """A division of the ids among stores. Each change in the number of shards makes a new one."""

    number: int
    shards: int


class StoreSet(Protocol):
    """All the stores of one service. The newest layout is in use; the others are kept for their journals."""

    name: str

    def layouts(self) -> dict[ShardLayout, float]:
        """Oldest first, each with the time at which it was made."""

    def opener(self, layout: ShardLayout, shard: int) -> Callable[[], Store]:
        """It can be pickled, and called in the shard's own process."""

    def drafting(self, layout: ShardLayout) -> AbstractContextManager[Callable[[int], Store]]:
        """Gives a function that opens each shard's new store. The layout exists only if no error is raised."""

    def drop(self, layout: ShardLayout) -> None: ...

    def close(self) -> None: ...
