"""The front's control socket. It passes requests to the shards, and answers each peer in the order that it asked."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

from kfstream.client.connection import Connection
from kfstream.cluster.models import Models
from kfstream.errors import KfstreamError
from kfstream.limits import Limits
from kfstream.protocol.operations import OPERATIONS, Route
from kfstream.protocol.sharding import Fields
from kfstream.service.net.ports import Ports
from kfstream.service.requests import messages

_log = logging.getLogger(__name__)
# A shard answers each connection in order, so peers that wait at the same time get different ones, up to this many.
MOST_CONNECTIONS = 8
_ABOUT_MODELS = [op for op, each in OPERATIONS.items() if each.route is Route.MODELS]


@dataclass(slots=True)
class _Call:
    envelope: list[bytes]
    weight: int
    fields: Fields = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    answer: Future[Fields] | None = None


@dataclass(slots=True)
class _PeerQueue:
    connection: Connection
    arrived: deque[_Call] = field(default_factory=deque)
    passed_on: deque[_Call] = field(default_factory=deque)
    weight: int = 0


def _must_wait(call: _Call, previous: _Call) -> bool:
    """A change of model does not use the peer's connection, so it runs alone to keep its order."""
    return any(each.fields.get("op") in _ABOUT_MODELS for each in (call, previous))


def _failed(error: KfstreamError) -> Future[Fields]:
    future: Future[Fields] = Future()
    future.set_exception(error)
    return future


class Relay:
    def __init__(
        self,
        ports: Ports,
        connect: Callable[[], Connection],
        models: Models,
        limits: Limits,
        hello: Callable[[], Fields],
        wake: Callable[[], None],
    ) -> None:
        self._ports, self._connect, self._models, self._limits = ports, connect, models, limits
        self._users: dict[Connection, int] = {}
        self._hello, self._wake = hello, wake
        self._model_changes = ThreadPoolExecutor(1, "models")
        self._queues: dict[bytes, _PeerQueue] = {}
        self._weight = 0

    @property
    def is_idle(self) -> bool:
        return not self._queues

    def receive(self, frames: list[bytes]) -> None:
        call = _Call(frames[:-1], messages.weight(frames[-1]))
        try:
            call.fields, _, call.ignored = messages.read_call(frames[-1], self._limits)
        except KfstreamError as error:
            call.answer = _failed(error)
        queue = self._queues.get(frames[0])
        refusal = messages.refusal_if_busy(queue.weight if queue else 0, self._weight)
        if immediate := self._hello() if call.fields.get("op") == "hello" else refusal:
            self._ports.reply(call.envelope, messages.reply(immediate, call.ignored))
            return
        queue = self._queues[frames[0]] = queue or _PeerQueue(self._least_used())
        queue.arrived.append(call)
        queue.weight += call.weight
        self._weight += call.weight

    def _least_used(self) -> Connection:
        if all(self._users.values()) and len(self._users) < MOST_CONNECTIONS:
            self._users[self._connect()] = 0
        connection = min(self._users, key=self._users.__getitem__)
        self._users[connection] += 1
        return connection

    def resume(self) -> None:
        for peer, queue in list(self._queues.items()):
            while queue.passed_on and (answer := queue.passed_on[0].answer) and answer.done():
                call = queue.passed_on.popleft()
                self._ports.reply(call.envelope, messages.reply(_outcome_of(answer), call.ignored))
                queue.weight -= call.weight
                self._weight -= call.weight
            while queue.arrived and not (
                queue.passed_on and _must_wait(queue.arrived[0], queue.passed_on[-1])
            ):
                queue.passed_on.append(call := queue.arrived.popleft())
                call.answer = call.answer or self._pass_on(call.fields, queue.connection)
                call.answer.add_done_callback(lambda _: self._wake())
            if not queue.weight:
                self._users[self._queues.pop(peer).connection] -= 1

    def _pass_on(self, fields: Fields, connection: Connection) -> Future[Fields]:
        if fields["op"] in _ABOUT_MODELS:
            return self._model_changes.submit(self._models.change, fields)
        try:
            return connection.submit(fields)
        except KfstreamError as error:
            return _failed(error)

    def close(self) -> None:
        self._models.close()
        self._model_changes.shutdown(cancel_futures=True)
        for connection in self._users:
            connection.close()


def _outcome_of(answer: Future[Fields]) -> Fields | KfstreamError:
    try:
        return answer.result()
    except KfstreamError as error:
        return error
    except Exception:
        _log.exception("a request failed")
        return messages.fault()
