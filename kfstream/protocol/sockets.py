"""ZeroMQ sockets with the options that all of ours need."""

import zmq

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]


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
