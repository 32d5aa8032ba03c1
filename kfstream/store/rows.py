"""The rules for stored rows, whatever database holds them: checksums, numbering and retention."""

import time
import zlib
from collections.abc import Iterable, Iterator

from kfstream.store.interface import damaged

# A batch's `position` counts the bytes of all earlier ones, with this much more for each.
BYTES_OF_A_ROW = 32
_PRUNE_AT_ONCE = 20_000


def batch_checksum(number: int, batch: bytes) -> int:
    return zlib.crc32(batch, zlib.crc32(b"batch %d" % number))


def part_checksum(kind: str, key: str, part: bytes) -> int:
    return zlib.crc32(part, zlib.crc32(f"{kind} {key}".encode()))


def checked_parts(
    name: str, kind: str, rows: Iterable[tuple[str, int, bytes]]
) -> Iterator[tuple[str, bytes]]:
    for key, checksum, part in rows:
        if not isinstance(part, bytes) or part_checksum(kind, key, part) != checksum:
            raise damaged(name, f"the checksum of {f'{kind} {key}'[:80]!r} is wrong")
        yield key, part


def checked_batches(name: str, rows: Iterable[tuple[int, int, bytes]]) -> Iterator[tuple[int, bytes]]:
    expected = None
    for number, checksum, batch in rows:
        if expected not in (None, number):
            raise damaged(name, f"batch {expected} of the journal is missing")
        if not isinstance(batch, bytes) or batch_checksum(number, batch) != checksum:
            raise damaged(name, f"the checksum of 'batch {number}' is wrong")
        expected = number + 1
        yield number, batch


def first_to_keep(
    oldest: Iterable[tuple[int, float, int]], through: int, from_position: int, keep_seconds: float
) -> tuple[int, int]:
    """Its number and position. `oldest` gives each batch's number, time of writing and position, in order.

    The newest always stays, to carry the position on.
    """
    number, position, too_old = 0, 0, time.time() - keep_seconds
    for count, (number, written, position) in enumerate(oldest):
        expired = position < from_position or written < too_old
        if not expired or number > through or count >= _PRUNE_AT_ONCE:
            break
    return number, position
