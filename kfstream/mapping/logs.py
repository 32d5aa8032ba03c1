"""Logs, opened and matched to a model."""

from collections.abc import Callable
from typing import Self

from kfstream.logs.log import Log, Messages, Reading, Table
from kfstream.logs.opening import LogLike, open_logs
from kfstream.logs.settings import LogSettings
from kfstream.mapping.columns import Layout, Matcher, useful_names
from kfstream.mapping.geography import Plane
from kfstream.mapping.messages import MessageReadings, TimedMessageReadings
from kfstream.mapping.readings import TableReadings
from kfstream.mapping.slots import Slots
from kfstream.mapping.timing import Timing
from kfstream.model.spec import ModelSpec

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
        self.timing = Timing()  # of the newest passes
        self.reading = Reading(settings, useful_names(self.slots, settings), self.slots.channels, live)
        self.reading.progress = progress or self.reading.progress
        try:
            self._matcher = Matcher(self.slots, self.reading)
            self.logs: list[Log] = open_logs(given, self.reading)
            tables = [log for log in self.logs if isinstance(log, Table)]
            self.layouts: dict[Table, Layout] = dict(
                zip(tables, self._matcher.match(tables, len(tables) < len(self.logs)), strict=True)
            )
        except BaseException:
            self.reading.files.close()
            raise

    def passes(self) -> list[TableReadings | MessageReadings]:
        """Each log from its start."""
        self.reading.skipped, self.timing = 0, Timing()
        return [
            TimedMessageReadings(log, self.reading, self.slots, self.timing)
            if isinstance(log, Messages)
            else TableReadings(
                log, self.layouts[log], self.slots, self._matcher.held, self.plane, self.timing
            )
            for log in self.logs
        ]

    def position_states(self) -> tuple[str, str] | None:
        """The states that are metres east and north of the origin, if the logs have positions."""
        pairs = (pair for layout in self.layouts.values() for pair in layout.places)
        return next(((east.state, north.state) for east, north in pairs if east.state and north.state), None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.reading.files.close()
