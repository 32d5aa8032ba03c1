"""Each declared operation does to the state what its declaration says."""

import msgpack
import pytest

from kfstream.limits import Limits
from kfstream.loading import compile_model
from kfstream.protocol.operations import OPERATIONS, AboutOne, Export, Operation, Route, read_request
from kfstream.protocol.sharding import HashRange
from kfstream.service.core import Core
from kfstream.service.durability.snapshots import Position, capture
from kfstream.service.requests.handlers import carry_out
from kfstream.timeline.saving import save
from serving import walk

# A request that succeeds, for each operation. A new operation fails the test until it has one.
EXAMPLES = {
    "hello": {},
    "put_model": {"model": walk("other")},
    "try_model": {"model": walk("w", states=["height"]), "replace": True},
    "models": {},
    "create": {"id": "w/2"},
    "reset": {"id": "w/1"},
    "delete": {"id": "w/1"},
    "list": {},
    "send": {"id": "w/1", "body": {"t": 3, "z": 1}},
    "get": {"id": "w/1"},
    "forecast": {"id": "w/1", "t": 5},
    "smooth": {"id": "w/1", "t": 1.5},
    "stats": {"id": "w/1"},
    "subscribed": {"marker": b"\0"},
}


def ask(core, op, **fields):
    model = compile_model(fields["model"]) if "model" in fields else None
    carry_out(core, read_request({"op": op, **fields}), model)
    core.intake.flush()


def state_of(core):
    instances = core.registry.instances.values()
    saved = {each.id: [each.params, each.initial, *save(each.fleet.engine, each.line)] for each in instances}
    return msgpack.packb([saved, [fleet.engine.model.source for fleet in core.registry.fleets.values()]])


@pytest.mark.parametrize("op", OPERATIONS)
def test_an_operation_changes_the_state_and_the_snapshot_only_if_it_is_journalled(op):
    core = Core(Limits(), lambda topic, body: None, None, HashRange())
    ask(core, "put_model", model=walk("w"))
    ask(core, "send", id="w/1", body=[{"t": 1, "z": 1}, {"t": 2, "z": 2}])
    capture(core, Position())
    before = state_of(core)
    ask(core, op, **EXAMPLES[op])
    in_snapshot = capture(core, Position()).keys() != {("head", "")}
    assert (state_of(core) != before) == in_snapshot == OPERATIONS[op].journalled


@pytest.mark.parametrize(
    ("route", "declared", "missing"),
    [
        (Route.BY_ID, {}, "journalled"),
        (Route.BY_ID, {"journalled": True}, "export"),
        (Route.BY_ID, {"journalled": False, "export": Export.LINE}, "journalled"),
        (Route.ALL, {"journalled": False}, "merge"),
    ],
)
def test_an_incomplete_declaration_is_refused(route, declared, missing):
    with pytest.raises(TypeError, match=missing):
        Operation(AboutOne, route, **declared)
