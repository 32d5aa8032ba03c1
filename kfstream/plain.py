"""Python callers bring tuples and NumPy values; files and the wire bring lists and numbers."""

from collections.abc import Mapping
from typing import Any

_DEEPER_THAN_ANY_FORMAT = 8


def to_plain(value: Any, depth: int = _DEEPER_THAN_ANY_FORMAT) -> Any:
    """The same value in dicts, lists and built-in numbers. What is too deep is left for the check to refuse."""
    if depth == 0:
        return value
    if isinstance(value, Mapping):
        return {key: to_plain(entry, depth - 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(entry, depth - 1) for entry in value]
    if type(value) is int and 2**63 <= abs(value) < 10**300:
        return float(value)  # msgpack could not carry it
    return value.tolist() if hasattr(value, "tolist") else value
