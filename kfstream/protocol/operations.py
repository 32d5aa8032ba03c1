"""The operations of the control socket. All that the service, the shards and the export know of one is here."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, auto
from typing import Annotated, Any

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from kfstream.checking import first_problem
from kfstream.errors import ServiceError, quoted, suggestion
from kfstream.protocol.measurements import Counter, Stamped
from kfstream.protocol.outcomes import MOST_PROBLEMS
from kfstream.protocol.sharding import Fields, shard_of, split_body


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


class Route(Enum):
    """Where a request goes when the service has shards."""

    FRONT = auto()  # the front answers it
    MODELS = auto()  # through the front, so that all shards see changes of model in one order
    BY_ID = auto()  # the shard of its id; without an id, the first
    BY_ID_OR_ALL = auto()  # the shard of its id; without an id, all
    BY_ROW = auto()  # as BY_ID, but a fleet's block is split among the shards
    ALL = auto()


class Export(Enum):
    """What `kfstream export` writes for a journalled request."""

    NOTHING = auto()
    MODEL = auto()  # nothing, but it warns if the model changed after use
    MEASUREMENTS = auto()  # a line for each
    LINE = auto()  # one line with the op and the request's own fields
    LINE_IF_FIELDS = auto()  # the same, unless it has only an id


@dataclass(frozen=True)
class Operation:
    request: type[Request]
    route: Route
    _: KW_ONLY
    journalled: bool  # it changes state, so it is stored first, applies once, and is redone in recovery
    export: Export | None = None
    merge: Callable[[Sequence[Fields]], Fields] | None = None  # gives the fields that differ between shards
    fallback_reply: Fields = field(default_factory=dict)  # for a repeat whose first reply is no longer known

    def __post_init__(self) -> None:
        if self.journalled == (self.export is None):
            raise TypeError("an operation has an export if, and only if, it is journalled")
        if self.route in (Route.BY_ID_OR_ALL, Route.BY_ROW, Route.ALL) and not self.merge:
            raise TypeError("an operation that can go to several shards needs a merge")

    def divide(self, id: Any, packed: bytes, shards: int) -> dict[int, bytes]:
        """The request for each shard that it concerns. Empty if it is for the front."""
        if self.route in (Route.FRONT, Route.MODELS):
            return {}
        if self.route is Route.ALL or (self.route is Route.BY_ID_OR_ALL and id is None):
            return dict.fromkeys(range(shards), packed)
        if not isinstance(id, str):
            return {0: packed}
        if self.route is not Route.BY_ROW or "/" in id or b"keys" not in packed:
            return {shard_of(id.encode(), shards): packed}
        request = msgpack.unpackb(packed, strict_map_key=False)
        bodies = split_body(id, request.get("body"), shards)
        return {shard: msgpack.packb(request | {"body": body}) for shard, body in bodies.items()}


def _sums(maps: Sequence[Fields], *keys: str) -> Fields:
    names = keys or dict.fromkeys(name for each in maps for name in each)
    return {name: sum(each.get(name, 0) for each in maps) for name in names}


def _merge_ids(replies: Sequence[Fields]) -> Fields:
    return {"ids": sorted(id for reply in replies for id in reply["ids"])}


def _merge_receipts(replies: Sequence[Fields]) -> Fields:
    whole: Fields = {"outcomes": _sums([reply["outcomes"] for reply in replies])}
    if problems := dict.fromkeys(each for reply in replies for each in reply.get("problems", ())):
        whole["problems"] = list(problems)[:MOST_PROBLEMS]
    return whole


def _merge_stats(replies: Sequence[Fields]) -> Fields:
    whole: Fields = {key: _sums([reply[key] for reply in replies]) for key in ("outcomes", "rates", "health")}
    if replies[0]["journal"]:
        journals = [reply["journal"] for reply in replies]
        error = next((each["error"] for each in journals if each["error"]), None)
        sums = _sums(journals, "bytes", "unstored_bytes", "failures")
        whole["journal"] = journals[0] | sums | {"error": error}
    return whole | _sums(replies, "instances", "backlog") | {"uptime": max(r["uptime"] for r in replies)}


def _merge_subscribed(replies: Sequence[Fields]) -> Fields:
    return {"subscribed": all(reply["subscribed"] for reply in replies)}


OPERATIONS = {
    "hello": Operation(Request, Route.FRONT, journalled=False),
    "put_model": Operation(PutModel, Route.MODELS, journalled=True, export=Export.MODEL),
    "try_model": Operation(PutModel, Route.MODELS, journalled=False),
    "models": Operation(Request, Route.BY_ID, journalled=False),
    "create": Operation(Start, Route.BY_ID, journalled=True, export=Export.LINE_IF_FIELDS),
    "reset": Operation(Start, Route.BY_ID, journalled=True, export=Export.LINE),
    "delete": Operation(AboutOne, Route.BY_ID, journalled=True, export=Export.LINE),
    "list": Operation(AboutAny, Route.ALL, journalled=False, merge=_merge_ids),
    "send": Operation(
        Send,
        Route.BY_ROW,
        journalled=True,
        export=Export.MEASUREMENTS,
        merge=_merge_receipts,
        fallback_reply={"outcomes": {}},
    ),
    "get": Operation(AboutOne, Route.BY_ID, journalled=False),
    "forecast": Operation(AtTime, Route.BY_ID, journalled=False),
    "smooth": Operation(AtTime, Route.BY_ID, journalled=False),
    "stats": Operation(AboutAny, Route.BY_ID_OR_ALL, journalled=False, merge=_merge_stats),
    "subscribed": Operation(Subscribed, Route.ALL, journalled=False, merge=_merge_subscribed),
}
_FIELDS = {op: frozenset(each.request.model_fields) for op, each in OPERATIONS.items()}


def read_request(fields: Any) -> Request:
    op = fields.get("op") if isinstance(fields, dict) else None
    if not isinstance(op, str):
        raise ServiceError("bad_request", 'a request should be a map with an op, such as {"op": "hello"}')
    if op not in OPERATIONS:
        raise ServiceError("unknown_op", f"unknown op {quoted(op)}; {suggestion(op, OPERATIONS)}")
    try:
        request = OPERATIONS[op].request.model_validate(fields)
    except ValidationError as error:
        raise ServiceError("bad_request", f"{op}: {first_problem(error)}") from None
    if (request.session is None) != (request.seq is None):
        raise ServiceError("bad_request", f"{op}: session and seq go together")
    return request


def unknown_fields(fields: dict[Any, Any]) -> list[str]:
    """Of a request that `read_request` took."""
    known = _FIELDS[fields["op"]]
    return [] if fields.keys() <= known else [str(key)[:60] for key in fields if key not in known][:10]
