"""Estimates as they go on the wire."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfstream.protocol.estimates import Estimate
from kfstream.protocol.measurements import Block, Measurement
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.service.registry import Host, Instance
from kfstream.stamps import NS
from kfstream.timeline import records as r
from kfstream.timeline.records import Results

# What an estimate repeats of its measurement: the readings by channel, and its other fields if it has any.
Echo = tuple[Sequence[float], dict[str, Any] | None]
_ECHOED = ("truth", "u", "R", "params", "n")
_STATUSES = np.array(OUTCOMES, object)
_HEALTHS = np.array(HEALTH, object)


def echo_of(z: Sequence[float], measurement: Measurement) -> Echo:
    given = measurement.__dict__
    return z, {name: given[name] for name in _ECHOED if given[name] is not None} or None


def estimate_fields(
    instance: Instance, facts: list[int], x: list[float], P: list[list[float]], nis: float, echo: Echo | None
) -> dict[str, Any]:
    fields = {
        "id": instance.id,
        "seq": facts[r.SEQ],
        "t": facts[r.TIME] / NS,
        "t_ns": facts[r.TIME],
        "x": x,
        "P": P,
        "status": OUTCOMES[facts[r.OUTCOME]],
        "sensor": instance.host.engine.writer.sensor_names[facts[r.SENSOR]],
        "nis": nis if nis == nis else None,
        "health": HEALTH[facts[r.HEALTH]],
    }
    if echo is not None:
        z, others = echo
        fields["reading_t_ns"] = facts[r.STAMP]
        fields["z"] = [value if value == value else None for value in z] or None
        if others:
            fields |= others
    return fields


def reply_fields(estimate: Estimate) -> dict[str, Any]:
    named = {
        name: getattr(estimate, name)
        for name in ("id", "seq", "t", "t_ns", "status", "sensor", "nis", "health")
    }
    return named | {"x": estimate.x.tolist(), "P": estimate.P.tolist()}


def block_fields(host: Host, id: str, block: Block, out: Results, rows: Any) -> dict[str, Any]:
    """The estimate block for some rows of the results."""
    facts, writer = out.facts[rows], host.engine.writer
    fields = {
        "id": id,
        "sensor": writer.sensor_names[writer.sensor_index(block.sensor)],
        "seq": facts[:, r.SEQ].tobytes(),
        "t_ns": facts[:, r.TIME].tobytes(),
        "x": out.x[rows].tobytes(),
        "P": out.P[rows].tobytes(),
        "nis": out.nis[rows].tobytes(),
        "reading_t_ns": facts[:, r.STAMP].tobytes(),
        "z": block.z.reshape(len(block.t_ns), -1)[facts[:, r.TAG]].tobytes(),
        "status": _STATUSES[facts[:, r.OUTCOME]].tolist(),
        "health": _HEALTHS[facts[:, r.HEALTH]].tolist(),
    }
    if block.keys is not None:
        fields["keys"] = [block.keys[tag] for tag in facts[:, r.TAG].tolist()]
    return fields
