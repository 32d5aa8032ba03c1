"""From whatever the user gave to logs: the one place that chooses a reader. It goes by content, not by name."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kfstream.errors import LogError
from kfstream.logs.json_lines import read_json
from kfstream.logs.log import Log, Messages, Reading
from kfstream.logs.memory import MemoryTable
from kfstream.logs.records import as_log
from kfstream.logs.text import STANDARD_INPUT, Text, as_file

# A path, paths, a dict of columns, a frame, an array, or records.
LogLike = Any
_BAGS = {b"#ROSBAG": "a ROS 1 bag", b"SQLite format 3": "a ROS 2 bag", b"\x89MCAP": "MCAP"}


def open_logs(given: LogLike, reading: Reading) -> list[Log]:
    if hasattr(given, "collect_schema") and hasattr(given, "collect"):
        given = given.collect()
    if isinstance(given, Mapping | np.ndarray) or hasattr(given, "columns"):
        return [MemoryTable("the table", given, reading)]
    if isinstance(given, bytes) or not isinstance(given, Iterable | os.PathLike):
        raise LogError(
            f"a log is a path, a list of paths, a table or a list of measurements, not {type(given).__name__}"
        )
    items: list[Any] = [given] if isinstance(given, str | os.PathLike) else list(given)
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        messages = Messages("the list", "a list", "item", lambda: iter([list(enumerate(items))]))
        return [as_log(messages, reading, items[:200])]
    paths = [Path(item).expanduser() for item in items]
    seen: set[str] = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise LogError(f"{path}: is given twice, which would count each of its readings twice")
        seen.add(real)
    return [_open_file(path, reading) for path in paths]


def _open_file(path: Path, reading: Reading) -> Log:
    name = "standard input" if path == STANDARD_INPUT else str(path)
    path = path if reading.live else as_file(path, reading)
    if path.is_dir():
        if not (path / "metadata.yaml").exists():
            raise LogError(f"{name}: is a folder, and no ROS 2 bag; name the logs in it")
        return _open_bag(path, name, reading, "a ROS 2 bag")
    magic = (
        _first_bytes(path, name) if path != STANDARD_INPUT and (path.is_file() or not path.exists()) else b""
    )
    for start, format in _BAGS.items():
        if magic.startswith(start):
            return _open_bag(path, name, reading, format)
    # Polars and the others are slow to import.
    if magic.startswith(b"PAR1"):
        from kfstream.logs.parquet import ParquetTable

        return ParquetTable(path, name, reading)
    text = Text(path, name, reading)
    if not text.start.strip():
        raise LogError(f"{name}: is empty")
    if re.match(r"\s*<(\?xml|gpx|!--)", text.start):
        from kfstream.logs.gpx import read_gpx

        return read_gpx(text, reading)
    is_named_json = ".json" in "".join(path.suffixes[-2:]).lower() or path.suffix.lower() == ".ndjson"
    if is_named_json or re.match(r"(\s*(#|//)[^\n]*\n)*[\s\x1e]*(\[\s*)?\{", text.start[:10_000]):
        return read_json(text, reading)
    from kfstream.logs.delimited import DelimitedTable

    return DelimitedTable(text, reading)


def _first_bytes(path: Path, name: str) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(16)
    except OSError as error:
        raise LogError(f"{name}: {error.strerror}") from None


def _open_bag(path: Path, name: str, reading: Reading, format: str) -> Log:
    try:
        from kfstream.logs.bag_files import McapFile, RosBag, checked
        from kfstream.logs.bags import BagTable
    except ImportError:
        raise LogError(
            f"{name}: is {format}, which needs the ros extra: pip install '.[ros]' in kfstream's folder"
        ) from None
    with checked(name):
        return BagTable(
            McapFile(path, name, reading) if format == "MCAP" else RosBag(path, reading, format),
            name,
            reading,
        )
