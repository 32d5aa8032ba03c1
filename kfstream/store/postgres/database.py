"""A service's stores in one schema of a PostgreSQL database."""

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from kfstream.store.interface import FORMAT, ShardLayout, Store, StoreError, damaged, from_later_release
from kfstream.store.postgres.connection import Connection, RetryingConnection
from kfstream.store.postgres.shard import PostgresStore

_SCHEMA = f"""
    CREATE TABLE kfstream_service AS SELECT {FORMAT} AS format;
    -- `made` is null while the layout is being filled.
    CREATE TABLE kfstream_layouts (layout integer PRIMARY KEY, shards integer NOT NULL, made double precision);
    CREATE TABLE kfstream_stores (
        store serial PRIMARY KEY, layout integer NOT NULL REFERENCES kfstream_layouts ON DELETE CASCADE,
        shard integer NOT NULL, owner text NOT NULL, epoch bigint NOT NULL DEFAULT 0, UNIQUE (layout, shard));
    CREATE TABLE kfstream_journal (
        store integer, number bigint, written double precision, position bigint, checksum bigint, batch bytea,
        PRIMARY KEY (store, number));
    CREATE TABLE kfstream_snapshot (
        store integer, kind text, digest bytea, key bytea, checksum bigint, part bytea,
        PRIMARY KEY (store, kind, digest)) WITH (toast_tuple_target = 8160);
    -- Compressing takes longer than writing.
    ALTER TABLE kfstream_journal ALTER batch SET STORAGE EXTERNAL;
    ALTER TABLE kfstream_snapshot ALTER part SET STORAGE EXTERNAL;
"""
_LOCK = f"SELECT pg_try_advisory_lock({int.from_bytes(b'kfst')}, hashtext(current_schema()))"
_LOCK_PATIENCE_S, _RELOCK_EVERY_S = 2.0, 1.0


class Database:
    def __init__(self, url: str, serving: bool) -> None:
        self._url, self._owner = url, secrets.token_hex(8) if serving else None
        self._database = RetryingConnection(url, "kfstream")
        self._locker = RetryingConnection(url, "kfstream lock")
        self.name = self._database.name
        self._locked: Connection | None = None
        self._closing = threading.Event()
        self._lock_thread = threading.Thread(target=self._keep_lock, name="database lock", daemon=True)
        try:
            if serving:
                self._take_lock()
            # Names the service within the database, for its connections.
            self._service, self._exists = self._database.run(self._check, patience=0)
            if serving:
                self._database.run(self._take_over)
                self._lock_thread.start()
        except StoreError:
            self.close()
            raise

    def _hold_lock(self, connection: Connection) -> bool:
        if connection is self._locked:
            connection.execute("SELECT")
        elif connection.execute(_LOCK).fetchone() != (False,):
            self._locked = connection
        return connection is self._locked

    def _take_lock(self) -> None:
        deadline = time.monotonic() + _LOCK_PATIENCE_S  # a killed server's lock takes a moment to go
        while not self._locker.run(self._hold_lock, patience=0):
            if time.monotonic() > deadline:
                raise StoreError(f"{self.name}: another server is using it; give this one its own --data")
            time.sleep(0.1)

    def _keep_lock(self) -> None:
        """A restart of the database drops it. A server that gets in meanwhile fences this one out."""
        while not self._closing.wait(_RELOCK_EVERY_S):
            with suppress(StoreError):
                self._locker.run(self._hold_lock, patience=0)

    def _check(self, connection: Connection) -> tuple[str, bool]:
        found = "SELECT hashtext(current_schema())::text, to_regclass('kfstream_service') IS NOT NULL"
        ((service, exists),) = connection.execute(found).fetchall()
        if exists:
            formats = connection.execute("SELECT format FROM kfstream_service").fetchall()
            if len(formats) != 1:
                raise damaged(self.name, "its format is missing")
            if formats[0][0] > FORMAT:
                raise from_later_release(self.name, formats[0][0])
        return service, exists

    def _take_over(self, connection: Connection) -> None:
        if not self._check(connection)[1]:
            with connection.transaction():
                connection.execute(_SCHEMA)
        self._exists = True
        connection.execute("UPDATE kfstream_service SET format = %s WHERE format < %s", [FORMAT, FORMAT])
        connection.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE starts_with(application_name, %s) "
            "AND datname = current_database() AND usename = current_user",
            [f"kfstream {self._service} store "],
        )
        connection.execute("UPDATE kfstream_stores SET owner = %s, epoch = epoch + 1", [self._owner])

    def layouts(self) -> dict[ShardLayout, float]:
        query = "SELECT layout, shards, made FROM kfstream_layouts WHERE made IS NOT NULL ORDER BY layout"
        found = self._database.rows(query) if self._exists else []
        return {ShardLayout(number, shards): made for number, shards, made in found}

    def opener(self, layout: ShardLayout, shard: int) -> Callable[[], Store]:
        query = "SELECT store FROM kfstream_stores WHERE layout = %s AND shard = %s"
        if not (found := self._database.rows(query, (layout.number, shard))):
            raise damaged(self.name, f"shard {shard} is missing")
        return partial(PostgresStore, self._url, self._service, found[0][0], self._owner)

    @contextmanager
    def drafting(self, layout: ShardLayout) -> Iterator[Callable[[int], Store]]:
        def begin(connection: Connection) -> None:
            with connection.transaction():
                self._delete(connection, layout)  # what is left of an attempt that was cut off
                connection.execute("INSERT INTO kfstream_layouts VALUES (%s, %s)", layout)
                connection.execute(
                    "INSERT INTO kfstream_stores (layout, shard, owner) SELECT %s, generate_series(0, %s - 1), %s",
                    (*layout, self._owner),
                )

        self._database.run(begin)
        yield lambda shard: self.opener(layout, shard)()
        finish = "UPDATE kfstream_layouts SET made = %s WHERE layout = %s RETURNING layout"
        self._database.rows(finish, (time.time(), layout.number))

    def drop(self, layout: ShardLayout) -> None:
        self._database.run(lambda connection: self._delete(connection, layout))

    def _delete(self, connection: Connection, layout: ShardLayout) -> None:
        its_rows = "WHERE store IN (SELECT store FROM kfstream_stores WHERE layout = %s)"
        with connection.transaction():
            connection.execute(f"DELETE FROM kfstream_journal {its_rows}", [layout.number])
            connection.execute(f"DELETE FROM kfstream_snapshot {its_rows}", [layout.number])
            connection.execute("DELETE FROM kfstream_layouts WHERE layout = %s", [layout.number])

    def close(self) -> None:
        self._closing.set()
        if self._lock_thread.is_alive():
            self._lock_thread.join()
        self._database.close()
        self._locker.close()
