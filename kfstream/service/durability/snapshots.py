"""The core's state as the parts of a snapshot. Only what has changed since the last one is written again."""

from collections import OrderedDict
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import msgpack

from kfstream.errors import KfstreamError
from kfstream.limits import Limits
from kfstream.loading import compile_model
from kfstream.protocol.outcomes import OUTCOMES
from kfstream.protocol.sharding import HashRange
from kfstream.service.core import Core
from kfstream.service.registry import Fleet
from kfstream.service.requests.sessions import Session
from kfstream.service.stream.receipts import Receipt
from kfstream.store.interface import Store, StoreError, damaged
from kfstream.timeline.saving import Restorer, layout_of, save

Parts = dict[tuple[str, str], bytes | None]
_NO_LIMITS = Limits(**dict.fromkeys(asdict(Limits()), 2**30) | {"expression_depth": 150})


@dataclass
class Position:
    """Where in the journal a snapshot stands."""

    batch: int = 0  # the last that it covers
    tickets: int = 0  # given out so far
    waiting: dict[int, bytes] = field(default_factory=dict)  # requests stored but not applied


def capture(core: Core, position: Position) -> Parts:
    """The backlog must be empty. The caller must store these parts, since the next capture leaves them out."""
    registry, sessions, pack = core.registry, core.sessions, msgpack.Packer().pack
    parts: Parts = {("instance", id): None for id in registry.deleted}
    registry.deleted.clear()
    for name, fleet in registry.fleets.items():
        engine = fleet.engine
        if not fleet.is_saved:
            parts["model", name] = pack({"source": engine.model.source, "layout": layout_of(engine)})
            fleet.is_saved = True
        for each in map(fleet.by_address.__getitem__, fleet.touched):
            parts["instance", each.id] = pack(
                [each.params, each.initial, each.held[0], *save(engine, each.line)]
            )
        fleet.touched.clear()
    for name in sessions.touched:
        part = None
        if session := sessions.by_name.get(name):
            replies = [r.reply() if isinstance(r, Receipt) else r for r in session.replies.values()]
            part = pack([name, session.floor, list(zip(session.replies, replies, strict=True))])
        parts["session", pack(name).hex()] = part
    sessions.touched.clear()
    sizes = [len(registry.fleets), len(registry.instances), len(sessions.by_name)]
    return parts | head_part(core.store_id, position, core.limits, registry.outcomes(), sizes)


def head_part(
    store_id: str | None, position: Position, limits: Limits, outcomes: dict[str, int], sizes: list[int]
) -> Parts:
    """`sizes` counts the models, the instances and the sessions."""
    head = {
        "store": store_id,
        "batch": position.batch,
        "tickets": position.tickets,
        "waiting": list(position.waiting.items()),
        "limits": asdict(limits),
        "outcomes": outcomes,
        "sizes": sizes,
    }
    return {("head", ""): msgpack.packb(head)}


def read_head(store: Store) -> dict[str, Any] | None:
    heads = [msgpack.unpackb(part) for _, part in store.parts("head")]
    return heads[0] if heads else None


def stored_limits(head: dict[str, Any]) -> Limits:
    known = {each.name for each in fields(Limits)}
    return Limits(**{name: value for name, value in head["limits"].items() if name in known})


def _read_session(part: bytes) -> tuple[Any, Session]:
    name, floor, replies = msgpack.unpackb(part)
    return name, Session(floor, OrderedDict(replies))


def restore(core: Core, store: Store, head: dict[str, Any]) -> Position:
    """Into an empty core."""
    registry, restorers = core.registry, {}
    core.store_id = head.get("store")
    for name, part in store.parts("model"):
        stored = msgpack.unpackb(part)
        try:
            # It was within the limits when it came, and lowering them must not lose it.
            model = compile_model(stored["source"], limits=_NO_LIMITS)
            fleet = registry.fleets[name] = Fleet(model, core.limits, registry.expires)
        except KfstreamError as error:
            raise StoreError(f"{store.name}: its model {name!r} cannot be loaded: {error}") from None
        fleet.is_saved = stored["layout"] == layout_of(fleet.engine)
        restorers[name] = Restorer(fleet.engine, stored["layout"])
    for id, part in store.parts("instance"):
        params, initial, echo, own_fields, history = msgpack.unpackb(part)
        if (owner := registry.fleets.get(id.partition("/")[0])) is None:
            break
        line = restorers[owner.name].restore(own_fields, history, owner.prior(params, initial))
        instance = registry.add(owner, id, line, params, initial)
        instance.held = echo, None
        owner.schedule_timeout(instance, instance.estimated_at)
        if owner.is_saved:  # else its layout is new, so all must be written again
            owner.touched.clear()
    for _, part in store.parts("session"):
        core.sessions.restore(*_read_session(part))
    for _, part in store.parts("estate"):  # the stored name of inherited sessions
        estate = msgpack.unpackb(part)
        core.inherited.add(HashRange(*estate["share"]), map(_read_session, estate["sessions"]))
    if head["sizes"] != [len(registry.fleets), len(registry.instances), len(core.sessions.by_name)]:
        raise damaged(store.name, "part of its snapshot is missing")
    registry.other_outcomes[:] = [head["outcomes"].get(name, 0) for name in OUTCOMES]
    return Position(head["batch"], head["tickets"], dict(head["waiting"]))
