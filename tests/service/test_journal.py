"""The journal one commit at a time, on a clock of the test's own, and what a restart then finds."""

import math
import threading
import time
from contextlib import closing, contextmanager

import msgpack
import pytest

from kfstream.limits import Limits
from kfstream.protocol.operations import read_request
from kfstream.protocol.sharding import HashRange
from kfstream.service.core import Core
from kfstream.service.durability.journal import Journal, Retention
from kfstream.service.durability.recovery import recover, redo_request
from kfstream.service.requests.handlers import carry_out
from kfstream.store.interface import StoreError
from kfstream.store.sqlite import SqliteStore
from serving import counted, walk

RETAINED_BYTES = 10_000


class FallibleStore(SqliteStore):
    is_failing = False

    def commit(self, commit):
        if self.is_failing:
            raise StoreError("the disk is full")
        super().commit(commit)


class SteppedService:
    """A service without its sockets and its loop. Closing it stores nothing more, like a crash."""

    def __init__(self, store, limits):
        self.store, self._written, self._now = store, threading.Semaphore(0), 0.0
        self.core = Core(limits, lambda topic, body: None, None, HashRange())
        retention = Retention(RETAINED_BYTES, math.inf)
        recovered = recover(self.core, store)
        self.journal = Journal(store, self.core, *recovered, retention, self._written.release, lambda _: None)

    def publish(self, id, body):
        self.core.receive([id.encode(), msgpack.packb(body)])
        self.core.intake.flush()

    def ask(self, **request):
        answer = carry_out(self.core, read_request(request))
        self.core.intake.flush()
        return answer

    def outcomes(self, id=None):
        return counted(self.ask(op="stats", id=id)["outcomes"])

    def write(self):
        """One commit, of which the journal does not know the result until `collect`."""
        self._now = max(self._now, time.monotonic()) + 2  # so that it prunes too
        while (due := self.journal.tick(self._now, 0.0)) is not None:
            self._now = due
        assert self._written.acquire(timeout=30)

    def commit(self):
        self.write()
        self.journal.collect()

    def snapshot(self):
        try:
            self.journal.settle()
        finally:
            assert self._written.acquire(timeout=30)


@pytest.fixture
def started(tmp_path):
    @contextmanager
    def start(**limits):
        with closing(FallibleStore(tmp_path, serving=True, creates=True)) as store:
            service = SteppedService(store, Limits(**limits))
            with closing(service.journal):
                if not service.ask(op="models")["models"]:
                    redo_request(service.core, msgpack.packb({"op": "put_model", "model": walk("walk")}))
                    service.snapshot()
                yield service

    return start


def test_a_failed_commit_is_stored_ahead_of_what_came_meanwhile(started):
    with started() as first:
        first.publish("walk", {"t": 1, "z": 0})
        first.store.is_failing = True
        first.write()
        first.publish("walk", {"t": 2, "z": 0})
        first.journal.collect()
        first.store.is_failing = False
        first.commit()
    with started() as second:
        assert second.outcomes("walk") == {"updated": 2}


def test_what_a_failed_snapshot_held_is_in_the_next(started):
    with started() as first:
        first.publish("walk", {"t": 1, "z": 0})
        first.snapshot()
        first.publish("walk", {"t": 2, "z": 0})
        first.store.is_failing = True
        with pytest.raises(StoreError, match="the disk is full"):
            first.snapshot()
        first.store.is_failing = False
        first.snapshot()
    with started() as second:
        assert second.outcomes("walk") == {"updated": 2}


def test_retention_spares_the_batches_that_no_snapshot_covers(started):
    with started() as first:
        first.publish("walk", {"t": 1, "z": 0})
        first.commit()
        first.publish("walk", {"t": 2, "z": 0, "padding": bytes(2 * RETAINED_BYTES)})
        first.commit()
        assert [number for number, _ in first.store.batches(after=0)] == [2, 3]
    with started() as second:
        assert second.outcomes("walk") == {"updated": 2}


def test_a_request_whose_reply_is_forgotten_applies_once_across_a_restart(started):
    def send(service, seq):
        return service.ask(op="send", id="walk", body={"t": seq, "z": 0}, session="s", seq=seq)

    with started() as first:
        for seq in range(2100):
            send(first, seq)
        first.snapshot()
    with started() as second:
        assert send(second, 0) == {"outcomes": {}}
        assert second.outcomes("walk") == {"updated": 2100}


def test_each_row_that_overload_refused_is_still_counted_after_a_restart(started):
    backwards = [{"t_ns": t_ns, "z": 0} for t_ns in range(500, 0, -1)]
    with started(backlog=1) as first:
        first.publish("walk", backwards)
        first.publish("walk", [{"t": 1, "z": 0}] * 3)
        first.commit()
    with started(backlog=1) as second:
        second.core.intake.backlog.work(math.inf)
        assert second.outcomes() == {"updated": 1, "revised": 499, "invalid": 3}
