"""How much we accept. Past a limit comes a quick refusal that names it."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields

from kfstream import stamps
from kfstream.errors import ServiceError, quoted, suggestion


@dataclass(frozen=True)
class Limits:
    model_bytes: int = 1 << 20
    states: int = 128
    sensors: int = 256
    channels: int = 128
    names: int = 1024  # of each kind: parameters, inputs, sub-expressions
    expression_length: int = 10_000
    expression_depth: int = 64
    operations: int = 100_000  # in a model with its Jacobians
    history_bytes: int = 32 << 20  # for each instance
    message_bytes: int = 16 << 20
    nesting: int = 32
    rows: int = 100_000  # in one body
    backlog: int = 100_000  # rows waiting for one slow instance
    id_bytes: int = 256
    models: int = 1000
    instances: int = 1_000_000


DEFAULT_LIMITS = Limits()
# The parser recurses, and msgpack has a depth of its own.
_CEILINGS = {"expression_depth": 150, "nesting": 1000}
_FLOORS = {"message_bytes": 1024, "nesting": 4}
_SIZES = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}


def _refuse(setting: str, text: str, example: str) -> ServiceError:
    return ServiceError("bad_setting", f"{setting}: {quoted(text)} should be above zero, such as {example}")


def read_size(setting: str, text: str) -> int:
    match = re.fullmatch(
        r"([0-9]{1,15}(?:\.[0-9]+)?) ?([kmgt]?)(?:i?b)?", text.strip().lower().replace("_", "")
    )
    if not match or float(match[1]) == 0:
        raise _refuse(setting, text, "5000, 64M or 2G")
    return max(1, min(int(float(match[1]) * _SIZES[match[2]]), 2**60))


def read_duration(setting: str, text: str) -> float:
    with suppress(ValueError):
        if 0 < (seconds := stamps.read_duration(text.lower().replace("_", ""))) < 1e20:
            return seconds
    raise _refuse(setting, text, "90s, 30m, 12h or 7d")


def read_limits(pairs: Iterable[str], environment: Mapping[str, str]) -> Limits:
    """From NAME=VALUE pairs, and failing those from KFSTREAM_LIMIT_NAME variables."""
    prefix, known = "KFSTREAM_LIMIT_", [field.name for field in fields(Limits)]
    given = [
        (name.removeprefix(prefix), text) for name, text in environment.items() if name.startswith(prefix)
    ]
    values = {}
    for spelt, text in [*given, *(pair.partition("=")[::2] for pair in pairs)]:
        name = spelt.strip().lower().replace("-", "_")
        if name not in known:
            raise ServiceError("bad_setting", f"unknown limit {quoted(name)}; {suggestion(name, known)}")
        values[name] = read_size(f"the limit {name}", text)
        least, most = _FLOORS.get(name, 1), _CEILINGS.get(name, 2**40 if name == "history_bytes" else 2**30)
        if not least <= values[name] <= most:
            raise ServiceError("bad_setting", f"the limit {name} should be from {least} to {most}")
    return Limits(**values)
