"""What one open page is sent: the fleet now and then, and the new points of the filter that it looks at."""

import time
from dataclasses import asdict, fields
from typing import Any

from kfstream_clients.watch.fleet import FleetState
from kfstream_clients.watch.history import MOST_POINTS, Point

_MOST_ROWS, _MOST_EVENTS = 200, 30
_FLEET_EVERY_S = 0.5
_POINT_FIELDS = [field.name for field in fields(Point)]


class View:
    def __init__(self, fleet: FleetState, address: str) -> None:
        self._fleet, self._address = fleet, address
        self._selected: str | None = None
        self._search, self._fleet_due = "", 0.0
        self._edition = self._sent = 0

    def choose(self, wish: Any) -> None:
        """A request from the page, which is not trusted."""
        if isinstance(wish, dict):
            selected, search = wish.get("selected"), wish.get("search")
            self._selected = selected if isinstance(selected, str) else None
            self._search, self._fleet_due = search if isinstance(search, str) else "", 0.0

    def update(self) -> dict[str, Any]:
        fleet, now, message = self._fleet, time.monotonic(), dict[str, Any]()
        with fleet.lock:
            if is_due := now >= self._fleet_due:
                self._fleet_due = now + _FLEET_EVERY_S
                message["fleet"] = self._overview(now)
            if self._selected is not None:
                message["filter"] = self._filter(self._selected, is_due)
        return message

    def _overview(self, now: float) -> dict[str, Any]:
        fleet = self._fleet
        rows, found = fleet.ranked(self._search, _MOST_ROWS)
        return {
            "address": self._address,
            "up": fleet.is_up,
            "problem": fleet.problem,
            "notice": fleet.notice,
            "rate": fleet.stats.get("rates", {}).get("measurements", 0),
            "health": fleet.health_counts(),
            "found": found,
            "rows": [
                {"id": row.estimate.id, "health": row.health, "age": row.heard and now - row.heard}
                for row in rows
            ],
        }

    def _filter(self, id: str, with_counts: bool) -> dict[str, Any]:
        fleet, history = self._fleet, self._fleet.look_at(id)
        if history is None:
            self._edition = 0
            return {"id": id, "absent": True}
        row, message = fleet.rows[id], dict[str, Any]()
        if history.edition != self._edition:
            self._edition, self._sent = history.edition, 0
            message |= {"shape": asdict(history.shape), "most_points": MOST_POINTS}
        points, self._sent = history.since(self._sent), history.added
        if (plane := history.shape.plane) and len(row.estimate.x) > max(plane):
            message["plane_P"] = row.estimate.P[plane][:, plane].tolist()
        if with_counts:
            events = [
                [at, event.kind, event.message, event.count]
                for at, event in fleet.events_of(id, _MOST_EVENTS)
            ]
            message |= {"outcomes": fleet.outcomes.get(id, {}), "missed": row.missed, "events": events}
            message["sensors"] = list(fleet.sensors.get(id, {}).items())
        return message | {
            "id": id,
            "health": row.health,
            "points": [{name: getattr(point, name) for name in _POINT_FIELDS} for point in points],
        }
