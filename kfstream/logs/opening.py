"""From whatever the user gave to logs: the one place that chooses a reader."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kfstream.errors import LogError
from kfstream.logs.json_lines import read_json_lines
from kfstream.logs.log import Log, Messages
from kfstream.logs.memory import MemoryTable
from kfstream.logs.text import read_text

PathLike = str | os.PathLike[str]
LogLike = PathLike | Iterable[PathLike] | Mapping[str, Any] | Iterable[Mapping[str, Any]]


def open_logs(given: LogLike, groups: Mapping[str, Sequence[str]]) -> list[Log]:
    """`groups` names the columns of each 2-D array that a table in memory may have."""
    if isinstance(given, str | os.PathLike):
        return [_open_file(Path(given).expanduser())]
    if isinstance(given, Mapping):
        return [MemoryTable("the table", given, groups)]
    if not isinstance(given, Iterable) or isinstance(given, bytes) or hasattr(given, "shape"):
        raise LogError(
            "a log is a path, a list of paths, a dict of columns or a list of measurements, "
            f"not {type(given).__name__}" + ("; pass {name: frame[name], ...}" * hasattr(given, "columns"))
        )
    items: list[Any] = list(given)
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        return [Messages("the list", "item", enumerate(items))]
    paths = [Path(item).expanduser() for item in items]
    seen: set[str] = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise LogError(f"{path}: is given twice, which would count each of its readings twice")
        seen.add(real)
    return [_open_file(path) for path in paths]


def _open_file(path: Path) -> Log:
    text = read_text(path)
    if not text or text.isspace():
        raise LogError(f"{path}: is empty")
    if path.suffix.lower() in (".jsonl", ".ndjson", ".json") or re.match(r"\s*\{", text):
        return read_json_lines(str(path), text)
    from kfstream.logs.delimited import DelimitedTable  # Polars is slow to import

    return DelimitedTable(str(path), text)
