"""The sessions that the shards of earlier layouts left, so that a request applies once across a change of shards.

They stay apart by shard, because a fleet's block may have been applied on some of them and not on others.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kfstream.protocol.requests import CHANGES, AboutOne, Request, Send
from kfstream.protocol.sharding import Fields, HashRange
from kfstream.protocol.splitting import fleet_block, rows_of
from kfstream.service.requests.sessions import Session, fallback_reply


class InheritedSessions:
    def __init__(self) -> None:
        self.by_session: dict[Any, list[tuple[HashRange, Session]]] = {}

    def add(self, hash_range: HashRange, sessions: Iterable[tuple[Any, Session]]) -> None:
        for name, session in sessions:
            self.by_session.setdefault(name, []).append((hash_range, session))

    def check(self, request: Request) -> tuple[Fields | None, Fields | None]:
        """The reply, if all of the request was applied; or else the rest of its body, if part of it was."""
        if request.op not in CHANGES or request.seq is None or not isinstance(request, AboutOne):
            return None, None
        applied = [
            (hash_range, reply)
            for hash_range, session in self.by_session[request.session]
            if (reply := session.earlier_reply(request.seq, fallback_reply(request.op))) is not None
        ]
        if (
            not applied
            or not isinstance(request, Send)
            or not (block := fleet_block(request.id, request.body))
        ):
            return next((reply for hash_range, reply in applied if hash_range.holds(request.id)), None), None
        is_new = [
            not any(hash_range.holds(f"{request.id}/{key}") for hash_range, _ in applied)
            for key in request.body["keys"]
        ]
        if not any(is_new):
            return fallback_reply(request.op), None
        return None, rows_of(request.body, block, np.flatnonzero(is_new))
