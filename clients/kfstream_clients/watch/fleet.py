"""Every filter's newest state, and the history of those being looked at. Its users hold `lock`."""

import heapq
import math
import threading
import time
from collections import Counter, OrderedDict, deque
from dataclasses import dataclass
from typing import Any

from kfstream import Estimate, Event
from kfstream_clients.watch.history import History
from kfstream_clients.watch.shape import ModelShape

MOST_FILTERS = 50_000
WORST_FIRST = (
    "diverged",
    "locked_out",
    "refusing",
    "overconfident",
    "degraded",
    "coasting",
    "starting",
    "ok",
)
_RANKS = {health: rank for rank, health in enumerate(WORST_FIRST)}
_MOST_HISTORIES = 16
_MOST_EVENTS = 2000
_NOTICE_S = 60
_STORE_CHANGED = "the service now has another store; what was shown of the earlier one is gone"


@dataclass(slots=True)
class Row:
    estimate: Estimate
    heard: float | None = None  # when its last measurement came, if since we began to watch
    missed: int = 0  # estimates that did not reach us
    peak_nis: float | None = None  # since a monitor last took it
    is_stale: bool = False  # the service has been away since

    @property
    def health(self) -> str:
        return self.estimate.health or "ok"


class FleetState:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.is_up: bool | None = None  # None until known
        self.problem = ""
        self.stats: dict[str, Any] = {}
        self.shapes: dict[str, ModelShape] = {}
        self.rows: dict[str, Row] = {}
        self.histories: OrderedDict[str, History] = OrderedDict()
        self.looked_at: dict[str, float] = {}  # when each id was last asked for
        self.outcomes: dict[str, dict[str, int]] = {}  # for the ids in `looked_at`
        self.sensors: dict[str, dict[str, str]] = {}  # each sensor's state, for the ids in `looked_at`
        self.store_changed_at = -math.inf
        self.events: deque[tuple[float, Event]] = deque(maxlen=_MOST_EVENTS)
        self.events_seen = 0

    def take(self, item: Estimate | Event) -> None:
        if isinstance(item, Event):
            self.events.append((time.time(), item))
            self.events_seen += 1
            if item.health and item.id in self.rows:
                self.rows[item.id].estimate.health = item.health
            return
        row, after_gap = self.rows.get(item.id), False
        if row is None:
            if len(self.rows) >= MOST_FILTERS:
                return
            row = self.rows[item.id] = Row(item)
            # In a small fleet every filter gets a history, so that it is there when the filter is chosen.
            if len(self.histories) < _MOST_HISTORIES // 2:
                self._start_history(item.id)
        else:
            skipped = item.seq - row.estimate.seq - 1
            row.missed += max(skipped, 0)
            after_gap, row.is_stale = skipped > 0 or row.is_stale, False
        row.estimate = item
        if item.reading_t_ns is not None:
            row.heard = time.monotonic()
        if item.nis is not None and item.nis > (row.peak_nis or -1):
            row.peak_nis = item.nis
        if history := self.histories.get(item.id):
            history.gather(item, after_gap)

    def catch_up(self, estimate: Estimate) -> None:
        """Use a state that was requested, unless the stream has brought one meanwhile."""
        row = self.rows.get(estimate.id)
        if row is None:
            self.take(estimate)
        elif row.is_stale:
            row.missed += max(estimate.seq - row.estimate.seq, 0)
            row.estimate = estimate

    def settle(self) -> None:
        for history in self.histories.values():
            history.settle()

    def lose_service(self, problem: str) -> None:
        self.is_up, self.problem = False, problem
        for row in self.rows.values():
            row.is_stale = True

    def change_store(self) -> None:
        """The service has another store, so the same ids now name other filters."""
        for id in list(self.rows):
            self.drop(id)
        self.events.clear()
        self.take(Event("", "store_changed", _STORE_CHANGED))
        self.store_changed_at = time.monotonic()

    @property
    def notice(self) -> str:
        return _STORE_CHANGED if time.monotonic() - self.store_changed_at < _NOTICE_S else ""

    def set_shapes(self, shapes: dict[str, ModelShape]) -> None:
        self.shapes = shapes
        for id in [id for id, history in self.histories.items() if history.shape != self.shape_of(id)]:
            del self.histories[id]

    def drop(self, id: str) -> None:
        for kept in (self.rows, self.histories, self.outcomes, self.sensors):
            kept.pop(id, None)

    def shape_of(self, id: str) -> ModelShape | None:
        return self.shapes.get(id.partition("/")[0])

    def look_at(self, id: str) -> History | None:
        """Keep its history and its counts for as long as this goes on being called."""
        if id not in self.rows:
            return None
        self.looked_at[id] = time.monotonic()
        if id not in self.histories and (history := self._start_history(id)):
            history.gather(self.rows[id].estimate, after_gap=False)
            history.settle()
        if id in self.histories:
            self.histories.move_to_end(id)
        return self.histories.get(id)

    def _start_history(self, id: str) -> History | None:
        if (shape := self.shape_of(id)) is None:
            return None
        self.histories[id] = History(shape)
        if len(self.histories) > _MOST_HISTORIES:
            self.histories.popitem(last=False)
        return self.histories[id]

    def ranked(self, search: str, most: int) -> tuple[list[Row], int]:
        """The unhealthy first, of those whose id or health has this text; and how many there are."""
        search = search.strip().casefold()
        found = [
            row
            for id, row in self.rows.items()
            if search in id.casefold() or search in row.health.replace("_", " ")
        ]

        def rank(row: Row) -> tuple[int, str, int, str]:
            id = row.estimate.id
            # By length, so that 2 goes before 10.
            return _RANKS.get(row.health, 0), id.partition("/")[0], len(id), id

        return heapq.nsmallest(most, found, key=rank), len(found)

    def health_counts(self) -> dict[str, int]:
        counts = Counter(row.health for row in self.rows.values())
        return {health: counts[health] for health in sorted(counts, key=lambda each: _RANKS.get(each, 0))}

    def events_of(self, id: str, most: int) -> list[tuple[float, Event]]:
        """The newest first."""
        return [each for each in reversed(self.events) if each[1].id == id][:most]
