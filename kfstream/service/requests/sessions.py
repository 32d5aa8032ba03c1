"""Replies by (session, seq), so that a request that is sent again applies once."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfstream.protocol.operations import OPERATIONS, AboutOne, Request, Send
from kfstream.protocol.sharding import Fields, HashRange, fleet_block, rows_of

_REPLIES_OF_A_SESSION = 2048  # twice our clients' window
_REPLIES = 100_000
_SESSIONS = 100_000


@dataclass(slots=True)
class Session:
    floor: int = -(2**63)  # the highest seq whose reply has been forgotten
    replies: OrderedDict[int, Any] = field(default_factory=OrderedDict)

    def earlier_reply(self, seq: int, forgotten: Any) -> Any:
        """None if the request is new. One that was refused may be tried again, until a later one has come."""
        reply = self.replies.get(seq, forgotten if seq <= self.floor else None)
        was_refused = type(reply) is dict and "error" in reply
        return None if was_refused and seq == next(reversed(self.replies)) else reply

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
        self._replies += seq not in session.replies
        session.replies[seq] = reply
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


class InheritedSessions:
    """The sessions of the shards of earlier layouts, so that a request applies once across resharding.

    They are kept by shard, because a fleet's block may have been applied on only some of them.
    """

    def __init__(self) -> None:
        self.by_session: dict[Any, list[tuple[HashRange, Session]]] = {}

    def add(self, hash_range: HashRange, sessions: Iterable[tuple[Any, Session]]) -> None:
        for name, session in sessions:
            self.by_session.setdefault(name, []).append((hash_range, session))

    def check(self, request: Request) -> tuple[Fields | None, Fields | None]:
        """The reply, if all of the request was applied; or else the rest of its body, if part of it was."""
        operation = OPERATIONS[request.op]
        if not operation.journalled or request.seq is None or not isinstance(request, AboutOne):
            return None, None
        applied = [
            (old, reply)
            for old, session in self.by_session[request.session]
            if (reply := session.earlier_reply(request.seq, operation.fallback_reply)) is not None
        ]
        if not (applied and isinstance(request, Send) and (block := fleet_block(request.id, request.body))):
            return next((reply for old, reply in applied if old.holds(request.id)), None), None
        ids = (f"{request.id}/{key}" for key in request.body["keys"])
        is_new = [not any(old.holds(id) for old, _ in applied) for id in ids]
        if not any(is_new):
            return operation.fallback_reply, None
        return None, rows_of(request.body, block, np.flatnonzero(is_new))
