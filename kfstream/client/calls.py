"""Building requests and reading replies, for both clients."""

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kfstream.errors import MeasurementError
from kfstream.model.files import find_model, read_model_file
from kfstream.model.table_files import with_tables_read

_log = logging.getLogger(__name__)


def request(op: str, **fields: Any) -> dict[str, Any]:
    return {"op": op} | {name: value for name, value in fields.items() if value is not None}


def put_model(model: Any, replace: bool) -> dict[str, Any]:
    if isinstance(model, str | os.PathLike):
        model = read_model_file(find_model(model))
    source = with_tables_read(dict(model), Path()) if isinstance(model, Mapping) else model.to_dict()
    return request("put_model", model=source, replace=replace)


def send(id: str, body: Any, fields: dict[str, Any]) -> dict[str, Any]:
    if (body is None) == (not fields):
        raise MeasurementError("send takes either a body or a measurement's fields, such as t= and z=")
    return request("send", id=id, body=fields or body)


def block(t_ns: ArrayLike, z: ArrayLike, sensor: str | None, keys: Sequence[str] | None) -> dict[str, Any]:
    stamps, readings = np.asarray(t_ns), np.asarray(z, "<f8")
    if stamps.ndim != 1 or (stamps.size and stamps.dtype.kind not in "iu"):
        raise MeasurementError("t_ns should be a list of whole nanoseconds")
    if readings.ndim not in (1, 2) or len(readings) != len(stamps):
        raise MeasurementError(
            f"z has shape {readings.shape}, but should have a row for each of {len(stamps)} stamps"
        )
    body = {"sensor": sensor, "t_ns": stamps.astype("<i8").tobytes(), "z": readings.tobytes()}
    return body if keys is None else body | {"keys": list(keys)}


def outcomes(id: str, reply: dict[str, Any]) -> Counter[str]:
    for problem in reply.get("problems", ()):
        _log.warning("%r: %s", id, problem)
    return Counter(reply["outcomes"])


def content(reply: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in reply.items() if name != "ok"}
