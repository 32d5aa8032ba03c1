"""The poll loop: drain what has arrived, run it, publish, reply."""

import logging
import math
import signal
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import msgpack
import zmq

from kfstream.limits import Limits
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.addresses import MARKER
from kfstream.service.core import Core
from kfstream.service.desk import Desk
from kfstream.service.ports import Ports, Upstream, send_frames, waiting_messages
from kfstream.timeline.arrival import feed

_log = logging.getLogger(__name__)
# From one socket in one turn, so that a flood on it cannot keep the others waiting.
_MESSAGES_A_TURN = 256
_BYTES_A_TURN = 1 << 20
_SECONDS_TO_FINISH = 2.0


class Server:
    def __init__(self, host: str, port: int, subscribe: Sequence[str], limits: Limits) -> None:
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, linger=500)
            self._ports = Ports(context, host, port, limits)
            self._upstreams = [Upstream(context, address, limits) for address in dict.fromkeys(subscribe)]
            self._alarm, self._bell = map(stack.enter_context, socket.socketpair())
            self._bell.setblocking(False)
            self.core = Core(limits, self._publish)
            self.core.shards = [self._ports.endpoints]
            self._desk = Desk(self.core, self._wake)
            stack.callback(self._desk.close)
            self.close = stack.pop_all().close
        self._pack = msgpack.Packer().pack
        self._stopping = False
        self._inlets = [self._ports.measurements, *(upstream.socket for upstream in self._upstreams)]
        self._poller = zmq.Poller()
        monitors = [upstream.monitor for upstream in self._upstreams]
        for readable in (
            self._ports.control,
            self._ports.estimates,
            self._alarm.fileno(),
            *self._inlets,
            *monitors,
        ):
            self._poller.register(readable, zmq.POLLIN)

    def run(self, models: Sequence[CompiledModel]) -> None:
        """Serve until SIGINT or SIGTERM, then finish what has arrived."""
        feed.load()
        for model in models:
            self.core.registry.put_model(model)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        signal.set_wakeup_fd(self._bell.fileno(), warn_on_full_buffer=False)
        # Each socket call gives up the interpreter; a compiling model must hand it back promptly.
        sys.setswitchinterval(1e-4)
        control, measurements, estimates = self._ports.endpoints.values()
        names = ", ".join(self.core.registry.hosts) or "none yet"
        _log.info(
            "serving on %s (measurements %s, estimates %s); models: %s",
            control,
            measurements,
            estimates,
            names,
        )
        while not self._stopping:
            self._turn(self._milliseconds_to_wait())
        deadline = time.monotonic() + _SECONDS_TO_FINISH
        while self._turn(0) and time.monotonic() < deadline:
            pass
        self.core.events.tick(math.inf)
        signal.set_wakeup_fd(-1)
        _log.info("stopped")

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _wake(self) -> None:
        with suppress(OSError):
            self._bell.send(b"\0")

    def _milliseconds_to_wait(self) -> int | None:
        times = [
            due for due in (self.core.next_due(), *(up.due for up in self._upstreams)) if due is not None
        ]
        return min(60_000, max(0, math.ceil((min(times) - time.monotonic()) * 1000))) if times else None

    def _turn(self, milliseconds: int | None) -> bool:
        """One pass over whatever is ready. False if nothing was."""
        ready = dict(self._poller.poll(milliseconds))
        if self._alarm.fileno() in ready:
            self._alarm.recv(4096)
        if self._ports.estimates in ready:
            self._note_subscriptions()
        for inlet in self._inlets:
            if inlet in ready:
                for frames in waiting_messages(inlet, _MESSAGES_A_TURN, _BYTES_A_TURN):
                    self.core.receive(frames)
        if self._ports.control in ready:
            for frames in waiting_messages(self._ports.control, _MESSAGES_A_TURN, _BYTES_A_TURN):
                self._desk.receive(frames)
        self._desk.resume()
        self.core.intake.flush()
        for envelope, reply in self._desk.take_replies():
            # A peer that has gone, or reads none of its replies, must not hold up the others.
            with suppress(zmq.ZMQError):
                send_frames(self._ports.control, [*envelope, self._pack(reply)])
        now = time.monotonic()
        self.core.tick(now)
        for upstream in self._upstreams:
            if upstream.monitor in ready:
                upstream.watch()
            upstream.tick(now)
        return bool(ready)

    def _note_subscriptions(self) -> None:
        for frames in waiting_messages(self._ports.estimates, _MESSAGES_A_TURN, _BYTES_A_TURN):
            added, topic = frames[0][:1] == b"\1", frames[0][1:]
            if topic.startswith(MARKER):
                (self.core.markers.add if added else self.core.markers.discard)(topic)

    def _publish(self, topic: bytes, fields: dict[str, Any]) -> None:
        send_frames(self._ports.estimates, [topic, self._pack(fields)])
