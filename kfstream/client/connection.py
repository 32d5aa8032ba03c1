"""The control connection that both clients use. One thread owns its socket.

Requests are pipelined. If the connection breaks, the unanswered ones are sent again in order on a new
one, and their (session, seq) makes the service apply each once.
"""

import itertools
import queue
import secrets
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq
from zmq.utils.monitor import recv_monitor_message

from kfstream.errors import MeasurementError, NoServiceError, ServiceError
from kfstream.protocol.addresses import endpoint, split_address
from kfstream.protocol.codec import PROTOCOL
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sockets import Bell, open_socket

Reply = dict[str, Any]

# Requests in flight, well below the service's queue of replies.
_WINDOW = 1000
_PING_S = 1.0
_RETRY_S = 0.1
_FIRST_CONTACT_S, _LATER_CONTACT_S = 3.0, 10.0
_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_NOT_RUNNING = "is `kfstream serve` running?"
_WRONG_KEYS = (
    "something there breaks off the handshake. If the service has keys, KFSTREAM_SERVER_KEY must be its public one "
    "and KFSTREAM_CLIENT_KEY an allowed secret one; if it has none, use none"
)
_PING = [b"hello", b"", msgpack.packb({"op": "hello"})]


@dataclass(slots=True)
class _Call:
    frames: list[bytes]
    future: Future[Reply]


def _listed(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "items"):
        return dict(value)
    raise TypeError(f"a value of type {type(value).__name__} cannot be sent")


