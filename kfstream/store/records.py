"""The journal's records. A batch is a msgpack list of them, and each is a list that starts with its kind.

They are in the order that the service acted, so acting on them again gives the same state. A published
message is applied first and stored soon after. A request is stored first, so that a failed write changes
nothing; an APPLIED record then says where it took effect.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import msgpack

Record = list[Any] | tuple[Any, ...]

# These numbers are part of the format.
MESSAGE = 0  # id, packed body
REQUEST = 1  # ticket, packed request
APPLIED = 2  # ticket
OPERATION = 3  # packed request, which took effect here
REFUSED = 4  # which measurement of the message or request before this was not taken; or nil for all of it
INVALID = 5  # id, count: measurements that were refused unread
EXTRAPOLATED = 6  # a list of (id, t_ns), all of one model
GAP = 7  # records were dropped here while the store was failing


def in_order_of_effect(batches: Iterable[bytes], waiting: dict[int, bytes]) -> Iterator[Record]:
    """The records, with each request as an OPERATION where it took effect.

    `waiting` holds, by ticket, the requests that are stored but not yet applied: before, and after.
    """
    for batch in batches:
        for record in msgpack.unpackb(batch):
            if record[0] == REQUEST:
                waiting[record[1]] = record[2]
            elif record[0] != APPLIED:
                yield record
            elif record[1] in waiting:
                yield OPERATION, waiting.pop(record[1])
            else:  # its batch has been pruned
                yield (GAP,)
