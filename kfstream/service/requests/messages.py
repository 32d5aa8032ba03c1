"""Reading a request and building its reply, for a single process, a shard and the front alike."""

from kfstream import __version__
from kfstream.errors import KfstreamError, ModelError, ServiceError
from kfstream.limits import Limits
from kfstream.loading import compile_model
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.codec import PROTOCOL, check_nesting, decode
from kfstream.protocol.operations import PutModel, Request, read_request, unknown_fields
from kfstream.protocol.sharding import Fields

# What may wait, from one peer and from all. A request counts as its size and this much more.
_MOST_BYTES_OF_A_PEER, _MOST_BYTES, _BYTES_OF_A_CALL = 256 << 20, 1 << 30, 2048


def read_call(packed: bytes, limits: Limits) -> tuple[Fields, Request, list[str]]:
    """The fields as sent, the checked request, and the fields that it ignores. Raises KfstreamError."""
    fields = decode(packed, limits)
    request, ignored = read_request(fields), unknown_fields(fields)
    if ignored or request.op != "send":
        check_nesting(fields, limits)
    if isinstance(request, PutModel) and len(packed) > limits.model_bytes:
        raise ModelError(f"the model is larger than the limit of {limits.model_bytes} bytes")
    return fields, request, ignored


def compile_sent(source: Fields, limits: Limits) -> CompiledModel:
    if "name" not in source:
        raise ModelError("name: is missing; a model on the wire needs one")
    return compile_model(source, limits=limits)


def weight(packed: bytes) -> int:
    return len(packed) + _BYTES_OF_A_CALL


def refusal_if_busy(weight_of_peer: int, weight_of_all: int) -> ServiceError | None:
    if weight_of_peer > _MOST_BYTES_OF_A_PEER or weight_of_all > _MOST_BYTES:
        return ServiceError("busy", "too many requests are waiting; read the replies before sending more")
    return None


def fault() -> ServiceError:
    return ServiceError("internal", "the request met a fault in the service; its log has the details")


def hello_reply(run: str, store: str | None, shards: list[dict[str, str]], limits: Limits) -> Fields:
    """The answer to `hello`."""
    return {
        "protocol": PROTOCOL,
        "version": __version__,
        "run": run,
        "store": store,
        "shards": shards,
        "message_bytes": limits.message_bytes,
    }


def reply(answer: Fields | KfstreamError, ignored: list[str]) -> Fields:
    if isinstance(answer, KfstreamError):
        return {"ok": False, "error": {"code": answer.code, "message": str(answer)}}
    return {"ok": True} | answer | ({"ignored": ignored} if ignored else {})