class Connection:
    def __init__(self, address: str, timeout: float | None, credentials: Credentials | None) -> None:
        self.credentials = credentials
        self.address = endpoint(*split_address(address))
        self.timeout = timeout
        self.context = zmq.Context()
        self._session = secrets.token_hex(12)
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self._closed = False
        self._submitted: queue.SimpleQueue[_Call] = queue.SimpleQueue()
        self._bell = Bell()

        # The thread's own.
        self._in_flight: dict[bytes, _Call] = {}
        self._poller = zmq.Poller()
        self._poller.register(self._bell.heard_on, zmq.POLLIN)
        self._socket: Any = None
        self._monitor: Any = None
        self._hello: Reply | None = None  # from this connection
        self._has_met = False
        self._hint = _NOT_RUNNING
        self._heard = self._pinged = self._connect_at = 0.0
        self._thread = threading.Thread(target=self._run, name="kfstream client", daemon=True)
        self._thread.start()

    def submit(self, request: dict[str, Any]) -> Future[Reply]:
        """The future fails with ServiceError if the request is refused or the service is silent."""
        future: Future[Reply] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if self._closed:
                raise ServiceError("closed", "the client is closed")
            seq = next(self._numbers)
            try:
                packed = msgpack.packb(request | {"session": self._session, "seq": seq}, default=_listed)
            except (TypeError, ValueError, OverflowError) as error:
                raise MeasurementError(f"{request['op']}: {error}") from None
            self._submitted.put(_Call([b"%d" % seq, b"", packed], future))
            self._bell.ring()
        return future

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._bell.ring()
        self._thread.join()
        self._bell.close()
        self.context.destroy(linger=0)

    def _is_busy(self) -> bool:
        return bool(self._in_flight) or not self._submitted.empty()

    def _run(self) -> None:
        try:
            while not self._closed:
                self._turn()
        finally:
            self._disconnect()
            self._fail_all(ServiceError("closed", "the client was closed before the service answered"))

    def _turn(self) -> None:
        was_busy = self._is_busy()
        if not was_busy:
            self._heard = 0.0
        ready = dict(self._poller.poll(round(_RETRY_S * 1000) if was_busy else None))
        now = time.monotonic()
        self._heard = self._heard or now
        if self._bell.heard_on in ready:
            self._bell.clear()
        if self._socket in ready:
            self._read_replies(now)
        if self._monitor in ready:
            self._lose_connection(recv_monitor_message(self._monitor)["event"], now)
        if not self._is_busy():
            return
        patience = self.timeout or (_LATER_CONTACT_S if self._has_met else _FIRST_CONTACT_S)
        if now - self._heard > patience:
            self._disconnect()
            self._fail_all(
                NoServiceError(
                    "no_service", f"no service answered at {self.address} within {patience:g} s; {self._hint}"
                )
            )
        elif self._socket is None:
            if now >= self._connect_at:
                self._connect(now)
        elif self._hello is not None:
            self._send_new(self._hello["message_bytes"])
            if now - max(self._heard, self._pinged) > _PING_S:
                self._pinged = now
                self._send(_PING)

    def _lose_connection(self, event: int, now: float) -> None:
        self._disconnect()
        self._connect_at = now + _RETRY_S
        # A server that is stopping also hangs up in the handshake, so only a clear refusal ends the trying.
        self._hint = _WRONG_KEYS if event & _HANDSHAKE_FAILURES else _NOT_RUNNING
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._fail_all(
                ServiceError("denied", f"the service at {self.address} does not allow this client's key")
            )

    def _connect(self, now: float) -> None:
        self._socket = open_socket(self.context, zmq.DEALER, self.address)
        if self.credentials:
            self.credentials.show_on(self._socket)
        # ZeroMQ's own reconnect would deliver queued requests ahead of earlier ones that were lost.
        # It is put off, not switched off: -1 can cut a reply between its frames, which aborts the process.
        self._socket.reconnect_ivl = 86_400_000
        self._socket.sndhwm = self._socket.rcvhwm = 0
        self._monitor = self._socket.get_monitor_socket(
            zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED | _HANDSHAKE_FAILURES,
            f"inproc://monitor-{secrets.token_hex(8)}",
        )
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._pinged = now
        with suppress(zmq.ZMQError):
            self._socket.connect(self.address)
        self._send(_PING)

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.disable_monitor()
            for owned in (self._monitor, self._socket):
                self._poller.unregister(owned)
                owned.close(linger=0)
        self._socket = self._monitor = self._hello = None

    def _send(self, frames: list[bytes]) -> None:
        with suppress(zmq.Again):  # the connection has broken, as the monitor is about to say
            self._socket.send_multipart(frames, zmq.DONTWAIT)

    def _send_new(self, most_bytes: int) -> None:
        while len(self._in_flight) < _WINDOW and not self._submitted.empty():
            call = self._submitted.get()
            if (size := len(call.frames[-1])) > most_bytes:
                problem = f"the request has {size} bytes, and the service's limit is {most_bytes}; split it"
                call.future.set_exception(ServiceError("limit", problem))
            else:
                self._in_flight[call.frames[0]] = call
                self._send(call.frames)

    def _read_replies(self, now: float) -> None:
        for _ in range(_WINDOW):
            try:
                frames = self._socket.recv_multipart(zmq.DONTWAIT)
                reply = msgpack.unpackb(frames[-1])
                is_hello, ok = frames[0] == _PING[0], reply["ok"]
                if is_hello and reply["protocol"] != PROTOCOL:
                    raise ValueError
            except zmq.Again:
                return
            except (ValueError, TypeError, KeyError, msgpack.UnpackException):
                self._disconnect()
                self._fail_all(ServiceError("protocol", f"{self.address} does not speak protocol {PROTOCOL}"))
                return
            self._heard = now
            if is_hello and self._hello is None:
                self._hello, self._has_met = reply, True
                for unanswered in self._in_flight.values():
                    self._send(unanswered.frames)
            elif call := self._in_flight.pop(frames[0], None):
                if ok:
                    call.future.set_result(reply)
                else:
                    call.future.set_exception(ServiceError(reply["error"]["code"], reply["error"]["message"]))

    def _fail_all(self, error: ServiceError) -> None:
        calls, self._in_flight = list(self._in_flight.values()), {}
        while not self._submitted.empty():
            calls.append(self._submitted.get())
        for call in calls:
            call.future.set_exception(error)
