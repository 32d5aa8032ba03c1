"""Replies by (session, seq), so that a request that is sent again applies once."""

from collections import OrderedDict
from typing import Any

Key = tuple[Any, int]
_REPLIES_KEPT = 50_000
_SESSIONS_KEPT = 50_000


class Sessions:
    def __init__(self) -> None:
        self.replies: OrderedDict[Key, Any] = OrderedDict()
        # The highest seq of each session whose reply has been forgotten.
        self.floors: OrderedDict[Any, int] = OrderedDict()

    def was_applied(self, key: Key) -> bool:
        session, seq = key
        return key in self.replies or (session in self.floors and seq <= self.floors[session])

    def remember(self, key: Key, reply: Any) -> None:
        self.replies[key] = reply
        if len(self.replies) > _REPLIES_KEPT:
            (session, seq), _ = self.replies.popitem(last=False)
            self.floors[session] = max(seq, self.floors.pop(session, seq))
            if len(self.floors) > _SESSIONS_KEPT:
                self.floors.popitem(last=False)
