"""Measurements from the front's port to their shards, and estimates back, for peers that do not use the shard map."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgpack
import zmq

from kfstream.cluster.shard import ShardInfo
from kfstream.errors import KfstreamError
from kfstream.limits import Limits
from kfstream.protocol.addresses import from_here
from kfstream.protocol.codec import decode
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sharding import shard_of, split_body
from kfstream.protocol.sockets import Context, Socket, open_socket
from kfstream.service.net.ports import send_message, waiting_messages

_log = logging.getLogger(__name__)
_QUEUE = 100_000
# A slow shard holds the senders back, as one process would. After this long its messages are dropped instead.
_STUCK_S = 2.0


class _ShardSockets:
    """The two sockets to one shard."""

    def __init__(self, context: Context, info: ShardInfo, credentials: Credentials | None) -> None:
        self.addresses = _addresses(info)
        self.measurements = open_socket(context, zmq.XPUB, self.addresses[0])
        self.estimates = open_socket(context, zmq.XSUB, self.addresses[1])
        self.measurements.sndhwm = self.estimates.rcvhwm = _QUEUE
        self.measurements.setsockopt(zmq.XPUB_NODROP, 1)
        self.estimates.sndhwm = 0
        for socket, address in zip((self.measurements, self.estimates), self.addresses, strict=True):
            if credentials:
                credentials.show_on(socket)
            socket.connect(address)
        self.is_subscribed = False  # until the shard has subscribed, what is sent to it vanishes
        self.full_since = math.inf


def _addresses(info: ShardInfo) -> tuple[str, str]:
    return from_here(info["measurements"]), from_here(info["estimates"])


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
        self._shards: list[_ShardSockets] = []
        self._topics: set[bytes] = set()
        self.unsent: deque[tuple[int, list[bytes]]] = deque()
        self.dropped = 0

    @property
    def is_ready(self) -> bool:
        return all(sockets.is_subscribed for sockets in self._shards)

    def follow(self, infos: Sequence[ShardInfo]) -> None:
        for shard, info in enumerate(infos):
            if shard < len(self._shards):
                if (old := self._shards[shard]).addresses == _addresses(info):
                    continue
                for socket in (old.measurements, old.estimates):
                    self._poller.unregister(socket)
                    socket.close()
            sockets = _ShardSockets(self._context, info, self._credentials)
            self._shards[shard : shard + 1] = [sockets]
            for socket in (sockets.measurements, sockets.estimates):
                self._poller.register(socket, zmq.POLLIN)
            for topic in self._topics:
                sockets.estimates.send(b"\1" + topic)

    def take_measurements(self, inlet: Socket) -> None:
        for frames in waiting_messages(inlet):
            if b"/" in frames[0] or len(frames) != 2 or b"keys" not in frames[1]:
                self.unsent.append((shard_of(frames[0], len(self._shards)), frames))
            else:
                self.unsent.extend(self._split(frames))

    def _split(self, frames: list[bytes]) -> Iterator[tuple[int, list[bytes]]]:
        """What cannot be read goes whole to one shard, which counts and reports it."""
        parts = {shard_of(frames[0], len(self._shards)): frames[1]}
        with suppress(KfstreamError, ValueError):
            bodies = split_body(frames[0].decode(), decode(frames[1], self._limits), len(self._shards))
            parts = {shard: msgpack.packb(body) for shard, body in bodies.items()}
        return ((shard, [frames[0], body]) for shard, body in parts.items())

    def send_measurements(self, now: float) -> None:
        while self.unsent:
            shard, frames = self.unsent[0]
            sockets = self._shards[shard]
            try:
                if not sockets.is_subscribed:
                    raise zmq.Again
                send_message(sockets.measurements, frames)
                sockets.full_since = math.inf
            except zmq.Again:
                sockets.full_since = min(sockets.full_since, now)
                if now - sockets.full_since < _STUCK_S:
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
                    for sockets in self._shards:
                        sockets.estimates.send(notice)
        for sockets in self._shards:
            if sockets.measurements in ready:
                sockets.measurements.recv()
                sockets.is_subscribed = True
            if sockets.estimates in ready:  # several turns, so that estimates keep up with measurements
                for frames in waiting_messages(sockets.estimates, turns=16):
                    send_message(self._outlet, frames)
