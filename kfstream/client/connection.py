"""The control connection that both clients use. One thread owns its sockets.

The home link goes to the address that the user gave. If a front answers there, requests go straight to its
shards, each on a link of its own, and the front is asked for the map again whenever a shard is slow.

Each connection begins with `hello`, and nothing else is sent before its answer. So another store at the same
address is found out before it gets a request.
"""

import itertools
import logging
import secrets
import threading
import time
from collections import deque
from concurrent.futures import Future
from typing import Any

import msgpack
import zmq

from kfstream.client.link import RETRY_S, Link, LinkContext
from kfstream.client.parts import Call, Reply
from kfstream.errors import MeasurementError, ServiceError
from kfstream.protocol.addresses import endpoint, reachable, split_address
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sockets import Waker

_log = logging.getLogger(__name__)
_FIRST_CONTACT_S, _LATER_CONTACT_S = 3.0, 10.0
MAP_EVERY_S = 0.2


def _listed(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "items"):
        return dict(value)
    raise TypeError(f"a value of type {type(value).__name__} cannot be sent")


class Connection:
    def __init__(
        self, address: str, timeout: float | None, credentials: Credentials | None, run: str | None = None
    ) -> None:
        """With `run` it talks to no other process."""
        self.credentials = credentials
        self.address = endpoint(*split_address(address))
        self.timeout = timeout
        self.context = zmq.Context()
        self.estimates: frozenset[str] = frozenset()  # where they are published, as of the last `hello`
        self._session = secrets.token_hex(12)
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self._closed = self._follows_map = self._watches_store = False
        self._submitted: deque[Call] = deque()
        self._waker = Waker()

        # Only the thread uses the rest.
        self._shared = LinkContext(self.context, zmq.Poller(), credentials)
        self._shared.poller.register(self._waker.read_fd, zmq.POLLIN)
        self._home = Link(self._shared, self.address, self._read_hello, run)
        self._shards: list[Link] = []
        self._changing_model: Call | None = None
        self._has_connected = False
        self._known: Reply | None = None  # the last `hello` that said which store it has
        self._unreported: ServiceError | None = None  # a change of store that no call has failed with yet
        self._thread = threading.Thread(target=self._run, name="kfstream client", daemon=True)
        self._thread.start()

    def submit(self, request: dict[str, Any]) -> Future[Reply]:
        """The future fails with ServiceError if the request is refused or the service is silent."""
        future: Future[Reply] = Future()
        future.set_running_or_notify_cancel()
        with self._lock:
            if self._closed:
                raise ServiceError("closed", "the client is closed")
            number = next(self._numbers)
            if request.get("seq") is None:
                request = request | {"session": self._session, "seq": number}
            try:
                packed = msgpack.packb(request, default=_listed)
            except (TypeError, ValueError, OverflowError) as error:
                raise MeasurementError(f"{request['op']}: {error}") from None
            self._submitted.append(Call(number, request["op"], request.get("id"), packed, future))
            self._waker.wake()
        return future

    def follow_map(self) -> None:
        """Keep `estimates` up to date from now on."""
        self._follows_map = True
        self._waker.wake()

    def watch_store(self) -> None:
        """From now on, notice another store even when there is nothing to ask."""
        self._watches_store = True
        self._waker.wake()

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._waker.wake()
        self._thread.join()
        self._waker.close()
        self.context.destroy(linger=0)

    def _run(self) -> None:
        try:
            while not self._closed:
                self._turn()
        finally:
            error = ServiceError("closed", "the client was closed before the service answered")
            for link in (self._home, *self._shards):
                link.disconnect()
                link.fail_all(error)
            while self._submitted:
                self._submitted.popleft().future.set_exception(error)

    def _turn(self) -> None:
        is_awake = self._follows_map or self._submitted or self._home.is_busy or self._shards_are_busy()
        is_awake = is_awake or (self._watches_store and not self._home.is_connected)
        ready = dict(self._shared.poller.poll(round(RETRY_S * 1000) if is_awake else None))
        now = time.monotonic()
        if self._waker.read_fd in ready:
            self._waker.clear()
        self._home.read(ready, now)
        for link in self._shards:
            link.read(ready, now)
        self._dispatch()
        patience = self.timeout or (_LATER_CONTACT_S if self._has_connected else _FIRST_CONTACT_S)
        for link in self._shards:
            link.write(now, patience)
        wants_map = self._follows_map or any(link.has_stalled(now) for link in self._shards)
        self._home.write(now, patience, MAP_EVERY_S if wants_map else None)
        if self._watches_store:
            self._home.connect(now)

    def _shards_are_busy(self) -> bool:
        return any(link.is_busy for link in self._shards)

    def _dispatch(self) -> None:
        if error := self._unreported:
            with self._lock:
                calls, self._submitted = self._submitted, deque()
            for call in calls:
                call.future.set_exception(error)
            self._unreported = None if calls else error
            return
        while self._submitted and not (self._changing_model and not self._changing_model.future.done()):
            call = self._submitted[0]
            if self._shards and call.op == "put_model":  # it must neither overtake nor be overtaken
                if self._shards_are_busy():
                    return
                self._changing_model = call
            self._submitted.popleft()
            parts = call.operation.divide(call.id, call.packed, len(self._shards)) if self._shards else {}
            if not parts:
                self._home.add(call, call.packed)
                continue
            call.parts = len(parts)
            for shard, packed in parts.items():
                self._shards[shard].add(call, packed)

    def _read_hello(self, hello: Reply) -> None:
        self._has_connected = True
        if "store" in hello:  # an earlier release does not say
            if self._known and self._known["store"] != hello["store"]:
                self._leave_store(self._known["store"], hello["store"])
            self._known = hello
        self._read_map(hello)

    def _leave_store(self, old: str | None, new: str | None) -> None:
        """The open requests fail, or else the next one does. Later ones go to the new store."""
        self._start_over()
        change = (
            f"the service at {self.address} now has another store ({new or 'none: --memory'}; "
            f"before, {old or 'none: --memory'}), so its models and filters may differ"
        )
        self._unreported = ServiceError(
            "store_changed",
            f"{change}. Unanswered requests were not sent to it; the earlier service may have applied them",
        )
        if not self._submitted:
            _log.warning(change)

    def _read_map(self, hello: Reply) -> None:
        self.estimates = frozenset(reachable(each["estimates"], self.address) for each in hello["shards"])
        shards = hello["shards"] if "forwarder" in hello else ()
        targets = [(reachable(each["control"], self.address), each["run"]) for each in shards]
        if len(targets) != len(self._shards):
            self._start_over()
            self._shards = [Link(self._shared, address, None, run) for address, run in targets]
        for link, target in zip(self._shards, targets, strict=True):
            link.move_to(*target)

    def _start_over(self) -> None:
        """The shards have changed, so send each open request again whole. They skip what they have applied."""
        calls = {call for link in (self._home, *self._shards) for call in link.take_back()}
        for call in sorted(calls, key=lambda call: -call.number):
            call.parts, call.answers = 1, []
            self._submitted.appendleft(call)
        for link in self._shards:
            link.disconnect()
        self._changing_model = None
