"""Requests and their replies. Each peer's requests are carried out in the order that it sent them."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from kfstream.errors import KfstreamError, ModelError, ServiceError
from kfstream.loading import compile_model
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.codec import decode
from kfstream.protocol.requests import PutModel, Request, read_request, unknown_fields
from kfstream.service.core import Answer, Core, Fields
from kfstream.service.intake import Receipt

_log = logging.getLogger(__name__)
_MOST_WAITING = 10_000


@dataclass(slots=True)
class _Call:
    envelope: list[bytes]
    request: Request
    ignored: list[str]
    compiling: Future[CompiledModel] | None = None


class Desk:
    def __init__(self, core: Core, wake: Callable[[], None]) -> None:
        self._core, self._wake = core, wake
        self._compiler = ThreadPoolExecutor(1, "compile")
        # By peer: a model that is compiling, then the requests behind it.
        self._lines: dict[bytes, deque[_Call]] = {}
        self._answers: list[tuple[list[bytes], Answer | KfstreamError, list[str]]] = []

    def receive(self, frames: list[bytes]) -> None:
        envelope = frames[:-1]
        try:
            fields = decode(frames[-1], self._core.limits)
            call = _Call(envelope, read_request(fields), unknown_fields(fields))
            line = self._lines.get(envelope[0])
            # `hello` overtakes, as it is how a waiting client learns that we are alive.
            if call.request.op == "hello" or not (line or call.request.op == "put_model"):
                self._carry_out(call)
            elif sum(map(len, self._lines.values())) >= _MOST_WAITING:
                raise ServiceError("busy", "too many requests are waiting for models to compile; try again")
            else:
                self._lines.setdefault(envelope[0], deque()).append(call)
        except KfstreamError as error:
            self._answers.append((envelope, error, []))

    def resume(self) -> None:
        """Carry out the requests that need wait no longer."""
        for peer, line in list(self._lines.items()):
            while line and self._is_ready(line[0]):
                self._carry_out(line.popleft())
            if not line:
                del self._lines[peer]

    def take_replies(self) -> list[tuple[list[bytes], Fields]]:
        """Each envelope with its reply. The intake must have been flushed."""
        answers, self._answers = self._answers, []
        return [(envelope, _reply(answer, ignored)) for envelope, answer, ignored in answers]

    def close(self) -> None:
        self._compiler.shutdown(cancel_futures=True)

    def _is_ready(self, call: _Call) -> bool:
        if not isinstance(call.request, PutModel):
            return True
        if call.compiling is None:
            call.compiling = self._compiler.submit(self._compile, call.request.model)
            call.compiling.add_done_callback(lambda _: self._wake())
        return call.compiling.done()

    def _compile(self, source: dict[str, Any]) -> CompiledModel:
        if "name" not in source:
            raise ModelError("name: is missing; a model on the wire needs one")
        return compile_model(source, limits=self._core.limits)

    def _carry_out(self, call: _Call) -> None:
        answer: Answer | KfstreamError
        try:
            answer = self._core.answer(call.request, call.compiling.result() if call.compiling else None)
        except KfstreamError as error:
            answer = error
        except Exception:
            _log.exception("%s failed", call.request.op)
            answer = ServiceError(
                "internal", "the request met a fault in the service; its log has the details"
            )
        self._answers.append((call.envelope, answer, call.ignored))


def _reply(answer: Answer | KfstreamError, ignored: list[str]) -> Fields:
    if isinstance(answer, KfstreamError):
        return {"ok": False, "error": {"code": answer.code, "message": str(answer)}}
    reply = {"ok": True} | (answer.fields() if isinstance(answer, Receipt) else answer)
    return reply | {"ignored": ignored} if ignored else reply
