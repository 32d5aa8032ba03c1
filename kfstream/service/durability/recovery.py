"""Bringing a core back from a store: the snapshot, then the journal after it."""

import math
from contextlib import suppress

import msgpack

from kfstream.errors import KfstreamError
from kfstream.loading import compile_model
from kfstream.protocol.operations import PutModel, read_request
from kfstream.service.core import Core
from kfstream.service.durability.snapshots import Position, read_head, restore, stored_limits
from kfstream.service.requests.handlers import carry_out, must_wait
from kfstream.store import records
from kfstream.store.interface import Store, damaged


def recover(core: Core, store: Store) -> tuple[Position, int]:
    """Returns where the journal ends, and the last batch that the snapshot covers. It only reads the store."""
    head, limits = read_head(store), core.limits
    position = Position()
    if head is not None:
        # What was refused then must be refused again.
        core.set_limits(stored_limits(head))
        position = restore(core, store, head)
    snapshot_at = position.batch
    with core.silenced():
        for number, batch in store.batches(after=snapshot_at):
            if number != position.batch + 1 or head is None:
                raise damaged(store.name, "its journal does not follow on from its snapshot")
            position.batch = number
            for record in records.in_order_of_effect([batch], position.waiting):
                _redo(core, record)
            core.intake.flush()
            position.tickets = max([position.tickets, *position.waiting])
        # Slow work goes on behind the running service, unless it is about to be given other limits.
        core.intake.backlog.work(math.inf if limits != core.limits else 1.0)
    return position, snapshot_at


def _redo(core: Core, record: records.Record) -> None:
    match record:
        case [records.MESSAGE, id, body]:
            core.take_message(id, msgpack.unpackb(body))
        case [records.OPERATION, packed]:
            redo_request(core, packed)
        case [records.INVALID, id, count]:
            core.intake.refuse(id, "", count=count)
        case [records.EXTRAPOLATED, stamps]:
            core.extrapolate(stamps)


def redo_request(core: Core, packed: bytes) -> None:
    """One that was refused then is refused again."""
    request, model = read_request(msgpack.unpackb(packed)), None
    with suppress(KfstreamError):
        if isinstance(request, PutModel):
            model = compile_model(request.model, limits=core.limits)
        while request.op != "send" and must_wait(core, request):
            core.intake.backlog.work(1.0)
        carry_out(core, request, model)
