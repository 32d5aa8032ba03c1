"""What the service needs of a store: numbered batches of the journal, and one snapshot made of named parts."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

from kfstream.errors import KfstreamError

# Of everything in a store. Raise it, and migrate, for any change that an earlier release would misread.
FORMAT = 1


class StoreError(KfstreamError):
    """The store cannot be opened, read or written."""

    code = "storage"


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
