"""How a log is to be read and mapped onto a model: the flags, the keywords and the mapping file are one set."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from kfstream.checking import Finite, first_problem
from kfstream.errors import LogError, ModelError
from kfstream.model.files import read_toml
from kfstream.model.spec import Duration, Section
from kfstream.plain import to_plain


class LogSettings(Section, BaseModel):
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    columns: list[str] | None = None  # for a table without a header
    tag: dict[str, list[str]] = {}  # the columns of the rows that start with each tag
    skip_bad: bool = False

    time: str | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: str | None = None
    every: Annotated[Finite, Field(ge=1e-9, le=1e8), Duration] | None = None

    id: str | None = None
    map: dict[str, str] = {}
    scale: dict[str, Finite | str] = {}
    accuracy: dict[str, str] = {}
    variance: dict[str, str] = {}
    held: list[str] = []
    truth: dict[str, str] = {}
    latlon: dict[str, Annotated[list[str], Field(min_length=2, max_length=2)]] = {}
    origin: Annotated[list[Finite], Field(min_length=2, max_length=2)] | None = None

    def named_columns(self) -> list[tuple[str, str]]:
        """Each column that the user has named, after the flag that names it."""
        named = [
            (flag, name)
            for flag in ("map", "accuracy", "variance", "truth")
            for name in getattr(self, flag).values()
        ]
        named += [("latlon", name) for pair in self.latlon.values() for name in pair]
        return named + [
            (flag, name) for flag, name in (("time", self.time), ("id", self.id)) if name not in (None, "now")
        ]


MappingLike = Mapping[str, Any] | str | os.PathLike[str] | None


def read_settings(mapping: MappingLike, **overrides: Any) -> LogSettings:
    """Read a mapping file or its content. The `overrides` that are given replace its keys."""
    try:
        saved = (
            mapping
            if isinstance(mapping, Mapping)
            else read_toml(Path(mapping).expanduser())
            if mapping
            else {}
        )
    except ModelError as error:
        raise LogError(str(error)) from None
    given = {
        key: value
        for key, value in to_plain(overrides).items()
        if value or (value == 0.0 and value is not False)
    }
    merged = to_plain(saved)
    try:
        LogSettings.model_validate(merged)
    except ValidationError as error:
        raise LogError(
            f"{'mapping' if isinstance(mapping, Mapping) else mapping}: {first_problem(error)}"
        ) from None
    for key, value in given.items():
        merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
    try:
        return LogSettings.model_validate(merged)
    except ValidationError as error:
        flag, colon, rest = first_problem(error).partition(":")
        raise LogError(f"--{flag.replace('_', '-', 1)}{colon}{rest}") from None
