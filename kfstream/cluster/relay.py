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
from kfstream.protocol.sharding import Fields
from kfstream.service import calls
from kfstream.service.ports import Ports

_log = logging.getLogger(__name__)
# A shard answers each connection in order, so peers that wait at the same time get different ones, up to this many.
MOST_CONNECTIONS = 8
_ABOUT_MODELS = ("put_model", "try_model")


@dataclass(slots=True)
class _Call:
    envelope: list[bytes]
    weight: int
    fields: Fields = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    answer: Future[Fields] | None = None


@dataclass(slots=True)
class _Line:
    connection: Connection
    arrived: deque[_Call] = field(default_factory=deque)
    passed_on: deque[_Call] = field(default_factory=deque)
    weight: int = 0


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
        self._lines: dict[bytes, _Line] = {}
        self._weight = 0

    @property
    def is_idle(self) -> bool:
        return not self._lines

    def receive(self, frames: list[bytes]) -> None:
        call = _Call(frames[:-1], calls.weight(frames[-1]))
        try:
            call.fields, _, call.ignored = calls.read_call(frames[-1], self._limits)
        except KfstreamError as error:
            call.answer = _failed(error)
        line = self._lines.get(frames[0])
        is_hello = call.fields.get("op") == "hello"
        if (
            prompt := self._hello()
            if is_hello
            else calls.refusal_if_busy(line.weight if line else 0, self._weight)
        ):
            self._ports.reply(call.envelope, calls.reply(prompt, call.ignored))
            return
        line = self._lines[frames[0]] = line or _Line(self._least_used())
        line.arrived.append(call)
        line.weight += call.weight
        self._weight += call.weight

    def _least_used(self) -> Connection:
        if all(self._users.values()) and len(self._users) < MOST_CONNECTIONS:
            self._users[self._connect()] = 0
        connection = min(self._users, key=self._users.__getitem__)
        self._users[connection] += 1
        return connection

    def resume(self) -> None:
        for peer, line in list(self._lines.items()):
            while line.passed_on and (answer := line.passed_on[0].answer) and answer.done():
                call = line.passed_on.popleft()
                self._ports.reply(call.envelope, calls.reply(_outcome_of(answer), call.ignored))
                line.weight -= call.weight
                self._weight -= call.weight
            # A change of model goes another way than the rest, so it goes alone.
            while line.arrived and not (
                line.passed_on
                and any(
                    each.fields.get("op") in _ABOUT_MODELS for each in (line.passed_on[-1], line.arrived[0])
                )
            ):
                line.passed_on.append(call := line.arrived.popleft())
                call.answer = call.answer or self._pass_on(call.fields, line.connection)
                call.answer.add_done_callback(lambda _: self._wake())
            if not line.weight:
                self._users[self._lines.pop(peer).connection] -= 1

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
        return calls.fault()
