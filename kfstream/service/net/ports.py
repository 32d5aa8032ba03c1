"""The service's sockets."""

import logging
import random
from contextlib import ExitStack, suppress
from typing import Any

import msgpack
import zmq
import zmq.backend
from zmq.utils.monitor import recv_monitor_message

from kfstream.errors import ServiceError
from kfstream.limits import Limits
from kfstream.protocol.addresses import SOCKETS, endpoint
from kfstream.protocol.sockets import Context, Socket, next_message, open_socket
from kfstream.service.net.access import Access

_log = logging.getLogger(__name__)
# Messages queued for each peer. Past these a sender is slowed, and a reader misses estimates or replies.
_INCOMING_QUEUE = 100_000
_OUTGOING_QUEUE = 10_000
# From one socket in one turn, so that a flood on it cannot keep the others waiting.
_MESSAGES_A_TURN, _BYTES_A_TURN = 256, 1 << 20
_KINDS = zmq.ROUTER, zmq.SUB, zmq.XPUB  # in the order of SOCKETS
_NO_WAIT, _MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE)
_send_frame = zmq.backend.Socket.send  # without the wrapper for draft options, which triples its time


def _service_socket(context: Context, kind: int, address: str, limits: Limits) -> Socket:
    socket = open_socket(context, kind, address)
    socket.rcvhwm = _INCOMING_QUEUE
    # Past this ZeroMQ drops the peer without a word, so it lies above the limit that we explain.
    socket.maxmsgsize = 2 * limits.message_bytes
    if kind == zmq.SUB:
        socket.subscribe(b"")
    else:
        socket.sndhwm = _OUTGOING_QUEUE
    if kind == zmq.ROUTER:
        socket.router_mandatory = 1
    return socket


def waiting_messages(socket: Socket, turns: int = 1) -> list[list[bytes]]:
    """Messages that have arrived, without waiting for more."""
    messages, most, most_bytes = [], turns * _MESSAGES_A_TURN, turns * _BYTES_A_TURN
    while most > 0 and most_bytes > 0 and (frames := next_message(socket)):
        messages.append(frames)
        most, most_bytes = most - 1, most_bytes - len(frames[-1])
    return messages


def send_message(socket: Socket, frames: list[bytes]) -> None:
    """Raises zmq.Again rather than wait."""
    for frame in frames[:-1]:
        _send_frame(socket, frame, _NO_WAIT | _MORE)
    _send_frame(socket, frames[-1], _NO_WAIT)


class Ports:
    """The three bound sockets. Port 0 picks three free ports in a row."""

    def __init__(self, context: Context, host: str, port: int, limits: Limits, access: Access | None) -> None:
        self._pack = msgpack.Packer().pack
        attempts = [port] if port else random.sample(range(20_000, 32_000, 3), 50)
        for first in attempts:
            self.endpoints = {name: endpoint(host, first + offset) for offset, name in enumerate(SOCKETS)}
            with ExitStack() as opened:
                try:
                    sockets = []
                    for kind, address in zip(_KINDS, self.endpoints.values(), strict=True):
                        sockets.append(opened.enter_context(_service_socket(context, kind, address, limits)))
                        if access:
                            access.guard(sockets[-1])
                        sockets[-1].bind(address.replace("//localhost:", "//127.0.0.1:"))
                except zmq.ZMQError as error:
                    problem = f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}"
                    continue
                opened.pop_all()
            self.control, self.measurements, self.estimates = sockets
            return
        raise ServiceError(
            "bind", f"{problem}. The service needs three ports in a row; choose with --host and --port"
        )

    def publish(self, topic: bytes, body: bytes) -> None:
        _send_frame(self.estimates, topic, _NO_WAIT | _MORE)
        _send_frame(self.estimates, body, _NO_WAIT)

    def reply(self, envelope: list[bytes], fields: dict[str, Any]) -> None:
        # A peer that has gone, or reads none of its replies, must not hold up the others.
        with suppress(zmq.ZMQError):
            send_message(self.control, [*envelope, self._pack(fields)])


class Upstream:
    """A subscription to a sensor that binds its own PUB socket."""

    def __init__(self, context: Context, address: str, limits: Limits) -> None:
        self._address = address if "://" in address else f"tcp://{address}"
        self.socket = _service_socket(context, zmq.SUB, address, limits)
        self.monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self.due: float | None = None
        try:
            self.socket.connect(self._address)
        except zmq.ZMQError:
            raise ServiceError(
                "bad_address", f"--subscribe {address}: expected tcp://HOST:PORT or ipc://PATH"
            ) from None

    def reconnect_if_due(self, ready: dict[Socket, int], now: float) -> None:
        """ZeroMQ reconnects by itself, except after a message past its size limit."""
        if self.monitor in ready:
            lost = recv_monitor_message(self.monitor)["event"] == zmq.EVENT_DISCONNECTED
            self.due = now + 1 if lost else None
        if self.due is not None and now >= self.due:
            _log.warning(
                "%s sent a message past the size limit, or is no PUB socket; reconnecting", self._address
            )
            self.due = None
            self.socket.disconnect(self._address)
            self.socket.connect(self._address)
