"""JSON Lines: a measurement on each line."""

import io
import json
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from kfstream.errors import LogError, quoted
from kfstream.logs.log import Messages

_FORM = "JSON Lines has one whole measurement on each line"


def read_json_lines(name: str, text: str) -> Messages:
    return Messages(name, "line", _decode(name, text))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise LogError(f"has the key {quoted(key)} twice")
            seen.add(key)
    return fields


def _decode(name: str, text: str) -> Iterator[tuple[int, Any]]:
    decode = json.JSONDecoder(object_pairs_hook=_without_repeats).decode
    decode_exactly = json.JSONDecoder(parse_float=Decimal).decode
    for number, padded in enumerate(io.StringIO(text), 1):
        # Files that were joined end to end have a byte-order mark at each seam.
        if not (line := padded.lstrip("\ufeff").strip()):
            continue
        try:
            fields = decode(line)
            if type(fields) is not dict:
                raise LogError(f"is not a JSON object; {_FORM}")
            if type(fields.get("t")) is float and fields.get("t_ns") is None:
                fields["t"] = decode_exactly(line)["t"]
        except json.JSONDecodeError as error:
            problem = f"is not valid JSON ({error.msg}, column {error.colno}); {_FORM}"
        except LogError as error:
            problem = str(error)
        except (ValueError, ArithmeticError, RecursionError):
            problem = "has a number that is too long, or is nested too deeply"
        else:
            yield number, fields
            continue
        raise LogError(f"{name}, line {number}: {problem}")
