"""A timeline for each id of a replay."""

import re
from typing import Any

from kfstream.errors import MeasurementError, quoted
from kfstream.offline.mapping.messages import NO_ID, LoggedRequest
from kfstream.offline.replay.details import Details
from kfstream.offline.replay.truth import Truth
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Timeline

StartValues = tuple[Any, Any]  # its own params and initial values
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class ReplayFleet:
    """An id has one timeline, or one more for each time that the log starts it afresh."""

    def __init__(self, engine: Engine, details: Details | None = None) -> None:
        self.engine, self.details = engine, details
        self.truth = Truth(engine.model.spec, details)
        self.by_id: dict[str, Timeline] = {}  # the newest of each
        # These three are in the order that the timelines were made.
        self.by_address: dict[int, Timeline] = {}
        self.ids: list[str] = []
        self.starts: list[StartValues] = []
        self._start_of: dict[str, StartValues] = {}

    @property
    def has_ids(self) -> bool:
        return any(id != NO_ID for id in self.by_id)

    def address_of(self, id: str) -> int:
        """Raises MeasurementError for an id that cannot be one."""
        if id not in self.by_id:
            self._begin(id, (None, None))
        return self.by_id[id].address

    def apply(self, id: str, request: LoggedRequest) -> None:
        """Do as the service does for `create`, `reset` or `delete`. Raises ValueError."""
        op, params, initial = request
        earlier = self._start_of.get(id, (None, None)) if op == "reset" else (None, None)
        self._begin(
            id, (earlier[0] if params is None else params, earlier[1] if initial is None else initial)
        )

    def _begin(self, id: str, start: StartValues) -> None:
        self._check(id)
        line = self.by_id[id] = self.engine.new_timeline(self.engine.prior(*start) if any(start) else None)
        self.by_address[line.address], self._start_of[id] = line, start
        self.ids.append(id)
        self.starts.append(start)
        if self.details:
            self.details.meet(id, line.address)

    def _check(self, id: str) -> None:
        limits = self.engine.model.limits
        if _CONTROL.search(id) or len(id.encode()) > limits.id_bytes:
            raise MeasurementError(
                f"the id {quoted(id)} should be printable, and at most {limits.id_bytes} bytes"
            )
        if len(self.by_address) >= limits.instances:
            raise MeasurementError(f"there are more than the limit of {limits.instances} ids")
