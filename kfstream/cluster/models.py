"""Keeping the same models on every shard."""

import logging
import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from kfstream.client.calls import content
from kfstream.client.connection import Connection
from kfstream.cluster.supervision import Shards
from kfstream.errors import NoServiceError, ServiceError
from kfstream.protocol.addresses import from_here
from kfstream.protocol.keys import Credentials
from kfstream.protocol.sharding import Fields

_log = logging.getLogger(__name__)
PATIENCE_S = 30.0
_SECONDS_AN_ATTEMPT, _SHARDS_AT_ONCE = 1.5, 16


class Models:
    """A change is tried on all shards, made on the first, and then made on the rest. The first is the authority."""

    def __init__(self, shards: Shards, credentials: Credentials | None) -> None:
        self._shards, self._credentials = shards, credentials
        self._all = range(len(shards.newest))
        self.sources: dict[str, Fields] = {}
        self._lock = threading.Lock()
        self._closed = False

    def agree(self, replace: bool) -> None:
        """Copy the first shard's models to the rest at the start, since a crash can interrupt a change."""
        with self._lock:
            self.sources = self._ask(0, {"op": "models"})["models"]
            with ThreadPoolExecutor(_SHARDS_AT_ONCE) as pool:
                list(pool.map(lambda shard: self._catch_up(shard, replace), self._all[1:]))

    def restore_to(self, shard: int) -> None:
        """For a shard that was away, and may have missed a change or, without a store, lost them all."""
        with self._lock:
            try:
                self._catch_up(shard, replace=False)
            except ServiceError as error:
                _log.error("shard %d does not have the models of the others: %s", shard, error)

    def change(self, request: Fields) -> Fields:
        """`put_model` or `try_model`."""
        with self._lock:
            answer = self._ask_each(self._all, request | {"op": "try_model"})
            if request["op"] == "try_model":
                return answer
            self._ask(0, request)
            # The request may be a repeat, which changes nothing.
            self.sources = self._ask(0, {"op": "models"})["models"]
            try:
                self._ask_each(self._all[1:], request)
            except ServiceError as error:
                raise ServiceError(
                    error.code, f"only some shards took the model; send it again. {error}"
                ) from None
            return answer

    def close(self) -> None:
        self._closed = True

    def _catch_up(self, shard: int, replace: bool) -> None:
        held = self._ask(shard, {"op": "models"})["models"]
        for name, source in self.sources.items():
            if held.get(name) != source:
                self._ask(shard, {"op": "put_model", "model": source, "replace": replace})

    def _ask_each(self, shards: Iterable[int], request: Fields) -> Fields:
        with ThreadPoolExecutor(_SHARDS_AT_ONCE) as pool:
            return next(iter(list(pool.map(lambda shard: self._ask(shard, request), shards))), {})

    def _ask(self, shard: int, request: Fields) -> Fields:
        """Retry at the shard's newest address. These requests are safe to repeat."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            info = self._shards.newest[shard] or {}
            address, run = from_here(info["control"]), info["run"]
            with closing(Connection(address, _SECONDS_AN_ATTEMPT, self._credentials, run)) as connection:
                try:
                    return content(connection.submit(request).result())
                except NoServiceError:
                    if self._closed or time.monotonic() > deadline:
                        raise NoServiceError("no_service", f"shard {shard} does not answer") from None
