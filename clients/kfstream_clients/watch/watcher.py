"""Keeping a `FleetState` up to date. One thread follows the stream, and one asks for what the stream does not say."""

import gc
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from pydantic import ValidationError

from kfstream import Client, NoServiceError, ServiceError
from kfstream_clients.watch.fleet import MOST_FILTERS, FleetState
from kfstream_clients.watch.shape import ModelShape

_GATHER_S = 0.05
_ASK_EVERY_S = 0.5
_GONE_AFTER_S = 2.0
# At Python's default, the filters' newest estimates live long enough to trigger full garbage collections.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
# Listing costs the service more the more filters it has, so it is done less often.
_LIST_EVERY_S, _LIST_EVERY_S_FOR_EACH = 2.0, 0.001


class Watcher:
    def __init__(self, address: str, prefix: str) -> None:
        self.address, self.fleet, self._prefix = address, FleetState(), prefix
        self._client = Client(address, timeout=_GONE_AFTER_S)
        self._stop, self._is_subscribed = threading.Event(), threading.Event()
        self._is_drained = threading.Event()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._follow, self._ask)]
        self._run, self._list_at, self._models = "", 0.0, 0
        self._unfetched: list[str] = []
        self._was_new_run = False

    def __enter__(self) -> Self:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        logging.getLogger("kfstream.client").setLevel(logging.ERROR)  # a line would spoil the screen
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()
        self._client.close()

    def give_way(self, seconds: float) -> None:
        """Wait, at most this long, until the stream has been read. It starves while another thread is busy."""
        if self._is_subscribed.is_set():
            self._is_drained.clear()
            self._is_drained.wait(seconds)

    def _follow(self) -> None:
        while not self._stop.is_set():
            try:
                # Without the models' shapes, the first estimates could not start a history.
                self._learn_models()
                items = self._client.subscribe(self._prefix, events=True)
            except ServiceError:
                self._stop.wait(_ASK_EVERY_S)
                continue
            self._is_subscribed.set()
            with items:
                while not self._stop.is_set():
                    gathered, until = [], time.monotonic() + _GATHER_S
                    while (left := until - time.monotonic()) > 0:
                        if (item := items.get(0)) is None:
                            self._is_drained.set()
                        if item := item or items.get(left):
                            gathered.append(item)
                    with self.fleet.lock:
                        for each in gathered:
                            self.fleet.take(each)
                        self.fleet.settle()

    def _ask(self) -> None:
        while not self._stop.is_set():
            try:
                self._ask_once()
            except ServiceError as error:
                self._run = ""
                with self.fleet.lock:
                    if error.code == "store_changed":
                        self.fleet.change_store()
                    else:
                        self.fleet.lose_service(str(error))
            self._stop.wait(0.02 if self._unfetched and self._run else _ASK_EVERY_S)

    def _ask_once(self) -> None:
        client, fleet = self._client, self.fleet
        run, stats, now = client.hello()["run"], client.stats(), time.monotonic()
        is_new = run != self._run
        # Ask only after the stream is live, so that no estimate is missed between the two.
        if not self._is_subscribed.wait(_GONE_AFTER_S):
            raise NoServiceError("no_service", f"the estimates of {self.address} cannot be reached")
        if is_new or now >= self._list_at or stats["models"] != self._models:
            self._run, self._list_at = run, now + _LIST_EVERY_S + _LIST_EVERY_S_FOR_EACH * stats["instances"]
            self._learn_models()
            self._list(is_new)
        with fleet.lock:
            fleet.is_up, fleet.stats = True, stats
            fleet.looked_at = {id: at for id, at in fleet.looked_at.items() if now - at < 5}
            fleet.outcomes = {id: counts for id, counts in fleet.outcomes.items() if id in fleet.looked_at}
            fleet.sensors = {id: each for id, each in fleet.sensors.items() if id in fleet.looked_at}
            looked_at = list(fleet.looked_at)
        for id in looked_at:
            with _unless_deleted():
                own = client.stats(id)
                with fleet.lock:
                    fleet.outcomes[id], fleet.sensors[id] = own["outcomes"], own.get("sensors", {})
        # One at a time, so that the service's other work goes first.
        while self._unfetched and time.monotonic() < now + _ASK_EVERY_S:
            with _unless_deleted():
                estimate = client.get(self._unfetched.pop())
                with fleet.lock:
                    fleet.catch_up(estimate)

    def _learn_models(self) -> None:
        models, shapes = self._client.models(), {}
        for name, model in models.items():
            with suppress(ValidationError):  # from a later release; its filters are listed, but not drawn
                shapes[name] = ModelShape.of(model)
        self._models = len(models)
        with self.fleet.lock:
            self.fleet.set_shapes(shapes)

    def _list(self, is_new_run: bool) -> None:
        fleet = self.fleet
        with fleet.lock:
            known = set(fleet.rows)
            for row in fleet.rows.values() if is_new_run and fleet.is_up else ():
                row.is_stale = True
        ids = self._client.list(self._prefix)
        with fleet.lock:
            for id in known.difference(ids):
                fleet.drop(id)
            # After a restart the stream may come back later than the requests, so ask once more.
            current = {id for id, row in fleet.rows.items() if not (row.is_stale and self._was_new_run)}
        wanted = [id for id in ids[:MOST_FILTERS] if is_new_run or id not in current]
        self._was_new_run = is_new_run
        self._unfetched = wanted[::-1] if is_new_run or not self._unfetched else self._unfetched


@contextmanager
def _unless_deleted() -> Iterator[None]:
    try:
        yield
    except ServiceError as error:
        if error.code not in ("unknown_id", "unknown_model"):
            raise
