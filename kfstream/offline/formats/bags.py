"""A bag as one table: a row for each message, and a column TOPIC.FIELD for each field of each topic."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from kfstream.errors import LogError
from kfstream.offline.formats.bag_files import Bag, checked
from kfstream.offline.formats.log import Chunk, LogTable, ReadContext
from kfstream.offline.formats.memory import ArrayChunk
from kfstream.offline.formats.records import flattened
from kfstream.stamps import NS, format_seconds

_STAMP, _LOG_TIME = 0, 1
_ROWS_AT_ONCE = 20_000
_ANGLES = ("roll", "pitch", "yaw")
_SAME_CLOCK_NS = 3600 * NS


def _field(message: Any, name: str | int) -> Any:
    if isinstance(name, int):
        return message[name] if message is not None and name < len(message) else None
    value = message.get(name) if isinstance(message, dict) else getattr(message, name, None)
    if value is None and name in _ANGLES and _field(message, "w") is not None:
        x, y, z, w = (_field(message, part) for part in "xyzw")
        roll = math.atan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
        yaw = math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        pitch = math.asin(max(-1, min(1, 2 * (w * y - z * x))))
        return (roll, pitch, yaw)[_ANGLES.index(name)] if x or y or z or w else None
    if (
        name in ("latitude", "longitude", "altitude")
        and (_field(_field(message, "status"), "status") or 0) < 0
    ):
        return None  # a NavSatFix without a fix
    return value


def _as_dicts(message: Any) -> Any:
    if isinstance(message, list | np.ndarray):
        return (
            [_as_dicts(entry) for entry in message[:36]]
            if len(message) <= 36 or isinstance(message, list)
            else list(message[:4])
        )
    if hasattr(message, "__msgtype__"):
        message = {
            name: getattr(message, name)
            for name in message.__dataclass_fields__
            if not name.isupper() and name[0] != "_"
        }
    if not isinstance(message, dict):
        return message
    angles = {name: _field(message, name) for name in _ANGLES} if message.keys() == set("xyzw") else {}
    return {name: _as_dicts(value) for name, value in message.items()} | angles


def _own_stamp(message: Any) -> int:
    """The stamp of a message's header, or zero if it has none."""
    stamp = _field(_field(message, "header"), "stamp") or _field(message, "timestamp")
    seconds = _field(stamp, "sec") or _field(stamp, "secs") or 0
    return int(
        seconds * NS + (_field(stamp, "nanosec") or _field(stamp, "nsec") or _field(stamp, "nsecs") or 0)
    )


class BagTable(LogTable):
    counted_in, time = "used message", _STAMP

    def __init__(self, bag: Bag, name: str, context: ReadContext) -> None:
        self.name, self.context, self.format, self._bag = name, context, bag.format, bag
        self.headers = ["stamp", "log_time"]
        self._paths: dict[int, tuple[str, list[str | int]]] = {}
        self._samples: dict[str, list[str]] = {}
        for topic in bag.topics:
            with checked(name):
                first = next(bag.messages([topic]), None)
            try:
                with checked(f"{name}, {topic}"):
                    message = first[2]() if first else {}
            except LogError as error:
                self._samples[topic] = [str(error)]
                continue
            stamp, fields = _own_stamp(message), dict(flattened(_as_dicts(message)))
            clocks = f"first stamp {format_seconds(stamp)}" if stamp else "no stamp of its own"
            self._samples[topic] = [f"{clocks}; logged at {format_seconds(first[1])}"] if first else []
            # The first message may be shorter than later ones, so the user can also name fields that it lacks.
            named = [
                column.removeprefix(f"{topic}.")
                for _, column in context.settings.named_columns()
                if column.startswith(f"{topic}.") and "[" in column
            ]
            for path in {**fields, **dict.fromkeys(named)}:
                parts = [
                    int(part[1:-1]) if part[0] == "[" else part
                    for part in re.findall(r"\[\d+\]|[^.\[]+", path)
                ]
                self._paths[len(self.headers)] = topic, parts
                self.headers.append(f"{topic}.{path}")
                if not re.search(r"\[[1-9]\d*\]|stamp\.", path):
                    self._samples[topic].append(f"{topic}.{path} = {str(fields.get(path))[:40]}")

    def description(self) -> list[str]:
        return [
            line
            for name, topic in self._bag.topics.items()
            for line in [
                "",
                f"{name}: {topic.count:,} of {topic.kind}",
                *(f"  {sample}" for sample in self._samples[name]),
            ]
        ]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        wanted = defaultdict(list)
        for column in set(columns) - {_STAMP, _LOG_TIME}:
            wanted[self._paths[column][0]].append(column)
        total, done = sum(self._bag.topics[topic].count for topic in wanted), 0
        rows = self._rows(wanted, uses_stamps=_STAMP in columns)
        while part := list(islice(rows, _ROWS_AT_ONCE)):
            arrays = {column: np.fromiter((row.get(column) for row in part), object) for column in columns}
            self.context.progress(self.name, done / max(total, 1))
            yield ArrayChunk(self, done + 1 + np.arange(len(part)), arrays)
            done += len(part)

    def _rows(self, wanted: dict[str, list[int]], uses_stamps: bool) -> Iterator[dict[int, Any]]:
        unstamped = other_clock = None
        with checked(self.name):
            for topic, log_time, decode in self._bag.messages(wanted):
                message = decode()
                stamp = _own_stamp(message)
                if not stamp and uses_stamps:
                    unstamped = topic
                    self.context.note(
                        f"{self.name}: {topic} has messages with no stamp; their log time is used"
                    )
                elif abs(stamp - log_time) > _SAME_CLOCK_NS:
                    other_clock = topic
                if unstamped and other_clock:
                    raise LogError(
                        f"{self.name}: {unstamped} has no stamps, and those of {other_clock} are on another clock "
                        "than the log's; --time log_time takes the log's for all"
                    )
                row = {_STAMP: stamp or log_time, _LOG_TIME: log_time}
                for column in wanted[topic]:
                    value = message
                    for part in self._paths[column][1]:
                        value = _field(value, part)
                    row[column] = value
                yield row
