"""A publishing socket that knows whether anyone listens, and waits where a plain PUB would drop."""

import logging
import math
import time
from typing import Any

import zmq

from kfstream.errors import ServiceError, quoted
from kfstream_sensors.control import PATIENCE_SECONDS
from kfstream_sensors.stop import CHECK_SECONDS, Stop

log = logging.getLogger("kfstream.sim")


class Outlet:
    def __init__(self, context: zmq.Context[Any], stop: Stop) -> None:
        self._stop = stop
        self._bound = False
        self._topics: set[bytes] = set()
        self._socket = context.socket(zmq.XPUB)
        self._socket.linger = 0
        self._socket.sndtimeo = round(CHECK_SECONDS * 1000)
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._socket.immediate = True  # so that a peer's subscriptions end with its connection

    def open(self, endpoint: str, *, bind: bool) -> str:
        """Returns the endpoint, with the port filled in if it was `*`."""
        try:
            (self._socket.bind if bind else self._socket.connect)(endpoint)
        except zmq.ZMQError as error:
            verb = "bind" if bind else "connect to"
            raise ServiceError(
                "bad_address",
                f"cannot {verb} {quoted(endpoint)}: {zmq.strerror(error.errno or 0)}; "
                "give a free address such as tcp://127.0.0.1:7500",
            ) from error
        self._bound = bind
        return str(self._socket.getsockopt_string(zmq.LAST_ENDPOINT))

    def has_listener(self, wait: float = 0) -> bool:
        """Whether someone is subscribed, or becomes so within `wait` seconds."""
        deadline = time.monotonic() + wait
        while True:
            while self._socket.getsockopt(zmq.EVENTS) & zmq.POLLIN.value:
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
