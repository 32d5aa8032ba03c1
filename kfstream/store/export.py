"""The journal as a log: what the filters were given, in the order that they took it."""

import logging
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

import msgpack

from kfstream.errors import MeasurementError
from kfstream.protocol.measurements import MEASUREMENT_FIELDS, is_block, read_block, read_measurement
from kfstream.protocol.operations import OPERATIONS, Export, Request
from kfstream.store import records
from kfstream.store.interface import Store, StoreSet

_log = logging.getLogger(__name__)
Line = dict[str, Any]
_RECENT_REQUESTS = 100_000


def exported_lines(data: StoreSet, only: str) -> Iterator[Line]:
    """The measurements, and the operations that start a filter afresh. `only` is a model, an id, or empty for all."""
    models: dict[str, Any] = {}
    used: set[str] = set()
    for request, refused in _all_inputs(data):
        if OPERATIONS[request["op"]].export is Export.MODEL:
            name, model = request["model"]["name"], request["model"]
            if name in used and models.get(name, model) != model:
                _log.warning(
                    "the model %r changed on the way, so no one model file replays all of it exactly", name
                )
            models[name] = model
            continue
        for line in _lines(request, refused):
            if only in ("", line["id"], line["id"].partition("/")[0]):
                used.add(line["id"].partition("/")[0])
                yield line
    if len(used) > 1:
        _log.warning("it holds %d models; to replay one, export it alone with --id MODEL", len(used))


def _all_inputs(data: StoreSet) -> Iterator[tuple[Line, set[int]]]:
    """One layout after another, and one shard after another, which keeps the order for each id."""
    for place, layout in enumerate(data.layouts()):
        for shard in range(layout.shards):
            with closing(data.opener(layout, shard)()) as store:
                if place == shard == 0 and any(store.parts("estate")):
                    _log.warning(
                        "the journal starts from a state that was carried over, which a replay lacks"
                    )
                yield from _inputs(store)


def _inputs(store: Store) -> Iterator[tuple[Line, set[int]]]:
    """Each message or request that was taken, as a request, with the measurements of it that were not."""
    batches = store.batches(after=0)
    number, first = next(batches, (1, msgpack.packb([])))
    if number > 1:
        _log.warning("retention has dropped the start of the journal, so a replay starts from another state")
    waiting: dict[int, bytes] = {}
    in_order = records.in_order_of_effect(chain([first], (batch for _, batch in batches)), waiting)
    current: records.Record = (records.INVALID,)
    refused: set[Any] = set()
    recent: dict[Any, None] = {}
    for record in chain(in_order, [(records.INVALID,)]):
        if record[0] == records.REFUSED:
            refused.add(record[1])
            continue
        if None not in refused and current[0] == records.MESSAGE:
            yield {"op": "send", "id": current[1], "body": msgpack.unpackb(current[2])}, refused
        elif None not in refused and current[0] == records.OPERATION:
            _is_new(request := msgpack.unpackb(current[1]), recent)
            yield request, refused
        elif current[0] == records.GAP and number == 1:
            _log.warning("the journal has a gap, where the store could not be written")
        current, refused = record, set()
    # A crash can come between storing these and noting how they went. The service will take them up.
    for request in map(msgpack.unpackb, waiting.values()):
        if _is_new(request, recent):
            yield request, _malformed(request.get("body", []))


def _is_new(request: Line, recent: dict[Any, None]) -> bool:
    key = request.get("session"), request.get("seq")
    is_new = key[1] is None or key not in recent
    recent[key] = None
    if len(recent) > 2 * _RECENT_REQUESTS:
        for old in list(recent)[:_RECENT_REQUESTS]:
            del recent[old]
    return is_new


def _malformed(body: Any) -> set[int]:
    places = set()
    for place, fields in enumerate([] if is_block(body) else body if isinstance(body, list) else [body]):
        try:
            read_measurement(fields).stamp()
        except MeasurementError:
            places.add(place)
    return places


def _lines(request: Line, refused: set[int]) -> Iterator[Line]:
    operation, id, body = OPERATIONS[request["op"]], request.get("id", ""), request.get("body", [])
    if operation.export is not Export.MEASUREMENTS:
        own = [key for key in operation.request.model_fields if key not in (*Request.model_fields, "id")]
        given = {key: request[key] for key in own if request.get(key) is not None}
        if operation.export is Export.LINE or (operation.export is Export.LINE_IF_FIELDS and given):
            yield {"id": id, "op": request["op"], **given}
    elif is_block(body):
        try:
            block = read_block(body)
            rows = block.z.reshape(len(block.t_ns), -1).tolist()
        except ValueError:  # it is empty, or malformed and not yet marked so
            return
        for index, (t_ns, z) in enumerate(zip(block.t_ns.tolist(), rows, strict=True)):
            if index not in refused:
                row_id = id if block.keys is None else f"{id}/{block.keys[index]}"
                yield _measurement(row_id, {"t_ns": t_ns, "sensor": block.sensor, "z": z})
    else:
        for index, fields in enumerate(body if isinstance(body, list) else [body]):
            if index not in refused:
                yield _measurement(id, fields)


def _measurement(id: str, fields: Line) -> Line:
    given = [key for key, value in fields.items() if key in MEASUREMENT_FIELDS and value is not None]
    return {"id": id} | {key: _without_nan(fields[key]) for key in given}


def _without_nan(value: Any) -> Any:
    """JSON has no NaN, and null means the same to us."""
    if isinstance(value, list):
        return [_without_nan(entry) for entry in value]
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    return None if value != value else value
