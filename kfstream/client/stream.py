"""The estimates socket, for both kinds of subscription. It follows shards as they move."""

import secrets
from collections import deque
from typing import Any

import msgpack
import zmq

from kfstream.client.connection import MAP_EVERY_S, Connection
from kfstream.errors import NoServiceError
from kfstream.protocol.addresses import MARKER, estimate_topic
from kfstream.protocol.estimates import Estimate, Event, read_estimates, read_event
from kfstream.protocol.sockets import next_message, open_socket

_QUEUE = 100_000
# Between asking whether the subscription has arrived; about five seconds in all.
PAUSES = [0.001 * 1.5**turn for turn in range(20)]


class Stream:
    def __init__(self, connection: Connection, hello: dict[str, Any], prefix: str, events: bool) -> None:
        self._prefix, self._events = prefix, events
        self._unread: deque[Estimate | Event] = deque()
        self._connection, self._addresses = connection, set(connection.estimates)
        # One process keeps its port, and if it comes back as shards, their forwarder has it.
        self._is_sharded = "forwarder" in hello
        self.longest_wait = MAP_EVERY_S / 2 if self._is_sharded else 1.0  # between calls of `take`
        self.socket = open_socket(connection.context, zmq.SUB, "".join(self._addresses))
        if connection.credentials:
            connection.credentials.show_on(self.socket)
        self.socket.rcvhwm = _QUEUE
        for address in self._addresses:
            self.socket.connect(address)
        connection.watch_store()
        if self._is_sharded:
            connection.follow_map()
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
        where = ", ".join(sorted(self._addresses)[:8])
        problem = f"the service answers, but its estimates at {where} cannot be reached"
        return NoServiceError("no_service", problem)

    def follow(self, is_drained: bool = False) -> None:
        """A shard's old address is left only after its remaining messages have been read."""
        if not self._is_sharded or (current := self._connection.estimates) == self._addresses:
            return
        for address in current - self._addresses:
            self.socket.connect(address)
        for address in self._addresses - current if is_drained else ():
            self.socket.disconnect(address)
        self._addresses = set(current) if is_drained else self._addresses | current

    def take(self) -> Estimate | Event | None:
        """The next item that has arrived, without waiting."""
        while not self._unread:
            self.follow()
            if (frames := next_message(self.socket)) is None:
                self.follow(is_drained=True)
                return None
            topic, body = frames
            if not topic.startswith(b"!"):
                estimates = read_estimates(msgpack.unpackb(body))
                self._unread.extend(each for each in estimates if f"{each.id}\0".startswith(self._prefix))
            elif self._events:
                self._unread.append(read_event(msgpack.unpackb(body)))
        return self._unread.popleft()
