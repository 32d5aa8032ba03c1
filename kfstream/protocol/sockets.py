"""ZeroMQ sockets with the options that all of ours need."""

from contextlib import suppress
from socket import socketpair

import zmq

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]
_NO_WAIT = int(zmq.DONTWAIT)


def open_socket(context: Context, kind: int, address: str) -> Socket:
    """A socket that is ready to bind or connect to `address`."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in address
    # TCP keepalive, because ZeroMQ's own heartbeats can abort a process whose queue is full.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 30
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 10, 3
    if kind == zmq.SUB:
        socket.sndhwm = 0  # or subscriptions past the mark are dropped
    return socket


def next_message(socket: Socket) -> list[bytes] | None:
    """If one has arrived. Quicker than `recv_multipart`."""
    try:
        frame = socket.recv(_NO_WAIT, False)
    except zmq.Again:
        return None
    frames = [frame.bytes]
    while frame.more:
        frame = socket.recv(0, False)
        frames.append(frame.bytes)
    return frames


class Waker:
    """How a signal or another thread wakes the poll loop."""

    def __init__(self) -> None:
        self._reader, self._writer = socketpair()
        self._writer.setblocking(False)
        self.read_fd, self.write_fd = self._reader.fileno(), self._writer.fileno()

    def wake(self) -> None:
        with suppress(OSError):
            self._writer.send(b"\0")

    def clear(self) -> None:
        self._reader.recv(65536)

    def close(self) -> None:
        self._reader.close()
        self._writer.close()
