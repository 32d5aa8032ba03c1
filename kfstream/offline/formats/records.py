"""Records with keys of their own, such as {"ts": 5, "temp": 21.5}, as a table."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from kfstream.offline.formats.header import folded, split_unit
from kfstream.offline.formats.log import Chunk, Log, LogTable, MessageLog, ReadContext
from kfstream.offline.formats.memory import ArrayChunk
from kfstream.protocol.measurements import MEASUREMENT_FIELDS

WIRE_FIELDS = MEASUREMENT_FIELDS | {"id", "op", "initial", "estimate"}
_LONGEST_LIST, _DEEPEST, _MOST_COLUMNS = 64, 8, 10_000


def flattened(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each plain value, under a name such as `pose.position.x` or `covariance[0]`."""
    if isinstance(value, Mapping):
        for key, entry in value.items() if depth < _DEEPEST else ():
            yield from flattened(entry, f"{path}.{key}" if path else str(key), depth + 1)
    elif isinstance(value, list | tuple | np.ndarray):
        for index, entry in enumerate(value[:_LONGEST_LIST] if depth < _DEEPEST else ()):
            yield from flattened(entry, f"{path}[{index}]", depth + 1)
    else:
        yield path, value


def as_log(messages: MessageLog, context: ReadContext, first: Sequence[Any]) -> Log:
    """A table, if the `first` records have keys that name the model's channels rather than the wire's."""
    records = [record for record in first if isinstance(record, Mapping)]
    own = {
        folded(split_unit(key)[0])
        for record in records
        for key, _ in flattened({k: v for k, v in record.items() if k not in WIRE_FIELDS})
    }
    has_wire_data = any(key in record for record in records for key in ("z", "u", "op"))
    is_table = not own.isdisjoint(map(folded, context.names)) if context.names else own and not has_wire_data
    # A reading in `z` beside a stray key is still the wire's form, unless z is one of the model's channels.
    return (
        RecordTable(messages, context, records)
        if is_table and ("z" in context.names or not any("z" in r for r in records))
        else messages
    )


class RecordTable(LogTable):
    def __init__(self, messages: MessageLog, context: ReadContext, first: Sequence[Any]) -> None:
        self.name, self.format, self.counted_in = messages.name, messages.format, messages.counted_in
        self.context, self._runs = context, messages.runs
        # A key may first come late in a file. A pipe cannot be searched, but the user can name such keys.
        records = first if context.live else (record for run in self._runs() for _, record in run)
        keys = dict.fromkeys(name for _, name in context.settings.named_columns()) if context.live else {}
        for record in records:
            if len(keys) < _MOST_COLUMNS:
                keys.update(flattened(record))
        self.headers, context.skipped = list(islice(keys, _MOST_COLUMNS)), 0

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        for run in filter(None, self._runs()):
            rows = [dict(flattened(record)) for _, record in run]
            arrays = {
                index: np.fromiter((row.get(self.headers[index]) for row in rows), object)
                for index in columns
            }
            yield ArrayChunk(self, np.array([number for number, _ in run]), arrays)
