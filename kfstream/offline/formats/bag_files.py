"""The messages of ROS 1 bags, ROS 2 bags and MCAP files, decoded. It needs the `ros` extra."""

import json
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from struct import error as StructError
from typing import Any, Protocol

from mcap.exceptions import McapError
from mcap.reader import NonSeekingReader, make_reader
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from zstandard import ZstdError

from kfstream.errors import KfstreamError, LogError
from kfstream.offline.formats.log import ReadContext


@dataclass(frozen=True)
class Topic:
    kind: str
    count: int


class Bag(Protocol):
    format: str
    topics: dict[str, Topic]

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Callable[[], Any]]]:
        """In the order recorded: the topic, the log time, and a function that decodes the message."""


@contextmanager
def checked(name: str) -> Iterator[None]:
    """Turn the libraries' many exceptions for a damaged file into LogError."""
    try:
        yield
    except KfstreamError:
        raise
    except Exception as error:
        raise LogError(f"{name}: cannot be read ({type(error).__name__}: {str(error)[:150]!r})") from None


class RosBag:
    def __init__(self, path: Path, context: ReadContext, format: str) -> None:
        self.format = format
        self._reader = context.files.enter_context(
            AnyReader([path], default_typestore=get_typestore(Stores.LATEST))
        )
        self.topics = {
            name: Topic(str(topic.msgtype), topic.msgcount) for name, topic in self._reader.topics.items()
        }

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Callable[[], Any]]]:
        reader = self._reader
        for connection, log_time, data in reader.messages(
            [each for each in reader.connections if each.topic in topics]
        ):
            yield (
                connection.topic,
                log_time,
                partial(reader.deserialize, data, connection.msgtype),
            )


class McapFile:
    format = "MCAP"

    def __init__(self, path: Path, name: str, context: ReadContext) -> None:
        self._path, self._name, self._context = path, name, context
        self._decoders: dict[int, Callable[[bytes], Any]] = {}
        with path.open("rb") as file:
            file.seek(-8, 2)
            is_whole = file.read() == b"\x89MCAP0\r\n"
            file.seek(0)
            summary = make_reader(file).get_summary() if is_whole else None
        self._is_indexed = bool(summary and summary.statistics and summary.chunk_indexes)
        self._is_whole = is_whole
        self.topics: dict[str, Topic] = {}
        if summary and summary.statistics and self._is_indexed:
            counts = summary.statistics.channel_message_counts
            found = [
                (summary.schemas.get(each.schema_id), each, counts.get(each.id, 0))
                for each in summary.channels.values()
            ]
        else:
            found = ((schema, channel, 1) for schema, channel, _ in self._raw(None))  # type: ignore[assignment]
        for schema, channel, count in found:
            earlier = self.topics[channel.topic].count if channel.topic in self.topics else 0
            self.topics[channel.topic] = Topic(
                schema.name if schema else channel.message_encoding, earlier + count
            )

    def _raw(self, topics: Collection[str] | None) -> Iterator[Any]:
        with self._path.open("rb") as file:
            reader = (
                make_reader(file, validate_crcs=True)
                if self._is_indexed
                else NonSeekingReader(file, validate_crcs=True)
            )
            try:
                yield from reader.iter_messages(topics, log_time_order=self._is_indexed)
            except (McapError, StructError, ValueError, EOFError, ZstdError):
                if self._is_whole:
                    raise
                self._context.warn(f"{self._name}: is cut off; it is read up to its last whole chunk")

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Callable[[], Any]]]:
        for schema, channel, message in self._raw(topics):
            yield (
                channel.topic,
                message.log_time,
                partial(self._decode, schema, channel, message.data),
            )

    def _decode(self, schema: Any, channel: Any, data: bytes) -> Any:
        if channel.id not in self._decoders:
            self._decoders[channel.id] = _decoder(schema, channel.message_encoding)
        return self._decoders[channel.id](data)


def _decoder(schema: Any, encoding: str) -> Callable[[bytes], Any]:
    if encoding == "json":
        return json.loads
    if encoding not in ("cdr", "ros1") or schema is None:
        raise ValueError(f"its messages are {encoding}; we read cdr, ros1 and json")
    store, text = get_typestore(Stores.EMPTY), schema.data.decode()
    name = schema.name if "/msg/" in schema.name else schema.name.replace("/", "/msg/")
    if schema.encoding == "ros2idl":
        types = {
            k: v
            for part in re.split(r"(?m)^=+\nIDL: .*\n", text)
            if part.strip()
            for k, v in get_types_from_idl(part).items()
        }
    else:
        types = get_types_from_msg(text, name)
    store.register(types)
    return lambda data: (store.deserialize_cdr if encoding == "cdr" else store.deserialize_ros1)(data, name)
