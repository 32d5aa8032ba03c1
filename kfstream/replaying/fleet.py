"""A timeline for each id of a replay."""

import re

from kfstream.errors import MeasurementError, quoted
from kfstream.replaying.details import Details
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Timeline

NO_ID = ""
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class Fleet:
    """Its timelines are in the order that their ids were first seen."""

    def __init__(self, engine: Engine, details: Details | None = None) -> None:
        self.engine, self.details = engine, details
        self.by_id: dict[str, Timeline] = {}
        self.by_address: dict[int, Timeline] = {}

    @property
    def has_ids(self) -> bool:
        return any(id != NO_ID for id in self.by_id)

    def address_of(self, id: str) -> int:
        """Raises MeasurementError for an id that cannot be one."""
        if id not in self.by_id:
            self._check(id)
            line = self.by_id[id] = self.engine.new_timeline()
            self.by_address[line.address] = line
            if self.details:
                self.details.meet(id, line.address)
        return self.by_id[id].address

    def _check(self, id: str) -> None:
        limits = self.engine.model.limits
        # Two ids that differ only in bytes that could not be decoded would pass for one.
        if "\ufffd" in id:
            raise MeasurementError(f"the id {quoted(id)} is not UTF-8; save the file as UTF-8")
        if _CONTROL.search(id) or len(id.encode()) > limits.id_bytes:
            raise MeasurementError(
                f"the id {quoted(id)} should be printable, and at most {limits.id_bytes} bytes"
            )
        if len(self.by_id) >= limits.instances:
            raise MeasurementError(f"there are more than the limit of {limits.instances} ids")
