"""Replies by (session, seq), so that a request that is sent again applies once."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

_REPLIES_OF_A_SESSION = 2048  # twice our clients' window
_REPLIES = 100_000
_SESSIONS = 100_000


def fallback_reply(op: str) -> dict[str, Any]:
    """For a repeat whose first reply is no longer known."""
    return {"outcomes": {}} if op == "send" else {}


@dataclass(slots=True)
class Session:
    floor: int = -(2**63)  # the highest seq whose reply has been forgotten
    replies: OrderedDict[int, Any] = field(default_factory=OrderedDict)

    def earlier_reply(self, seq: int, forgotten: Any) -> Any:
        """None if the request is new."""
        return self.replies.get(seq, forgotten if seq <= self.floor else None)

    def forget_oldest(self) -> None:
        self.floor = max(self.floor, self.replies.popitem(last=False)[0])


class Sessions:
    def __init__(self) -> None:
        self.by_name: OrderedDict[Any, Session] = OrderedDict()  # the longest unused first
        self.touched: set[Any] = set()  # since the last snapshot
        self._with_replies: OrderedDict[Any, Session] = OrderedDict()
        self._replies = 0

    def earlier_reply(self, name: Any, seq: int, forgotten: Any) -> Any:
        session = self.by_name.get(name)
        return session and session.earlier_reply(seq, forgotten)

    def remember(self, name: Any, seq: int, reply: Any) -> None:
        session = self.by_name.get(name) or Session()
        for sessions in (self.by_name, self._with_replies):
            sessions[name] = session
            sessions.move_to_end(name)
        session.replies[seq] = reply
        self._replies += 1
        self.touched.add(name)
        if len(session.replies) > _REPLIES_OF_A_SESSION:
            self._forget_one(name)
        elif self._replies > _REPLIES:
            self._forget_one(next(iter(self._with_replies)))
        if len(self.by_name) > _SESSIONS:
            oldest = next(iter(self.by_name))
            while oldest in self._with_replies:
                self._forget_one(oldest)
            del self.by_name[oldest]
            self.touched.add(oldest)

    def restore(self, name: Any, session: Session) -> None:
        self.by_name[name] = session
        if session.replies:
            self._with_replies[name] = session
            self._replies += len(session.replies)

    def _forget_one(self, name: Any) -> None:
        self.by_name[name].forget_oldest()
        self._replies -= 1
        self.touched.add(name)
        if not self.by_name[name].replies:
            del self._with_replies[name]
