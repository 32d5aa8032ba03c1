"""Measurements with the wire's keys as rows."""

import logging
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from kfstream.errors import LogError, MeasurementError, quoted, suggestion
from kfstream.logs.log import Messages
from kfstream.logs.times import stamp_of
from kfstream.plain import to_plain
from kfstream.protocol.measurements import MEASUREMENT_FIELDS, Measurement, read_measurement
from kfstream.replaying.fleet import NO_ID, Fleet
from kfstream.replaying.source import Source
from kfstream.timeline.records import NO_SENSOR

_log = logging.getLogger(__name__)
_FIELDS = MEASUREMENT_FIELDS | {"id"}
_MOST_UNKNOWN_FIELDS = 8


def message_source(log: Messages, unit: str, fleet: Fleet, first_tag: int, heard: set[int]) -> Source:
    """Adds to `heard` each sensor that has a measurement, and NO_SENSOR if there are inputs."""
    writer, image = fleet.engine.writer, bytearray()
    unknown: dict[str, int] = {}
    for number, fields in log.numbered:
        try:
            if not isinstance(fields, Mapping):
                raise MeasurementError("a measurement should be a map, with t and z")
            if "op" in fields:
                fleet.operate(
                    fields["op"], _read_id(fields.get("id")), fields.get("params"), fields.get("initial")
                )
                continue
            if len(unknown) < _MOST_UNKNOWN_FIELDS and not _FIELDS.issuperset(fields):
                unknown |= {
                    str(key): number for key in fields if key not in _FIELDS and str(key) not in unknown
                }
            timeline = fleet.address_of(_read_id(fields.get("id")))
            measurement = _read(fields, unit)
            image += writer.measurement(timeline, first_tag + number, measurement)[0]
            if fleet.details and measurement.truth:
                fleet.details.add_truth(timeline, measurement.stamp(), measurement.truth)
        except ValueError as error:
            _note_unknown(log, unknown)  # a mistyped key is often the cause
            raise LogError(f"{log.place(number)}: {error}") from None
    _note_unknown(log, unknown)
    rows = np.frombuffer(image, writer.dtype)
    heard |= set(np.unique(rows["sensor"]).tolist()) - {NO_SENSOR}
    if not np.isnan(rows["u"]).all():
        heard.add(NO_SENSOR)
    return Source(len(rows), iter([rows]), log.place)


def _read_id(id: Any) -> str:
    if id is None:
        return NO_ID
    if isinstance(id, bool) or not isinstance(id, str | int | np.integer):
        raise MeasurementError("id: should be text or a whole number")
    return str(id)


def _read(given: Mapping[str, Any], unit: str) -> Measurement:
    fields, t = dict(given), given.get("t")
    if (
        fields.get("t_ns") is None
        and isinstance(t, int | float | Decimal | np.number)
        and type(t) is not bool
    ):
        fields["t"], fields["t_ns"] = None, stamp_of(t.item() if isinstance(t, np.number) else t, unit)
    try:
        return read_measurement(fields)
    except MeasurementError:
        return read_measurement(to_plain(fields))


def _note_unknown(log: Messages, unknown: dict[str, int]) -> None:
    if unknown:
        first = list(unknown.items())[:_MOST_UNKNOWN_FIELDS]
        fields = ", ".join(f"{quoted(key)} ({log.counted_in} {number})" for key, number in first)
        hint = suggestion(first[0][0], sorted(_FIELDS))
        _log.warning("%s: unknown fields are ignored: %s; %s", log.name, fields, hint)
