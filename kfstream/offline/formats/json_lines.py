"""JSON Lines: a record on each line."""

import json
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.header import time_name
from kfstream.offline.formats.log import Log, MessageLog, ReadContext
from kfstream.offline.formats.records import as_log
from kfstream.offline.formats.text import TextBlock, TextFile

_FORM = "JSON Lines has one whole record on each line"
_LARGEST_DOCUMENT = 256 << 20


def read_json(text: TextFile, context: ReadContext) -> Log:
    if text.start.lstrip().startswith("["):
        return _read_array(text, context)
    first = []
    for line in text.start.split("\n", 200)[:200]:
        with suppress(ValueError, RecursionError):
            first.append(json.loads(line))
    messages = MessageLog(
        text.name,
        "JSON Lines",
        "line",
        lambda: (list(_decode(text.name, block, context)) for block in text.blocks()),
    )
    return as_log(messages, context, first)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise LogError(f"has the key {quoted(key)} twice")
            seen.add(key)
    return fields


_decode_floats = json.JSONDecoder(object_pairs_hook=_without_repeats).decode
_decode_decimals = json.JSONDecoder(parse_float=Decimal).decode


def _keep_times_exact(fields: dict[str, Any], exact: Any) -> None:
    """`exact` gives the same record with Decimals. It is slow, and only a large time needs it."""
    for key, value in fields.items():
        if type(value) is float and abs(value) > 1e6 and time_name(key)[0]:
            fields[key] = exact()[key]


def _decode(name: str, block: TextBlock, context: ReadContext) -> Iterator[tuple[int, Any]]:
    lines = block.text.split("\n")
    for number, padded in enumerate(lines, block.first_line):
        if not (line := padded.strip().lstrip("\x1e")) or line.startswith(("#", "//")):
            continue
        try:
            fields = _decode_floats(line)
            if type(fields) is not dict:
                raise LogError(f"is not a JSON object; {_FORM}")
            _keep_times_exact(fields, lambda line=line: _decode_decimals(line))
        except json.JSONDecodeError as error:
            if (
                number == block.first_line + len(lines) - 1
                and number > 1
                and line[0] == "{"
                and error.msg != "Extra data"
            ):
                context.warn(f"{name}, line {number}: is cut off; the log is read up to the line before")
            else:
                context.bad_row(
                    f"{name}, line {number}",
                    f"is not valid JSON ({error.msg}, column {error.colno}); {_FORM}",
                )
        except LogError as error:
            context.bad_row(f"{name}, line {number}", str(error))
        except (ValueError, ArithmeticError, RecursionError):
            context.bad_row(
                f"{name}, line {number}", "has a number that is too long, or is nested too deeply"
            )
        else:
            yield number, fields


def _read_array(text: TextFile, context: ReadContext) -> Log:
    """One JSON list of records, which is read whole."""
    document = ""
    for block in text.blocks():
        if len(document := document + block.text) > _LARGEST_DOCUMENT:
            raise LogError(f"{text.name}: is one JSON list of over {_LARGEST_DOCUMENT} characters; {_FORM}")
    try:
        records, exact = _decode_floats(document), _decode_decimals(document)
    except json.JSONDecodeError as error:
        raise LogError(
            f"{text.name}, line {error.lineno}: is not valid JSON ({error.msg}); {_FORM}"
        ) from None
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise LogError(
            f"{text.name}: {error if isinstance(error, LogError) else 'is nested too deeply'}"
        ) from None
    for record, twin in zip(records, exact, strict=True):
        if type(record) is dict:
            _keep_times_exact(record, lambda twin=twin: twin)
    messages = MessageLog(text.name, "a JSON list", "item", lambda: iter([list(enumerate(records, 1))]))
    return as_log(messages, context, records[:200])
