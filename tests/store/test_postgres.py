"""What only the PostgreSQL store has: epochs, and a database that can go away."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest

import kfstream
from database import PASSWORD, execute
from kfstream.store.interface import Commit, FencedError, LostStoreError, ShardLayout, StoreError
from kfstream.store.opening import open_data
from serving import Service, command, wait_until
from workload import checked_load

ONE = ShardLayout(0, 1)


@contextmanager
def opener_of(url):
    with closing(open_data(url, serving=True)) as data, ExitStack() as stores:
        with data.drafting(ONE):
            pass
        open_store = data.opener(ONE, 0)
        yield lambda: stores.enter_context(closing(open_store()))


def test_a_replaced_shard_can_neither_commit_nor_prune(postgres):
    with opener_of(postgres.new_url()) as open_store:
        old = open_store()
        old.commit(Commit(1, b"one"))
        old.commit(Commit(2, b"two"))
        new = open_store()
        with pytest.raises(FencedError):
            old.commit(Commit(3, b"stale", {("a", "x"): b"stale"}))
        with pytest.raises(FencedError):
            old.prune(2, 1, 0)
        assert (list(new.batches(after=0)), list(new.parts("a"))) == ([(1, b"one"), (2, b"two")], [])


def test_a_shard_frozen_inside_a_commit_does_not_keep_its_successor_out(postgres):
    frozen, thawed = threading.Event(), threading.Event()

    class Freezing(dict):
        def items(self):
            frozen.set()
            thawed.wait(30)
            return super().items()

    with opener_of(postgres.new_url()) as open_store, ThreadPoolExecutor(1) as pool:
        stale = pool.submit(open_store().commit, Commit(1, b"stale", Freezing({("a", "x"): b"stale"})))
        assert frozen.wait(10)
        new = open_store()
        new.commit(Commit(1, b"new"))
        assert not stale.done()
        thawed.set()
        assert isinstance(stale.exception(), FencedError)
        assert (list(new.batches(after=0)), list(new.parts("a"))) == ([(1, b"new")], [])


def test_the_shards_of_an_earlier_server_cannot_come_back(postgres):
    url = postgres.new_url()
    with closing(open_data(url, serving=True)) as data, data.drafting(ONE):
        open_old = data.opener(ONE, 0)
    with closing(open_old()) as old, closing(open_data(url, serving=True)):
        with pytest.raises(FencedError):
            old.commit(Commit(1, b"stale"))
        with pytest.raises(FencedError):
            open_old()


def test_a_database_that_has_gone_back_in_time_is_not_written_on(postgres):
    with opener_of(url := postgres.new_url()) as open_store:
        store = open_store()
        store.commit(Commit(1, b"one"))
        store.commit(Commit(2, b"two"))
        execute(url, "DELETE FROM kfstream_journal WHERE number = 2")
        with pytest.raises(LostStoreError, match="has lost commits"):
            store.commit(Commit(3, b"three", {("a", "x"): b"would not match the journal"}))
        assert list(open_store().parts("a")) == []


class Cutter:
    """A proxy that passes one COMMIT on and then drops the connection, before the answer."""

    def __init__(self, port):
        self._port, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.is_armed = self.stays_down = self._is_down = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while client := self._listener.accept()[0]:
                if self._is_down:
                    client.close()
                    continue
                server = socket.create_connection(("127.0.0.1", self._port))
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target):
        with suppress(OSError), source:
            while data := source.recv(65536):
                if self.is_armed and b"COMMIT" in data:
                    self.is_armed, self._is_down = False, self.stays_down
                    source.shutdown(socket.SHUT_RDWR)
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


def test_a_commit_whose_answer_is_lost_is_neither_refused_nor_doubled(postgres, monkeypatch):
    monkeypatch.setattr("kfstream.store.postgres.shard.PATIENCE_S", 1)
    url = postgres.new_url()
    with (
        closing(Cutter(postgres.port)) as cutter,
        opener_of(url.replace(str(postgres.port), str(cutter.port))) as open_store,
    ):
        store, cutter.is_armed = open_store(), True
        store.commit(Commit(1, b"one"))
        assert (cutter.is_armed, list(store.batches(after=0))) == (False, [(1, b"one")])
        cutter.is_armed = cutter.stays_down = True
        with pytest.raises(LostStoreError, match="unknown"):
            store.commit(Commit(2, b"two"))


def test_a_long_outage_gives_errors_and_then_it_works_again(postgres, monkeypatch):
    monkeypatch.setattr("kfstream.store.postgres.shard.PATIENCE_S", 0.3)
    with opener_of(postgres.new_url()) as open_store:
        store = open_store()
        postgres.crash()
        try:
            with pytest.raises(StoreError, match="cannot use postgresql") as refused:
                store.commit(Commit(1, b"refused"))
        finally:
            postgres.start()
        assert not isinstance(refused.value, LostStoreError)
        store.commit(Commit(1, b"one"))
        assert list(store.batches(after=0)) == [(1, b"one")]


@pytest.mark.slow
def test_one_process_rides_out_a_crash_of_the_database_and_keeps_its_lock(postgres):
    url = postgres.new_url()
    with Service("cart_pendulum", "--data", url) as service:
        with checked_load(service.address) as load:
            load.wait_for_more()
            postgres.crash()
            postgres.start()
            load.wait_for_more()
        wait_until(lambda: execute(url, "SELECT FROM pg_locks WHERE locktype = 'advisory'"))
        assert "waiting for postgresql" in service.log
        assert "another server" in command("serve", "--port", 0, "--data", url).stderr
        assert PASSWORD not in service.log + command("status", "--json", "--connect", service.address).stdout


@pytest.mark.slow
def test_a_fenced_process_ends_without_acknowledging(postgres):
    url = postgres.new_url()
    with (
        Service("random_walk", "--data", url) as service,
        kfstream.Client(service.address, timeout=3) as client,
    ):
        execute(url, "UPDATE kfstream_stores SET epoch = epoch + 1")
        with pytest.raises(kfstream.NoServiceError):
            client.send("random_walk", t=1, z=1)
        assert wait_until(service.process.poll) == 1
        assert "taken this one's place" in service.log


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda url: url.replace(PASSWORD, f"{PASSWORD}x"), "password authentication failed"),
        (lambda url: f"{url}_missing", "does not exist"),
        (lambda url: url.replace(PASSWORD, f"{PASSWORD}%zz"), "percent-encoded"),
        (lambda url: url.replace(PASSWORD, f"x@{PASSWORD}"), "percent-encoded"),
        (lambda url: url.replace(PASSWORD, f"{PASSWORD}/x"), "percent-encoded"),
        (lambda url: url.replace("postgresql", "mysql"), "a folder or postgresql://"),
    ],
)
def test_a_bad_address_is_explained_without_its_password(postgres, change, said):
    with pytest.raises(StoreError, match=said) as refused:
        open_data(change(postgres.url("postgres")), serving=True)
    assert PASSWORD not in str(refused.value)


@pytest.mark.parametrize(
    ("statement", "said"),
    [
        ("UPDATE kfstream_service SET format = 99", "from a later kfstream"),
        ("UPDATE kfstream_snapshot SET part = part || 'x' WHERE kind = 'model'", "checksum"),
        ("DELETE FROM kfstream_stores", "shard 0 is missing"),
    ],
)
def test_a_store_that_cannot_be_trusted_is_refused(postgres, statement, said):
    url = postgres.new_url()
    with Service("random_walk", "--data", url):
        pass
    execute(url, statement)
    done = command("serve", "--port", 0, "--data", url)
    assert (done.returncode, said in done.stderr) == (1, True), done.stderr
