"""Requests and their replies. Each peer's requests are stored, carried out and answered in the order sent."""

import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import msgpack

from kfstream.errors import KfstreamError, ServiceError
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.operations import OPERATIONS, PutModel, Request
from kfstream.protocol.sharding import Fields
from kfstream.service.core import Core
from kfstream.service.durability.journal import Journal, NoJournal, Ticket
from kfstream.service.requests import messages
from kfstream.service.requests.handlers import Answer, carry_out, must_wait
from kfstream.service.stream.receipts import Receipt

_log = logging.getLogger(__name__)
_SECONDS_A_TURN = 0.02


@dataclass(slots=True)
class _Call:
    envelope: list[bytes]
    packed: bytes
    request: Request | None = None
    ignored: list[str] = field(default_factory=list)
    model: Future[CompiledModel] | None = None  # compiled in another thread
    ticket: Ticket | None = None
    answer: Answer | KfstreamError | None = None


@dataclass(slots=True)
class _PeerQueue:
    """One peer's calls, which move through these in turn."""

    arrived: deque[_Call] = field(default_factory=deque)
    storing: deque[_Call] = field(default_factory=deque)
    answered: deque[_Call] = field(default_factory=deque)
    size: int = 0


class RequestQueue:
    def __init__(self, core: Core, journal: Journal | NoJournal, wake: Callable[[], None]) -> None:
        self._core, self._journal, self._wake = core, journal, wake
        self._compiler = ThreadPoolExecutor(1, "compile")
        self._queues: dict[bytes, _PeerQueue] = {}
        self._immediate: list[_Call] = []
        self._size = 0

    @property
    def is_idle(self) -> bool:
        return not self._queues

    def receive(self, frames: list[bytes]) -> None:
        call = _Call(frames[:-1], frames[-1])
        try:
            fields, call.request, call.ignored = messages.read_call(call.packed, self._core.limits)
            if call.request.session in self._core.inherited.by_session:
                self._drop_applied(call, fields, call.request)
        except KfstreamError as error:
            call.answer = error
        queue, size = self._queues.get(frames[0]) or _PeerQueue(), messages.weight(call.packed)
        # `hello` overtakes, as it is how a waiting client learns that we are alive.
        if call.answer is None and call.request and call.request.op == "hello":
            call.answer = carry_out(self._core, call.request)
            self._immediate.append(call)
        elif refusal := messages.refusal_if_busy(queue.size, self._size):
            call.answer = refusal
            self._immediate.append(call)
        else:
            self._queues[frames[0]] = queue
            queue.arrived.append(call)
            queue.size += size
            self._size += size

    def _drop_applied(self, call: _Call, fields: Fields, request: Request) -> None:
        """Remove what a shard of an earlier layout has applied, before the request is journalled."""
        call.answer, rest = self._core.inherited.check(request)
        if rest is not None:
            call.request = request.model_copy(update={"body": rest})
            call.packed = msgpack.packb(fields | {"body": rest})

    def resume(self) -> None:
        """Move each call on as far as it can go."""
        deadline = time.monotonic() + _SECONDS_A_TURN
        for peer, queue in list(self._queues.items()):
            while queue.arrived and self._store(queue.arrived[0]):
                queue.storing.append(queue.arrived.popleft())
            while queue.storing and self._may_go(queue.storing[0], queue):
                self._answer(call := queue.storing.popleft())
                queue.answered.append(call)
                if time.monotonic() > deadline:
                    self._queues[peer] = self._queues.pop(peer)  # the others go first next time
                    self._wake()
                    return

    def take_replies(self) -> list[tuple[list[bytes], Fields]]:
        """Each envelope with its reply. The intake must have been flushed."""
        ended, self._immediate = self._immediate, []
        for peer, queue in list(self._queues.items()):
            while queue.answered and not _is_unfinished(queue.answered[0]):
                ended.append(call := queue.answered.popleft())
                queue.size -= messages.weight(call.packed)
                self._size -= messages.weight(call.packed)
            if not queue.size:
                del self._queues[peer]
        return [(call.envelope, _reply(call)) for call in ended]

    def close(self) -> None:
        self._compiler.shutdown(cancel_futures=True)

    def _store(self, call: _Call) -> bool:
        """Hand a change to the journal. False while its model is compiling."""
        if call.answer is not None or call.request is None:
            return True
        if isinstance(call.request, PutModel):
            if call.model is None:
                call.model = self._compiler.submit(
                    messages.compile_sent, call.request.model, self._core.limits
                )
                call.model.add_done_callback(lambda _: self._wake())
            if not call.model.done():
                return False
            if call.model.exception():
                return True
        if OPERATIONS[call.request.op].journalled:
            call.ticket = self._journal.request(call.packed)
        return True

    def _may_go(self, call: _Call, queue: _PeerQueue) -> bool:
        if call.answer is not None or call.request is None or (call.ticket and call.ticket.error):
            return True
        if call.ticket:
            return call.ticket.stored and not must_wait(self._core, call.request)
        # A query must see what the same peer sent before it.
        self._core.intake.flush()
        return not (self._core.intake.backlog.queues and any(map(_is_unfinished, queue.answered)))

    def _answer(self, call: _Call) -> None:
        if call.answer is not None or call.request is None:
            return
        try:
            if call.ticket and call.ticket.error:
                raise ServiceError("storage", f"nothing was changed: {call.ticket.error}")
            if call.ticket:
                self._journal.applying(call.ticket)
            call.answer = carry_out(self._core, call.request, call.model.result() if call.model else None)
        except KfstreamError as error:
            call.answer = error
        except Exception:
            _log.exception("%s failed", call.request.op)
            call.answer = messages.fault()


def _is_unfinished(call: _Call) -> bool:
    return isinstance(call.answer, Receipt) and call.answer.unfinished > 0


def _reply(call: _Call) -> Fields:
    answer = call.answer or {}
    return messages.reply(answer.reply() if isinstance(answer, Receipt) else answer, call.ignored)
