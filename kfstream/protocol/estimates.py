"""Estimates and events, as Python programs see them. `Estimate` declares the fields for the wire too."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import repeat
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from kfstream.stamps import NS


class Form(Enum):
    """How a field goes in an estimate block."""

    SHARED = auto()  # one value for all rows
    WORD = auto()  # a list of strings
    INTEGER = auto()  # int64 as bin
    NUMBER = auto()  # float64 as bin, with NaN for None; the next three likewise, row after row
    READINGS = auto()
    VECTOR = auto()
    MATRIX = auto()
    MAP = auto()  # a map from each name to its float64 as bin
    ECHO = auto()  # not at all: only a single estimate repeats it from its measurement


@dataclass(slots=True, eq=False)
class Estimate:
    """The belief of one filter at one time.

    `status` is the outcome of the measurement that caused it. `reading_t_ns`, `z`, `truth`, `u`, `R`, `params`
    and `n` are that measurement's own; after a late one they are older than `t`.
    The time is None until a filter has one. The fields from `outputs` on are None unless the model has
    outputs or modes, or the filter has had a latitude and a longitude.
    """

    id: Annotated[str, Form.SHARED]
    seq: Annotated[int, Form.INTEGER]
    t_ns: Annotated[int | None, Form.INTEGER]
    x: Annotated[NDArray[np.float64], Form.VECTOR]
    P: Annotated[NDArray[np.float64], Form.MATRIX]
    status: Annotated[str, Form.WORD]
    sensor: Annotated[str | None, Form.SHARED] = None
    nis: Annotated[float | None, Form.NUMBER] = None
    reading_t_ns: Annotated[int | None, Form.INTEGER] = None
    z: Annotated[list[float | None] | None, Form.READINGS] = None
    truth: Annotated[dict[str, float | None] | None, Form.ECHO] = None
    health: Annotated[str | None, Form.WORD] = None
    u: Annotated[dict[str, float | None] | None, Form.ECHO] = None
    R: Annotated[Any, Form.ECHO] = None
    params: Annotated[dict[str, float | None] | None, Form.ECHO] = None
    n: Annotated[int | None, Form.ECHO] = None
    outputs: Annotated[dict[str, float] | None, Form.MAP] = None
    outputs_var: Annotated[dict[str, float] | None, Form.MAP] = None
    modes: Annotated[dict[str, float] | None, Form.MAP] = None
    latitude: Annotated[float | None, Form.NUMBER] = None
    longitude: Annotated[float | None, Form.NUMBER] = None
    altitude: Annotated[float | None, Form.NUMBER] = None

    @property
    def t(self) -> float | None:
        """The time in seconds."""
        return None if self.t_ns is None else self.t_ns / NS


FORMS: dict[str, Form] = {name: hint.__metadata__[0] for name, hint in Estimate.__annotations__.items()}


@dataclass(frozen=True, slots=True)
class Event:
    """A refusal or a warning about one id. `count` is how many like it this one stands for."""

    id: str
    kind: str
    message: str
    count: int = 1
    t_ns: int | None = None
    health: str | None = None  # the new one, if the kind is `health`


def echoed(z: Sequence[float]) -> list[float | None] | None:
    """Readings as an estimate repeats them."""
    for value in z:
        if value != value:
            return [value if value == value else None for value in z]
    return [*z] or None


def reply_fields(estimate: Estimate) -> dict[str, Any]:
    """An estimate as it goes in a reply. Only `t`, `t_ns`, `sensor` and `nis` are sent when they are None."""
    given = {name: value for name in FORMS if (value := getattr(estimate, name)) is not None}
    always = {"t": estimate.t, "t_ns": None, "sensor": None, "nis": None}
    return always | given | {"x": estimate.x.tolist(), "P": estimate.P.tolist()}


def read_estimate(fields: dict[str, Any]) -> Estimate:
    estimate = Estimate(*map(fields.get, FORMS))  # type: ignore[arg-type]
    estimate.x, estimate.P = np.array(estimate.x, float), np.array(estimate.P, float)
    return estimate


def read_estimates(fields: dict[str, Any]) -> Iterable[Estimate]:
    """Each estimate of a message: one, or the rows of a block."""
    if not isinstance(fields["t_ns"], bytes):
        return [read_estimate(fields)]
    rows = len(fields["t_ns"]) // 8
    columns = {name: _read_column(form, fields.get(name), rows) for name, form in FORMS.items()}
    if "keys" in fields:
        columns["id"] = (f"{fields['id']}/{key}" for key in fields["keys"])
    return map(Estimate, *columns.values())


def _read_column(form: Form, value: Any, rows: int) -> Iterable[Any]:
    if value is None or form is Form.SHARED:
        return repeat(value, rows)
    if form is Form.WORD:
        return list(value)
    if form is Form.MAP:
        table = np.frombuffer(b"".join(value.values()), "<f8").reshape(-1, rows).T
        return (dict(zip(value, row, strict=True)) for row in table.tolist())
    numbers = np.frombuffer(value, "<i8" if form is Form.INTEGER else "<f8")
    if form in (Form.INTEGER, Form.NUMBER):
        return (number if number == number else None for number in numbers.tolist())
    table = numbers.reshape(rows, -1)
    if form is Form.READINGS:
        return map(echoed, table.tolist())
    shape = (-1,) if form is Form.VECTOR else (math.isqrt(table.shape[1]), -1)
    return map(np.ndarray.copy, table.reshape(rows, *shape))


def read_event(fields: dict[str, Any]) -> Event:
    return Event(*(fields.get(key) for key in ("id", "kind", "message", "count", "t_ns", "health")))  # type: ignore[arg-type]
