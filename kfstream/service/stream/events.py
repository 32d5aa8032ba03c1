"""Events for subscribers and for the log, rate-limited against a flood of bad input."""

import logging
import time
from collections.abc import Callable
from typing import Any

import msgpack

from kfstream.protocol.addresses import event_topic
from kfstream.protocol.sharding import Fields

Publish = Callable[[bytes, bytes], None]  # a topic and a body

_log = logging.getLogger(__name__)
# In any one second. Those past it are summed into one event when the second ends.
_EACH_ID_AND_KIND = 10
_IDS_AND_KINDS = 1000


class Events:
    def __init__(self, publish: Publish) -> None:
        self._publish = publish
        self._sent: dict[tuple[str, str], int] = {}
        self._waiting: dict[tuple[str, str], Fields] = {}
        self.due: float | None = None  # when `tick` has work
        self.silent = False

    def report(
        self, id: str, kind: str, message: str, t_ns: int | None = None, count: int = 1, **more: Any
    ) -> None:
        if self.silent:
            return
        if self.due is None:
            self.due = time.monotonic() + 1
        event: Fields = {"id": id, "kind": kind, "message": message, "count": count, "t_ns": t_ns} | more
        key = (id, kind)
        if key not in self._sent and len(self._sent) >= _IDS_AND_KINDS:
            key = ("", kind)
            event |= {"id": "", "message": f"many ids, among them {id!r}: {message}"}
        sent = self._sent[key] = self._sent.get(key, 0) + 1
        if sent <= _EACH_ID_AND_KIND:
            self._send(event)
        else:
            event["count"] += self._waiting[key]["count"] if key in self._waiting else 0
            self._waiting[key] = event

    def tick(self, now: float) -> None:
        if self.due is not None and now >= self.due:
            for event in self._waiting.values():
                self._send(event)
            self._sent, self._waiting, self.due = {}, {}, None

    def _send(self, event: Fields) -> None:
        self._publish(event_topic(event["id"]), msgpack.packb(event))
        times = f" ({event['count']} like it)" if event["count"] > 1 else ""
        _log.warning("%r %s: %s%s", event["id"], event["kind"], event["message"], times)
