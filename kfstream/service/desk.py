"""Requests and their replies. Each peer's requests are stored, carried out and answered in the order sent."""

import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from kfstream.errors import KfstreamError, ModelError, ServiceError
from kfstream.loading import compile_model
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.codec import check_nesting, decode
from kfstream.protocol.requests import CHANGES, PutModel, Request, read_request, unknown_fields
from kfstream.service.core import Answer, Core, Fields
from kfstream.service.journal import Journal, NoJournal, Ticket
from kfstream.service.receipts import Receipt

_log = logging.getLogger(__name__)
# What may wait, from one peer and from all. A request counts as its size and this much more.
_MOST_BYTES_OF_A_PEER, _MOST_BYTES, _BYTES_OF_A_CALL = 256 << 20, 1 << 30, 2048
_SECONDS_A_TURN = 0.02


@dataclass(slots=True)
class _Call:
    envelope: list[bytes]
    packed: bytes
    request: Request | None = None
    ignored: list[str] = field(default_factory=list)
    compiling: Future[CompiledModel] | None = None
    ticket: Ticket | None = None
    answer: Answer | KfstreamError | None = None


@dataclass(slots=True)
class _Line:
    """One peer's calls, which move through these in turn."""

    arrived: deque[_Call] = field(default_factory=deque)
    storing: deque[_Call] = field(default_factory=deque)
    answered: deque[_Call] = field(default_factory=deque)
    size: int = 0


class Desk:
    def __init__(self, core: Core, journal: Journal | NoJournal, wake: Callable[[], None]) -> None:
        self._core, self._journal, self._wake = core, journal, wake
        self._compiler = ThreadPoolExecutor(1, "compile")
        self._lines: dict[bytes, _Line] = {}
        self._prompt: list[_Call] = []
        self._size = 0

    @property
    def is_idle(self) -> bool:
        return not self._lines

    def receive(self, frames: list[bytes]) -> None:
        call, limits = _Call(frames[:-1], frames[-1]), self._core.limits
        try:
            fields = decode(call.packed, limits)
            call.request, call.ignored = read_request(fields), unknown_fields(fields)
            if call.ignored or call.request.op != "send":
                check_nesting(fields, limits)
            if call.request.op == "put_model" and len(call.packed) > limits.model_bytes:
                raise ModelError(f"the model is larger than the limit of {limits.model_bytes} bytes")
        except KfstreamError as error:
            call.answer = error
        line, size = self._lines.get(frames[0]) or _Line(), len(call.packed) + _BYTES_OF_A_CALL
        # `hello` overtakes, as it is how a waiting client learns that we are alive.
        if call.answer is None and call.request and call.request.op == "hello":
            call.answer = self._core.answer(call.request)
            self._prompt.append(call)
        elif line.size > _MOST_BYTES_OF_A_PEER or self._size > _MOST_BYTES:
            call.answer = ServiceError(
                "busy", "too many requests are waiting; read the replies before sending more"
            )
            self._prompt.append(call)
        else:
            self._lines[frames[0]] = line
            line.arrived.append(call)
            line.size += size
            self._size += size

    def resume(self) -> None:
        """Move each call on as far as it can go."""
        deadline = time.monotonic() + _SECONDS_A_TURN
        for peer, line in list(self._lines.items()):
            while line.arrived and self._store(line.arrived[0]):
                line.storing.append(line.arrived.popleft())
            while line.storing and self._may_go(line.storing[0], line):
                self._carry_out(call := line.storing.popleft())
                line.answered.append(call)
                if time.monotonic() > deadline:
                    self._lines[peer] = self._lines.pop(peer)  # the others go first next time
                    self._wake()
                    return

    def take_replies(self) -> list[tuple[list[bytes], Fields]]:
        """Each envelope with its reply. The intake must have been flushed."""
        calls, self._prompt = self._prompt, []
        for peer, line in list(self._lines.items()):
            while line.answered and not _is_unfinished(line.answered[0]):
                calls.append(call := line.answered.popleft())
                line.size -= len(call.packed) + _BYTES_OF_A_CALL
                self._size -= len(call.packed) + _BYTES_OF_A_CALL
            if not line.size:
                del self._lines[peer]
        return [(call.envelope, _reply(call)) for call in calls]

    def close(self) -> None:
        self._compiler.shutdown(cancel_futures=True)

    def _store(self, call: _Call) -> bool:
        """Hand a change to the journal. False while its model is compiling."""
        if call.answer is not None or call.request is None or call.request.op not in CHANGES:
            return True
        if isinstance(call.request, PutModel):
            if call.compiling is None:
                call.compiling = self._compiler.submit(self._compile, call.request.model)
                call.compiling.add_done_callback(lambda _: self._wake())
            if not call.compiling.done():
                return False
            if call.compiling.exception():
                return True
        call.ticket = self._journal.request(call.packed)
        return True

    def _compile(self, source: dict[str, Any]) -> CompiledModel:
        if "name" not in source:
            raise ModelError("name: is missing; a model on the wire needs one")
        return compile_model(source, limits=self._core.limits)

    def _may_go(self, call: _Call, line: _Line) -> bool:
        if call.answer is not None or call.request is None or (call.ticket and call.ticket.error):
            return True
        if call.ticket:
            return call.ticket.stored and not self._core.must_wait(call.request)
        # A question must see what the same peer sent before it.
        self._core.intake.flush()
        return not (self._core.intake.backlog.queues and any(map(_is_unfinished, line.answered)))

    def _carry_out(self, call: _Call) -> None:
        if call.answer is not None or call.request is None:
            return
        try:
            if call.ticket and call.ticket.error:
                raise ServiceError("storage", f"nothing was changed: {call.ticket.error}")
            if call.ticket:
                self._journal.applying(call.ticket)
            call.answer = self._core.answer(call.request, call.compiling.result() if call.compiling else None)
        except KfstreamError as error:
            call.answer = error
        except Exception:
            _log.exception("%s failed", call.request.op)
            call.answer = ServiceError(
                "internal", "the request met a fault in the service; its log has the details"
            )


def _is_unfinished(call: _Call) -> bool:
    return isinstance(call.answer, Receipt) and call.answer.unfinished > 0


def _reply(call: _Call) -> Fields:
    answer = call.answer or {}
    if isinstance(answer, KfstreamError):
        return {"ok": False, "error": {"code": answer.code, "message": str(answer)}}
    reply = {"ok": True} | (answer.reply() if isinstance(answer, Receipt) else answer)
    return reply | {"ignored": call.ignored} if call.ignored else reply
