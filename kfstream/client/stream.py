"""The estimates socket, for both kinds of subscription."""

import secrets
from collections import deque
from typing import Any

import msgpack
import zmq

from kfstream.client.connection import Connection
from kfstream.errors import NoServiceError
from kfstream.protocol.addresses import MARKER, estimate_topic, reachable
from kfstream.protocol.estimates import Estimate, Event, read_estimates, read_event
from kfstream.protocol.sockets import open_socket

_QUEUE = 100_000
# Between asking whether the subscription has arrived; about five seconds in all.
PAUSES = [0.001 * 1.5**turn for turn in range(20)]


class Stream:
    def __init__(self, connection: Connection, hello: dict[str, Any], prefix: str, events: bool) -> None:
        self._prefix, self._events = prefix, events
        self._unread: deque[Estimate | Event] = deque()
        self._address = reachable(hello["shards"][0]["estimates"], connection.address)
        self.socket = open_socket(connection.context, zmq.SUB, self._address)
        if connection.credentials:
            connection.credentials.show_on(self.socket)
        self.socket.rcvhwm = _QUEUE
        self.socket.connect(self._address)
        self.socket.subscribe(prefix)
        if "/" in prefix:  # a fleet's blocks come under the model's name
            self.socket.subscribe(estimate_topic(prefix.partition("/")[0]))
        if events:
            self.socket.subscribe(f"!{prefix}")
        # Subscriptions arrive in order: once the service has seen this one, it has the others.
        marker = MARKER + secrets.token_bytes(12)
        self.socket.subscribe(marker)
        self.question = {"op": "subscribed", "marker": marker}

    def give_up(self) -> NoServiceError:
        self.socket.close()
        return NoServiceError(
            "no_service", f"the service answers, but its estimates at {self._address} cannot be reached"
        )

    def take(self) -> Estimate | Event | None:
        """The next item that has arrived, without waiting."""
        while not self._unread:
            try:
                topic, body = self.socket.recv_multipart(zmq.DONTWAIT)
            except zmq.Again:
                return None
            if not topic.startswith(b"!"):
                estimates = read_estimates(msgpack.unpackb(body))
                self._unread.extend(each for each in estimates if f"{each.id}\0".startswith(self._prefix))
            elif self._events:
                self._unread.append(read_event(msgpack.unpackb(body)))
        return self._unread.popleft()
