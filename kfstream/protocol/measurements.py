"""Measurements and blocks, checked for their form. `timeline.rows` checks that they fit a model."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, GetPydanticSchema, ValidationError
from pydantic_core import core_schema

from kfstream.checking import Finite, first_problem
from kfstream.errors import MeasurementError
from kfstream.stamps import MAX_STAMP_NS, MAX_STAMP_S, to_ns


def _described(message: str) -> GetPydanticSchema:
    """One message in place of pydantic's one for each member of a union."""
    return GetPydanticSchema(
        lambda source, handler: core_schema.custom_error_schema(
            handler(source), custom_error_type="described", custom_error_message=message
        )
    )


Seconds = Annotated[
    Finite,
    Field(ge=-MAX_STAMP_S, le=MAX_STAMP_S),
    _described(f"should be a number of seconds within {MAX_STAMP_S:.0e} of zero (t_ns takes nanoseconds)"),
]
Nanoseconds = Annotated[int, Field(ge=-MAX_STAMP_NS, le=MAX_STAMP_NS)]
Counter = Annotated[int, Field(gt=-(2**63), lt=2**63)]
PriorCovariance = Annotated[
    float | list[float] | list[list[float]],
    _described("should be a number, a list of them (the diagonal) or a list of rows"),
]
_Noise = Annotated[
    Finite | list[Finite | None] | list[list[Finite]],
    _described("should be a finite number, a list of them (the diagonal) or a list of rows"),
]
_Readings = Annotated[
    list[float | None] | float | dict[str, float | None],
    Field(union_mode="left_to_right"),
    _described("should be a number, a list of numbers, or a map from channels to numbers"),
]


class Stamped(BaseModel):
    model_config = ConfigDict(strict=True)

    t: Seconds | None = None
    t_ns: Nanoseconds | None = None

    def stamp(self) -> int:
        if self.t_ns is None:
            if self.t is None:
                raise MeasurementError("there is no time: give t (seconds) or t_ns")
            return to_ns(self.t)
        if self.t is not None and abs(to_ns(self.t) - self.t_ns) > 1000:
            raise MeasurementError("t and t_ns are different times: give one of them")
        return self.t_ns


class Measurement(Stamped):
    sensor: str | None = None
    z: _Readings | None = None
    R: _Noise | None = None
    u: dict[str, float | None] | None = None
    params: dict[str, float | None] | None = None
    truth: dict[str, float | None] | None = None
    n: Counter | None = None


MEASUREMENT_FIELDS = frozenset(Measurement.model_fields)
PLAIN_FIELDS = frozenset(("t", "t_ns", "sensor", "z", "n"))
BLOCK_FIELDS = frozenset(("sensor", "t_ns", "z", "keys"))
_validate_measurement = Measurement.__pydantic_validator__.validate_python


def read_measurement(fields: Any) -> Measurement:
    try:
        return _validate_measurement(fields)  # type: ignore[no-any-return]
    except ValidationError as error:
        if not isinstance(fields, dict):
            raise MeasurementError("a measurement should be a map, with t and z") from None
        raise MeasurementError(first_problem(error)) from None


@dataclass(frozen=True)
class Block:
    sensor: str | None
    t_ns: NDArray[np.int64]
    z: NDArray[np.float64]  # flat: only the model knows how long a row is
    keys: list[str] | None


class _BlockFields(BaseModel):
    model_config = ConfigDict(strict=True)

    sensor: str | None = None
    t_ns: bytes
    z: bytes
    keys: Annotated[list[str], Field(fail_fast=True)] | None = None


def is_block(body: Any) -> bool:
    return type(body) is dict and type(body.get("t_ns")) is bytes


def read_block(body: Any) -> Block:
    try:
        fields = _BlockFields.model_validate(body)
    except ValidationError as error:
        raise MeasurementError(f"block: {first_problem(error)}") from None
    if len(fields.t_ns) % 8 or len(fields.z) % 8:
        raise MeasurementError("block: t_ns and z should be whole 8-byte numbers (int64 and float64)")
    t_ns = np.frombuffer(fields.t_ns, "<i8")
    if fields.keys is not None and len(fields.keys) != len(t_ns):
        raise MeasurementError(f"block: has {len(t_ns)} stamps but {len(fields.keys)} keys")
    return Block(fields.sensor, t_ns, np.frombuffer(fields.z, "<f8"), fields.keys)
