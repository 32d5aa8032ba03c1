"""Opening what the user gave as logs. This is the one place that chooses a reader, mostly by content."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kfstream.errors import LogError
from kfstream.offline.formats.json_lines import read_json
from kfstream.offline.formats.log import Log, MessageLog, ReadContext
from kfstream.offline.formats.memory import MemoryTable
from kfstream.offline.formats.records import as_log
from kfstream.offline.formats.text import STANDARD_INPUT, TextFile, as_file

# A path, paths, a dict of columns, a frame, an array, or records.
LogLike = Any
_BAGS = {b"#ROSBAG": "a ROS 1 bag", b"SQLite format 3": "a ROS 2 bag", b"\x89MCAP": "MCAP"}


def open_logs(given: LogLike, context: ReadContext) -> list[Log]:
    if hasattr(given, "collect_schema") and hasattr(given, "collect"):
        given = given.collect()
    if isinstance(given, Mapping | np.ndarray) or hasattr(given, "columns"):
        return [MemoryTable("the table", given, context)]
    if isinstance(given, bytes) or not isinstance(given, Iterable | os.PathLike):
        raise LogError(
            f"a log is a path, a list of paths, a table or a list of measurements, not {type(given).__name__}"
        )
    items: list[Any] = [given] if isinstance(given, str | os.PathLike) else list(given)
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        messages = MessageLog("the list", "a list", "item", lambda: iter([list(enumerate(items))]))
        return [as_log(messages, context, items[:200])]
    paths = [Path(item).expanduser() for item in items]
    seen: set[str] = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise LogError(f"{path}: is given twice, which would count each of its readings twice")
        seen.add(real)
    return [_open_file(path, context) for path in paths]


def _open_file(path: Path, context: ReadContext) -> Log:
    name = "standard input" if path == STANDARD_INPUT else str(path)
    path = path if context.live else as_file(path, context)
    if path.is_dir():
        if not (path / "metadata.yaml").exists():
            raise LogError(f"{name}: is a folder, and no ROS 2 bag; name the logs in it")
        return _open_bag(path, name, context, "a ROS 2 bag")
    magic = (
        _first_bytes(path, name) if path != STANDARD_INPUT and (path.is_file() or not path.exists()) else b""
    )
    for start, format in _BAGS.items():
        if magic.startswith(start):
            return _open_bag(path, name, context, format)
    # Polars and the others are slow to import.
    if magic.startswith(b"PAR1"):
        from kfstream.offline.formats.parquet import ParquetTable

        return ParquetTable(path, name, context)
    text = TextFile(path, name, context)
    if not text.start.strip():
        raise LogError(f"{name}: is empty")
    if re.match(r"\s*<(\?xml|gpx|!--)", text.start):
        from kfstream.offline.formats.gpx import read_gpx

        return read_gpx(text, context)
    is_named_json = ".json" in "".join(path.suffixes[-2:]).lower() or path.suffix.lower() == ".ndjson"
    if is_named_json or re.match(r"(\s*(#|//)[^\n]*\n)*[\s\x1e]*(\[\s*)?\{", text.start[:10_000]):
        return read_json(text, context)
    from kfstream.offline.formats.delimited import DelimitedTable

    return DelimitedTable(text, context)


def _first_bytes(path: Path, name: str) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(16)
    except OSError as error:
        raise LogError(f"{name}: {error.strerror}") from None


def _open_bag(path: Path, name: str, context: ReadContext, format: str) -> Log:
    try:
        from kfstream.offline.formats.bag_files import McapFile, RosBag, checked
        from kfstream.offline.formats.bags import BagTable
    except ImportError:
        raise LogError(
            f"{name}: is {format}, which needs the ros extra: pip install '.[ros]' in kfstream's folder"
        ) from None
    with checked(name):
        bag = McapFile(path, name, context) if format == "MCAP" else RosBag(path, context, format)
        return BagTable(bag, name, context)
