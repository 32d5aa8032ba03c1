"""The control connection to one process.

Requests are pipelined. If the connection breaks, the unanswered ones are sent again in order on a new
one, and their (session, seq) makes the service apply each once.
"""

import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq
from zmq.utils.monitor import recv_monitor_message

from kfstream.client.parts import Call, Reply
from kfstream.errors import NoServiceError, ServiceError
from kfstream.protocol.codec import PROTOCOL
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sockets import Context, open_socket

# Requests in flight, well below the service's queue of replies.
_WINDOW = 1000
_PING_S, RETRY_S = 1.0, 0.1
_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_NOT_RUNNING = "is `kfstream serve` running?"
_NO_SHARD = "it is one of the service's shards, which is down or whose ports cannot be reached from here"
_WRONG_KEYS = (
    "something there breaks off the handshake. If the service has keys, KFSTREAM_SERVER_KEY must be its public one "
    "and KFSTREAM_CLIENT_KEY an allowed secret one; if it has none, use none"
)
_PING = [b"hello", b"", msgpack.packb({"op": "hello"})]
_Part = tuple[Call, bytes]


@dataclass(frozen=True)
class LinkContext:
    """What a client's links share."""

    context: Context
    poller: zmq.Poller
    credentials: Credentials | None


class Link:
    def __init__(
        self,
        shared: LinkContext,
        address: str,
        on_hello: Callable[[Reply], None] | None,
        run: str | None = None,
    ) -> None:
        """A link to a shard talks only to its `run`, since another process may have taken the port."""
        self._shared, self.address, self._on_hello, self._run = shared, address, on_hello, run
        self._waiting: deque[_Part] = deque()
        self._in_flight: dict[bytes, _Part] = {}
        self._socket: Any = None
        self._monitor: Any = None
        self._hello: Reply | None = None  # from this connection
        self._hint = self._usual_hint = _NO_SHARD if run else _NOT_RUNNING
        self._heard = self._pinged = self._connect_at = 0.0

    @property
    def is_busy(self) -> bool:
        return bool(self._in_flight or self._waiting)

    @property
    def is_connected(self) -> bool:
        return self._socket is not None

    def has_stalled(self, now: float) -> bool:
        return self.is_busy and self._heard > 0 and now - self._heard > RETRY_S

    def add(self, call: Call, packed: bytes) -> None:
        self._waiting.append((call, packed))

    def take_back(self) -> list[Call]:
        """Remove and return the unanswered calls."""
        calls = [call for call, _ in (*self._in_flight.values(), *self._waiting)]
        self._in_flight.clear()
        self._waiting.clear()
        return calls

    def move_to(self, address: str, run: str) -> None:
        if (address, run) != (self.address, self._run):
            self.disconnect()
            self.address, self._run, self._connect_at = address, run, 0.0

    def read(self, ready: dict[Any, int], now: float) -> None:
        if self._socket in ready:
            self._read_replies(now)
        if self._monitor in ready:
            self._lose_connection(recv_monitor_message(self._monitor)["event"], now)

    def write(self, now: float, patience: float, ping_every: float | None = None) -> None:
        """With `ping_every` it sends `hello` even when it has no requests."""
        if not self.is_busy and ping_every is None:
            self._heard = 0.0
            return
        self._heard = self._heard or now
        if now - self._heard > patience:
            self.disconnect()
            problem = f"no service answered at {self.address} within {patience:g} s; {self._hint}"
            self.fail_all(NoServiceError("no_service", problem))
        elif self._socket is None:
            self.connect(now)
        elif self._hello is not None:
            self._send_new(self._hello["message_bytes"])
            ping_at = self._pinged + ping_every if ping_every else max(self._heard, self._pinged) + _PING_S
            if now > ping_at:
                self._pinged = now
                self._send(_PING)

    def fail_all(self, error: ServiceError) -> None:
        self._heard = 0.0
        for call in self.take_back():
            call.answer(error)

    def disconnect(self) -> None:
        if self._socket is not None:
            self._socket.disable_monitor()
            for owned in (self._monitor, self._socket):
                self._shared.poller.unregister(owned)
                owned.close(linger=0)
        self._socket = self._monitor = self._hello = None
        self._waiting.extendleft(reversed(self._in_flight.values()))
        self._in_flight.clear()

    def _lose_connection(self, event: int, now: float) -> None:
        self.disconnect()
        self._connect_at = now + RETRY_S
        # A server that is stopping also hangs up in the handshake, so only a clear refusal ends the trying.
        self._hint = _WRONG_KEYS if event & _HANDSHAKE_FAILURES else self._usual_hint
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            problem = f"the service at {self.address} does not allow this client's key"
            self.fail_all(ServiceError("denied", problem))

    def connect(self, now: float) -> None:
        """Unless it is connected, or has just tried."""
        if self.is_connected or now < self._connect_at:
            return
        try:
            self._open(now)
        except zmq.ZMQError as error:  # as when there are more shards than `ulimit -n` allows
            if self._socket is not None:
                self._socket.close()
            self._socket = None
            self.fail_all(ServiceError("limit", f"cannot open a socket to {self.address}: {error}"))

    def _open(self, now: float) -> None:
        self._socket = open_socket(self._shared.context, zmq.DEALER, self.address)
        if self._shared.credentials:
            self._shared.credentials.show_on(self._socket)
        # ZeroMQ's own reconnect would deliver queued requests ahead of earlier ones that were lost.
        # It is put off, not switched off: -1 can cut a reply between its frames, which aborts the process.
        self._socket.reconnect_ivl = 86_400_000
        self._socket.sndhwm = self._socket.rcvhwm = 0
        events = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED | _HANDSHAKE_FAILURES
        self._monitor = self._socket.get_monitor_socket(events, f"inproc://monitor-{secrets.token_hex(8)}")
        self._shared.poller.register(self._socket, zmq.POLLIN)
        self._shared.poller.register(self._monitor, zmq.POLLIN)
        self._pinged = now
        with suppress(zmq.ZMQError):
            self._socket.connect(self.address)
        self._send(_PING)

    def _send(self, frames: list[bytes]) -> None:
        with suppress(zmq.Again):  # the connection has broken, as the monitor is about to say
            self._socket.send_multipart(frames, zmq.DONTWAIT)

    def _send_new(self, most_bytes: int) -> None:
        while len(self._in_flight) < _WINDOW and self._waiting:
            call, packed = part = self._waiting.popleft()
            if len(packed) > most_bytes:
                problem = (
                    f"the request has {len(packed)} bytes, and the service's limit is {most_bytes}; split it"
                )
                call.answer(ServiceError("limit", problem))
            else:
                self._in_flight[tag := b"%d" % call.number] = part
                self._send([tag, b"", packed])

    def _read_replies(self, now: float) -> None:
        for _ in range(_WINDOW):
            try:
                frames = self._socket.recv_multipart(zmq.DONTWAIT)
                reply = msgpack.unpackb(frames[-1])
                is_ping, ok = frames[0] == _PING[0], reply["ok"]
                if is_ping and reply["protocol"] != PROTOCOL:
                    raise ValueError
            except zmq.Again:
                return
            except (ValueError, TypeError, KeyError, msgpack.UnpackException):
                self.disconnect()
                self.fail_all(ServiceError("protocol", f"{self.address} does not speak protocol {PROTOCOL}"))
                return
            if is_ping and self._run not in (None, reply.get("run")):
                self._lose_connection(zmq.EVENT_DISCONNECTED, now)
                return
            self._heard = now
            if is_ping:
                self._hello = reply
                if self._on_hello:
                    self._on_hello(reply)
            elif part := self._in_flight.pop(frames[0], None):
                part[0].answer(
                    reply if ok else ServiceError(reply["error"]["code"], reply["error"]["message"])
                )
