"""Logs, opened and matched to a model."""

from collections.abc import Callable
from typing import Self

from kfstream.model.positions import FIX_FIELDS, Positions, named_positions, position_in
from kfstream.model.spec import ModelSpec
from kfstream.offline.formats.log import Log, LogTable, MessageLog, ReadContext
from kfstream.offline.formats.opening import LogLike, open_logs
from kfstream.offline.formats.settings import LogSettings
from kfstream.offline.mapping.columns import ColumnMap, Matcher, useful_names
from kfstream.offline.mapping.geography import Plane
from kfstream.offline.mapping.messages import MessageReader, TimedMessageReader
from kfstream.offline.mapping.readings import TableReader
from kfstream.offline.mapping.slots import Slots
from kfstream.offline.mapping.timing import Timing

Progress = Callable[[str, float], None]


class MappedLogs:
    def __init__(
        self,
        spec: ModelSpec,
        given: LogLike,
        settings: LogSettings,
        progress: Progress | None = None,
        live: bool = False,
    ) -> None:
        self.slots, self.plane = Slots(spec), Plane(settings.origin)
        self.timing = Timing()  # of the newest `readers()`
        self.context = ReadContext(settings, useful_names(self.slots, settings), self.slots.channels, live)
        self.context.progress = progress or self.context.progress
        try:
            self._matcher = Matcher(self.slots, self.context)
            self.logs: list[Log] = open_logs(given, self.context)
            tables = [log for log in self.logs if isinstance(log, LogTable)]
            self.column_maps: dict[LogTable, ColumnMap] = dict(
                zip(tables, self._matcher.match(tables, len(tables) < len(self.logs)), strict=True)
            )
        except BaseException:
            self.context.files.close()
            raise

    def readers(self) -> list[TableReader | MessageReader]:
        """A new reader for each log, from its start."""
        self.context.skipped, self.timing = 0, Timing()
        return [
            TimedMessageReader(log, self.context, self.slots, self.timing)
            if isinstance(log, MessageLog)
            else TableReader(
                log, self.column_maps[log], self.slots, self._matcher.held, self.plane, self.timing
            )
            for log in self.logs
        ]

    def positions(self) -> Positions:
        """The sensors that may get latitude and longitude from these logs."""
        found = named_positions(self.slots.spec) if len(self.column_maps) < len(self.logs) else {}
        for column_map in self.column_maps.values():
            for east, north in column_map.places:
                channels = self.slots.channels[self.slots.sensors[east.sensor]]
                found[east.sensor] = position_in(channels, east.index, north.index)
        return found

    def fix_fields(self) -> set[str]:
        """Those that the tables have columns for."""
        counts = [3 if each.altitudes else 2 for each in self.column_maps.values() if each.places]
        return set(FIX_FIELDS[: max(counts, default=0)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.context.files.close()
