"""The requests of the control socket."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from kfstream.checking import first_problem
from kfstream.errors import ServiceError, quoted, suggestion
from kfstream.protocol.measurements import Counter, Stamped


class Request(BaseModel):
    model_config = ConfigDict(strict=True)

    op: str
    session: (
        Annotated[str, Field(max_length=128)] | Annotated[bytes, Field(max_length=128)] | Counter | None
    ) = None
    seq: Counter | None = None


class AboutOne(Request):
    id: str


class AboutAny(Request):
    id: str | None = None


class PutModel(Request):
    model: dict[str, Any]
    replace: bool = False


class Start(AboutOne):
    params: Any = None
    initial: Any = None


class Send(AboutOne):
    body: Any


class AtTime(AboutOne, Stamped):
    pass


class Subscribed(Request):
    marker: bytes


_REQUESTS: dict[str, type[Request]] = {
    "hello": Request,
    "put_model": PutModel,
    "try_model": PutModel,
    "models": Request,
    "create": Start,
    "reset": Start,
    "delete": AboutOne,
    "list": AboutAny,
    "send": Send,
    "get": AboutOne,
    "forecast": AtTime,
    "smooth": AtTime,
    "stats": AboutAny,
    "subscribed": Subscribed,
}
CHANGES = frozenset(("put_model", "create", "reset", "delete", "send"))
_FIELDS = {op: frozenset(request.model_fields) for op, request in _REQUESTS.items()}


def read_request(fields: Any) -> Request:
    op = fields.get("op") if isinstance(fields, dict) else None
    if not isinstance(op, str):
        raise ServiceError("bad_request", 'a request should be a map with an op, such as {"op": "hello"}')
    if op not in _REQUESTS:
        raise ServiceError("unknown_op", f"unknown op {quoted(op)}; {suggestion(op, _REQUESTS)}")
    try:
        request = _REQUESTS[op].model_validate(fields)
    except ValidationError as error:
        raise ServiceError("bad_request", f"{op}: {first_problem(error)}") from None
    if (request.session is None) != (request.seq is None):
        raise ServiceError("bad_request", f"{op}: session and seq go together")
    return request


def unknown_fields(fields: dict[Any, Any]) -> list[str]:
    """Of a request that `read_request` took."""
    known = _FIELDS[fields["op"]]
    return [] if fields.keys() <= known else [str(key)[:60] for key in fields if key not in known][:10]
