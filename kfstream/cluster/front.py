"""The front's loop. It has the three usual ports, gives out the shard map, and holds no filter."""

import math
import secrets
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import partial
from hashlib import blake2b

import zmq

from kfstream.client.connection import Connection
from kfstream.cluster.forwarder import Forwarder
from kfstream.cluster.models import PATIENCE_S, Models
from kfstream.cluster.relay import Relay
from kfstream.cluster.shard import ShardInfo
from kfstream.cluster.supervision import Shards
from kfstream.limits import Limits
from kfstream.protocol.addresses import from_here
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sharding import Fields
from kfstream.protocol.sockets import Context, Waker
from kfstream.service.net.ports import Ports, Upstream, waiting_messages
from kfstream.service.requests.messages import hello_reply

_SECONDS_TO_FINISH, _SECONDS_TO_REACH, _SECONDS_FOR_TOTALS = 2.0, 10.0, 3.0
_SECONDS_TO_DELIVER = 0.05


class Front:
    def __init__(
        self,
        listening: tuple[Context, Ports, Sequence[Upstream]],
        shards: Shards,
        models: Models,
        limits: Limits,
        credentials: Credentials | None,
        waker: Waker,
    ) -> None:
        """All the shards must have started."""
        context, self._ports, self._upstreams = listening
        self._shards, self._limits, self._waker = shards, limits, waker
        self._poller = zmq.Poller()
        self._forwarder = Forwarder(context, self._poller, self._ports.estimates, limits, credentials)
        # These find the shards as any client does, by asking the front.
        connect = partial(Connection, from_here(self._ports.endpoints["control"]), PATIENCE_S, credentials)
        self._connection = connect()
        self._relay = Relay(self._ports, connect, models, limits, lambda: self._hello, waker.wake)
        self._inlets = [self._ports.measurements, *(upstream.socket for upstream in self._upstreams)]
        for socket in (waker.read_fd, self._ports.control, self._ports.estimates):
            self._poller.register(socket, zmq.POLLIN)
        for upstream in self._upstreams:
            self._poller.register(upstream.monitor, zmq.POLLIN)
        self._own_run = secrets.token_bytes(8)
        self._infos: list[ShardInfo] = []
        self._hello: Fields = {}
        self._follow_shards()

    def reach_shards(self) -> bool:
        self._turn_while(lambda: not self._forwarder.is_ready, _SECONDS_TO_REACH)
        return self._forwarder.is_ready

    def run(self, is_stopping: Callable[[], bool]) -> None:
        """Serve until told to stop. Then pass on what has arrived, and its estimates, while the shards stop."""
        while not is_stopping() and not self._shards.fatal:
            self._turn(math.inf)
        self._turn_while(lambda: self._turn(_SECONDS_TO_DELIVER) or self._has_work(), _SECONDS_TO_FINISH)
        self._shards.begin_stop()
        self._turn_while(lambda: self._shards.is_stopping, math.inf)
        self._turn_while(lambda: self._turn(0), _SECONDS_TO_FINISH)

    def totals(self) -> Fields:
        """For the metrics, in their thread."""
        shards, up = len(self._infos), len(self._shards.up)
        own = {"shards": shards, "shards_up": up, "dropped": self._forwarder.dropped}
        stats = self._connection.submit({"op": "stats"}) if up == shards else None
        if stats and wait([stats], _SECONDS_FOR_TOTALS).done and not stats.exception():
            return stats.result() | own
        return own

    def close(self) -> None:
        self._relay.close()
        self._connection.close()

    def _has_work(self) -> bool:
        return not self._relay.is_idle or bool(self._forwarder.unsent)

    def _turn_while(self, goes_on: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and goes_on():
            self._turn(0.005)

    def _follow_shards(self) -> None:
        if (infos := [info for info in self._shards.announced if info]) != self._infos:
            self._infos = infos
            self._forwarder.follow(infos)
            runs = "".join(info["run"] for info in infos).encode()
            run = blake2b(self._own_run + runs, digest_size=8).hexdigest()
            hello = hello_reply(run, infos[0].get("store"), infos, self._limits)
            self._hello = hello | {"forwarder": self._ports.endpoints}

    def _turn(self, seconds: float) -> bool:
        """One pass over whatever is ready. False if nothing was."""
        forwarder = self._forwarder
        for inlet in self._inlets:
            self._poller.modify(inlet, 0 if forwarder.unsent else zmq.POLLIN)
        if forwarder.unsent:
            seconds = min(seconds, 0.002)
        elif any(upstream.due for upstream in self._upstreams):
            seconds = min(seconds, 0.1)
        ready = dict(self._poller.poll(None if seconds == math.inf else math.ceil(seconds * 1000)))
        if self._waker.read_fd in ready:
            self._waker.clear()
            self._follow_shards()
        for inlet in self._inlets:
            if inlet in ready:
                forwarder.take_measurements(inlet)
        forwarder.pass_back(ready)
        forwarder.send_measurements(now := time.monotonic())
        if self._ports.control in ready:
            for frames in waiting_messages(self._ports.control):
                self._relay.receive(frames)
        self._relay.resume()
        for upstream in self._upstreams:
            upstream.reconnect_if_due(ready, now)
        return bool(ready)
