"""Measurements from the front's port to their shards, and estimates back, for peers that know no shards."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgpack
import zmq

from kfstream.cluster.shard import Place
from kfstream.errors import KfstreamError
from kfstream.limits import Limits
from kfstream.protocol.addresses import from_here
from kfstream.protocol.codec import decode
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sharding import shard_of
from kfstream.protocol.sockets import Context, Socket, open_socket
from kfstream.protocol.splitting import split_body
from kfstream.service.ports import send_message, waiting_messages

_log = logging.getLogger(__name__)
_QUEUE = 100_000
# A shard that is merely slow holds the senders back, as one process would. After this long it holds nobody up.
_STUCK_S = 2.0


class _Way:
    """The two sockets to one shard."""

    def __init__(self, context: Context, place: Place, credentials: Credentials | None) -> None:
        self.addresses = _addresses(place)
        self.measurements, self.estimates = (
            open_socket(context, kind, self.addresses[0]) for kind in (zmq.XPUB, zmq.XSUB)
        )
        self.measurements.sndhwm = self.estimates.rcvhwm = _QUEUE
        self.measurements.setsockopt(zmq.XPUB_NODROP, 1)
        self.estimates.sndhwm = 0
        for socket, address in zip((self.measurements, self.estimates), self.addresses, strict=True):
            if credentials:
                credentials.show_on(socket)
            socket.connect(address)
        self.is_heard = False  # until the shard has subscribed, what is sent to it vanishes
        self.full_since = math.inf


def _addresses(place: Place) -> tuple[str, str]:
    return from_here(place["measurements"]), from_here(place["estimates"])


class Forwarder:
    def __init__(
        self,
        context: Context,
        poller: zmq.Poller,
        outlet: Socket,
        limits: Limits,
        credentials: Credentials | None,
    ) -> None:
        self._context, self._poller, self._outlet = context, poller, outlet
        self._limits, self._credentials = limits, credentials
        self._ways: list[_Way] = []
        self._topics: set[bytes] = set()
        self.unsent: deque[tuple[int, list[bytes]]] = deque()
        self.dropped = 0

    @property
    def is_ready(self) -> bool:
        return all(way.is_heard for way in self._ways)

    def follow(self, places: Sequence[Place]) -> None:
        for shard, place in enumerate(places):
            if shard < len(self._ways):
                if (old := self._ways[shard]).addresses == _addresses(place):
                    continue
                for socket in (old.measurements, old.estimates):
                    self._poller.unregister(socket)
                    socket.close()
            way = _Way(self._context, place, self._credentials)
            self._ways[shard : shard + 1] = [way]
            for socket in (way.measurements, way.estimates):
                self._poller.register(socket, zmq.POLLIN)
            for topic in self._topics:
                way.estimates.send(b"\1" + topic)

    def take_measurements(self, inlet: Socket) -> None:
        for frames in waiting_messages(inlet):
            if b"/" in frames[0] or len(frames) != 2 or b"keys" not in frames[1]:
                self.unsent.append((shard_of(frames[0], len(self._ways)), frames))
            else:
                self.unsent.extend(self._split(frames))

    def _split(self, frames: list[bytes]) -> Iterator[tuple[int, list[bytes]]]:
        """What cannot be read goes whole to one shard, which counts and reports it."""
        parts = {shard_of(frames[0], len(self._ways)): frames[1]}
        with suppress(KfstreamError, ValueError):
            bodies = split_body(frames[0].decode(), decode(frames[1], self._limits), len(self._ways))
            parts = {shard: msgpack.packb(body) for shard, body in bodies.items()}
        return ((shard, [frames[0], body]) for shard, body in parts.items())

    def send_measurements(self, now: float) -> None:
        while self.unsent:
            shard, frames = self.unsent[0]
            way = self._ways[shard]
            try:
                if not way.is_heard:
                    raise zmq.Again
                send_message(way.measurements, frames)
                way.full_since = math.inf
            except zmq.Again:
                way.full_since = min(way.full_since, now)
                if now - way.full_since < _STUCK_S:
                    return
                self.dropped += 1
                _log.warning("shard %d takes no measurements, so those published for it are dropped", shard)
            self.unsent.popleft()

    def pass_back(self, ready: dict[Socket, int]) -> None:
        """Estimates to the subscribers, and their subscriptions to the shards."""
        if self._outlet in ready:
            for notice, *_ in waiting_messages(self._outlet):
                is_known = notice[1:] in self._topics
                if notice[:1] == (b"\0" if is_known else b"\1"):
                    self._topics ^= {notice[1:]}
                    for way in self._ways:
                        way.estimates.send(notice)
        for way in self._ways:
            if way.measurements in ready:
                way.measurements.recv()
                way.is_heard = True
            if (
                way.estimates in ready
            ):  # estimates are larger than measurements, and must not fall behind them
                for frames in waiting_messages(way.estimates, turns=16):
                    send_message(self._outlet, frames)
