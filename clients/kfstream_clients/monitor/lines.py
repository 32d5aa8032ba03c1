"""The monitor as lines, for a pipe or a program."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from kfstream.stamps import format_seconds
from kfstream_clients.monitor.text import spoken, state_text, visible
from kfstream_clients.strict_json import estimated_fields
from kfstream_clients.watch.fleet import FleetState
from kfstream_clients.watch.history import finite
from kfstream_clients.watch.watcher import Watcher

_LOOK_EVERY_S = 0.1
Line = tuple[dict[str, Any], str]  # as data, and as words


class _Changes:
    def __init__(self, fleet: FleetState, address: str, interval: float) -> None:
        self._fleet, self._address, self._interval = fleet, address, interval
        self._was_up: bool | None = None
        self._events_seen, self._store_changed_at = 0, fleet.store_changed_at
        self._printed: dict[str, tuple[int, int, float]] = {}  # seq, missed, and when

    def lines(self) -> Iterator[Line]:
        fleet, now = self._fleet, time.monotonic()
        if fleet.is_up != self._was_up:
            self._was_up = fleet.is_up
            words = (
                f"the service at {self._address} is up"
                if fleet.is_up
                else f"the service is gone: {fleet.problem}"
            )
            yield {"type": "service", "up": fleet.is_up}, words
        fresh, self._events_seen = fleet.events_seen - self._events_seen, fleet.events_seen
        for _, event in islice(fleet.events, max(len(fleet.events) - fresh, 0), None):
            fields = {name: getattr(event, name) for name in ("id", "kind", "message", "count")}
            yield {"type": "event", **fields}, f"{event.id}  {spoken(event.kind)}: {event.message}".lstrip()
        if fleet.store_changed_at != self._store_changed_at:  # `seq` starts again
            self._store_changed_at, self._printed = fleet.store_changed_at, {}
        self._printed = {id: self._printed.get(id, (-1, 0, -math.inf)) for id in fleet.rows}
        for id, row in fleet.rows.items():
            (seq, missed, at), estimate = self._printed[id], row.estimate
            if estimate.seq == seq or now - at < self._interval:
                continue
            self._printed[id] = estimate.seq, row.missed, now
            gap, peak, row.peak_nis = row.missed - missed, row.peak_nis, None
            fields = {
                name: getattr(estimate, name) for name in ("id", "seq", "t", "t_ns", "status", "health")
            }
            fields |= estimated_fields(estimate)
            fields |= {"peak_nis": finite(peak), "missed": gap}
            words = f"{id}  {spoken(row.health)}  t={'-' if estimate.t_ns is None else format_seconds(estimate.t_ns)}"
            words += f"  {state_text(estimate, fleet.shape_of(id), 12)}" + (
                "" if peak is None else f"  peak_nis={peak:.3g}"
            )
            yield {"type": "estimate", **fields}, words + f"  missed={gap}" * bool(gap)


def print_lines(watcher: Watcher, as_json: bool, interval: float, seconds: float | None) -> None:
    changes = _Changes(watcher.fleet, watcher.address, interval)
    deadline = time.monotonic() + (seconds or math.inf)
    with suppress(KeyboardInterrupt):
        while time.monotonic() < deadline:
            time.sleep(min(interval, _LOOK_EVERY_S))
            with watcher.fleet.lock:
                lines = list(changes.lines())
            if lines:
                print(
                    *(json.dumps(fields) if as_json else visible(words) for fields, words in lines),
                    sep="\n",
                    flush=True,
                )
