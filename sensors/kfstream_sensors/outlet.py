"""A publishing socket that knows whether anyone listens, and waits where a plain PUB would drop."""

import logging
import math
import time

import zmq

from kfstream.errors import ServiceError, quoted
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sockets import Context, open_socket
from kfstream_sensors.stop import CHECK_SECONDS, Stop

log = logging.getLogger("kfstream.sim")

PATIENCE_SECONDS = 3


class Outlet:
    def __init__(self, context: Context, endpoint: str, stop: Stop, *, bind: bool) -> None:
        self._stop = stop
        self._bound = bind
        self._topics: set[bytes] = set()
        self._socket = open_socket(context, zmq.XPUB, endpoint)
        if not bind and (credentials := Credentials.find()):
            credentials.show_on(self._socket)
        self._socket.sndtimeo = round(CHECK_SECONDS * 1000)
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._socket.immediate = True  # so that a peer's subscriptions end with its connection
        try:
            (self._socket.bind if bind else self._socket.connect)(endpoint)
        except zmq.ZMQError as error:
            self._socket.close()
            verb = "bind" if bind else "connect to"
            raise ServiceError(
                "bad_address",
                f"cannot {verb} {quoted(endpoint)}: {zmq.strerror(error.errno or 0)}; "
                "give a free address such as tcp://127.0.0.1:7500",
            ) from error
        self.endpoint = str(self._socket.getsockopt_string(zmq.LAST_ENDPOINT))  # with a port for `*`

    def has_listener(self, wait: float = 0) -> bool:
        """Whether someone is subscribed, or becomes so within `wait` seconds."""
        deadline = time.monotonic() + wait
        while True:
            while int(self._socket.getsockopt(zmq.EVENTS)) & int(zmq.POLLIN):
                notice = self._socket.recv()
                (self._topics.add if notice[:1] == b"\1" else self._topics.discard)(notice[1:])
            if self._topics or self._stop.requested or time.monotonic() >= deadline:
                return bool(self._topics)
            self._socket.poll(round(CHECK_SECONDS * 1000))

    def send(self, frames: list[bytes]) -> bool:
        """Waits while the listener's queue is full. False if nobody listens, or on a request to stop."""
        complain_at = time.monotonic() + PATIENCE_SECONDS
        while self.has_listener() and not self._stop.requested:
            try:
                self._socket.send_multipart(frames)
                return True
            except zmq.Again:
                if time.monotonic() > complain_at:
                    log.warning("the listener is not reading; waiting for it")
                    complain_at = math.inf
        return False

    def close(self) -> None:
        """Messages still queued go out while the context ends.

        A bound socket gets no confirmation, so it waits for as long as its listener stays, or for a signal.
        """
        self._socket.close(linger=-1 if self._bound and not self._stop.requested else 1000)
