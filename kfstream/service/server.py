"""The poll loop: drain what has arrived, run it, publish, store, reply."""

import gc
import math
import selectors
import sys
import time
from collections.abc import Callable, Sequence

import zmq

from kfstream.protocol.addresses import MARKER
from kfstream.protocol.sockets import Socket, Waker, next_message
from kfstream.service.core import Core
from kfstream.service.durability.journal import Journal, NoJournal
from kfstream.service.net.ports import Ports, Upstream, waiting_messages
from kfstream.service.requests.queue import RequestQueue

Observer = Callable[[float], None]
_BACKLOG_SECONDS_A_TURN = 0.01
_SECONDS_TO_FINISH = 2.0
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # more than a turn makes, and then frees


class Server:
    def __init__(
        self,
        core: Core,
        journal: Journal | NoJournal,
        ports: Ports,
        upstreams: Sequence[Upstream],
        waker: Waker,
        on_turn: Observer,
    ) -> None:
        self.core, self._journal, self._ports, self._upstreams = core, journal, ports, upstreams
        self.waker, self._on_turn = waker, on_turn
        self._requests = RequestQueue(core, journal, waker.wake)
        self._stopping = False
        self._journal_due: float | None = 0.0
        self._inlets = [ports.measurements, *(upstream.socket for upstream in upstreams)]
        self._poller = zmq.Poller()
        monitors = [upstream.monitor for upstream in upstreams]
        self._selector = selectors.DefaultSelector()
        self._poller.register(waker.read_fd, zmq.POLLIN)
        self._selector.register(waker.read_fd, selectors.EVENT_READ)
        for socket in (ports.control, ports.estimates, *self._inlets, *monitors):
            self._poller.register(socket, zmq.POLLIN)
            inlet = socket if socket in self._inlets else None
            self._selector.register(socket.FD, selectors.EVENT_READ, inlet)

    def run(self) -> None:
        """Serve until `stop`, then finish what has arrived."""
        # Each socket call releases the GIL, and the thread that compiles models must give it back quickly.
        sys.setswitchinterval(1e-4)
        gc.freeze()  # or each full collection walks the compiler's objects, and estimates wait
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        while not self._stopping:
            self._turn(self._seconds_to_wait())
        deadline = time.monotonic() + _SECONDS_TO_FINISH
        while time.monotonic() < deadline and (
            self._turn(0 if self._requests.is_idle else 0.005) or self._has_work()
        ):
            pass
        self.core.events.tick(math.inf)

    def close(self) -> None:
        self._requests.close()
        self._selector.close()

    def stop(self) -> None:
        """From a signal's handler, or from any thread."""
        self._stopping = True
        self.waker.wake()

    def _has_work(self) -> bool:
        return not self._requests.is_idle or bool(self.core.intake.backlog.queues)

    def _seconds_to_wait(self) -> float | None:
        candidates = self.core.next_due(), self._journal_due, *(each.due for each in self._upstreams)
        due = min((due for due in candidates if due is not None), default=None)
        return None if due is None else max(0, min(due - time.monotonic(), 3600))

    def _turn(self, seconds: float | None) -> bool:
        """One pass over whatever is ready. False if nothing was."""
        core, ports, journal = self.core, self._ports, self._journal
        # Polling also arms each socket's descriptor, which signals only a change.
        ready = dict(self._poller.poll(0))
        woken = self._selector.select(seconds) if not ready and seconds != 0 else ()
        started = time.monotonic()
        if woken and not journal.is_behind:
            self._take_first(woken[0][0].data, started)
        if self.waker.read_fd in ready:
            self.waker.clear()
        journal.collect()
        if ports.estimates in ready:
            self._note_subscriptions()
        if journal.is_behind:
            time.sleep(0.001)  # senders queue up, and then drop or wait, instead of filling our memory
        for inlet in () if journal.is_behind else self._inlets:
            if inlet in ready:
                for frames in waiting_messages(inlet):
                    core.receive(frames)
        if ports.control in ready:
            for frames in waiting_messages(ports.control):
                self._requests.receive(frames)
        self._requests.resume()
        if core.intake.flush():
            self._on_turn(time.monotonic() - started)
        if core.intake.backlog.queues:
            core.intake.backlog.work(_BACKLOG_SECONDS_A_TURN)
            self.waker.wake()  # for what is left, or for the requests that were waiting on it
        for envelope, reply in self._requests.take_replies():
            ports.reply(envelope, reply)
        now = time.monotonic()
        core.tick(now)
        self._journal_due = journal.tick(now, now - started)
        for upstream in self._upstreams:
            upstream.reconnect_if_due(ready, now)
        return bool(ready or woken)

    def _take_first(self, inlet: Socket | None, started: float) -> None:
        """Run the message that woke the loop at once. Looking for a second one first would add latency."""
        if inlet and (frames := next_message(inlet)):
            self.core.receive(frames)
        if self.core.intake.flush():
            self._on_turn(time.monotonic() - started)

    def _note_subscriptions(self) -> None:
        for frames in waiting_messages(self._ports.estimates):
            added, topic = frames[0][:1] == b"\1", frames[0][1:]
            if topic.startswith(MARKER):
                (self.core.markers.add if added else self.core.markers.discard)(topic)
