"""One shard's store in PostgreSQL.

Opening it to serve raises its epoch, and each write checks the epoch in its own transaction. So a shard that
was presumed dead, and has been replaced, can store nothing, and thus acknowledge nothing.
"""

import time
from collections.abc import Iterator
from hashlib import blake2b
from typing import Any

from kfstream.store import rows
from kfstream.store.interface import Commit, FencedError, LostStoreError, StoreError
from kfstream.store.postgres.connection import PATIENCE_S, Connection, RetryingConnection

_ROWS_AT_ONCE = {"parts": 1000, "batches": 50}
_CLAIM = """
    UPDATE kfstream_stores SET epoch = epoch + 1
    WHERE store = %s AND owner = %s RETURNING epoch
"""
# A frozen shard may be in the middle of a transaction, whose locks would keep its successor out.
_END_OTHERS = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE application_name = current_setting('application_name') AND pid <> pg_backend_pid()
        AND datname = current_database() AND usename = current_user
"""
_PUT_BATCH = f"""
    INSERT INTO kfstream_journal
    SELECT %(store)s, %(number)s, %(written)s, coalesce(sum(position + length(batch) + {rows.BYTES_OF_A_ROW}), 0),
        %(checksum)s, %(batch)b
    FROM kfstream_journal WHERE store = %(store)s AND number = %(number)s - 1
    HAVING count(*) > 0 OR %(number)s = 1
    ON CONFLICT (store, number) DO UPDATE
    SET written = excluded.written, checksum = excluded.checksum, batch = excluded.batch
"""
_PUT_PARTS = """
    INSERT INTO kfstream_snapshot
    SELECT %s, * FROM unnest(%b::text[], %b::bytea[], %b::bytea[], %b::bigint[], %b::bytea[])
    ON CONFLICT (store, kind, digest) DO UPDATE SET checksum = excluded.checksum, part = excluded.part
"""
_DROP_PARTS = """
    DELETE FROM kfstream_snapshot
    WHERE store = %s AND (kind, digest) IN (SELECT * FROM unnest(%b::text[], %b::bytea[]))
"""
_BYTES_AT_ONCE = 16 << 20


def _digest(key: str) -> bytes:
    """An id may be longer than an index allows."""
    return blake2b(key.encode(), digest_size=16).digest()


class PostgresStore:
    """`owner` is the token of the service that it serves. Without one it is only read."""

    def __init__(self, url: str, service: str, store: int, owner: str | None) -> None:
        application = f"kfstream {service} store {store}" if owner else "kfstream reader"
        self._database = RetryingConnection(url, application)
        self.name, self._store = self._database.name, store
        self._patience = PATIENCE_S
        self._epoch = self._database.run(lambda connection: self._claim(connection, owner)) if owner else None
        if not owner:  # so that the service's pruning cannot overtake the reading
            self._database.run(lambda connection: connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ"))

    def _claim(self, connection: Connection, owner: str) -> int:
        ours = "SELECT FROM kfstream_stores WHERE store = %s AND owner = %s"
        if connection.execute(ours, (self._store, owner)).rowcount:
            connection.execute(_END_OTHERS)
        if (claimed := connection.execute(_CLAIM, (self._store, owner)).fetchone()) is None:
            connection.close()
            raise FencedError(f"{self.name}: another server has taken it over")
        return int(claimed[0])

    def _pages(self, query: str, after: Any, size: int, **values: Any) -> Iterator[tuple[Any, ...]]:
        """The rows of a query that is ordered by its first column."""
        while True:
            values |= {"store": self._store, "after": after}
            page = self._database.rows(f"{query} ORDER BY 1 LIMIT {size}", values)
            yield from page
            if len(page) < size:
                return
            after = page[-1][0]

    def parts(self, kind: str) -> Iterator[tuple[str, bytes]]:
        query = """SELECT digest, key, checksum, part FROM kfstream_snapshot
            WHERE store = %(store)s AND kind = %(kind)s AND digest > %(after)s"""
        found = self._pages(query, b"", _ROWS_AT_ONCE["parts"], kind=kind)
        decoded = ((key.decode(errors="replace"), checksum, part) for _, key, checksum, part in found)
        return rows.checked_parts(self.name, kind, decoded)

    def batches(self, after: int) -> Iterator[tuple[int, bytes]]:
        query = "SELECT number, checksum, batch FROM kfstream_journal WHERE store = %(store)s AND number > %(after)s"
        return rows.checked_batches(self.name, self._pages(query, after, _ROWS_AT_ONCE["batches"]))

    def _fence(self, connection: Connection) -> None:
        """The lock makes a successor's claim wait for this transaction, so the successor reads what it wrote."""
        query = "SELECT FROM kfstream_stores WHERE store = %s AND epoch = %s FOR SHARE"
        if not connection.execute(query, (self._store, self._epoch)).rowcount:
            raise FencedError(f"{self.name}: another process has taken this one's place")

    def commit(self, commit: Commit) -> None:
        is_in_doubt = False

        def write(connection: Connection) -> None:
            nonlocal is_in_doubt
            with connection.transaction():
                self._fence(connection)
                batch = {"number": commit.number, "batch": commit.batch, "written": time.time()}
                batch |= {"store": self._store, "checksum": rows.batch_checksum(commit.number, commit.batch)}
                if not connection.execute(_PUT_BATCH, batch).rowcount:
                    raise LostStoreError(
                        f"{self.name}: has lost commits, as after a failover to a replica that was behind"
                    )
                self._write_parts(connection, commit)
                is_in_doubt = True

        try:
            self._database.run(write, self._patience)
        except StoreError as error:
            self._patience = 0  # fail at once from now on, until it works again
            if is_in_doubt and not isinstance(error, LostStoreError):
                # To refuse its requests would be as wrong as to acknowledge them.
                raise LostStoreError(f"{error}; whether the last commit was stored is unknown") from None
            raise
        self._patience = PATIENCE_S

    def _write_parts(self, connection: Connection, commit: Commit) -> None:
        if dropped := [(kind, _digest(key)) for (kind, key), part in commit.parts.items() if part is None]:
            connection.execute(_DROP_PARTS, [self._store, *map(list, zip(*dropped, strict=True))])
        groups: list[list[tuple[str, bytes, bytes, int, bytes]]] = []
        room = 0
        for (kind, key), part in commit.parts.items():
            if part is not None:
                if room <= 0:
                    groups.append([])
                    room = _BYTES_AT_ONCE
                checksum = rows.part_checksum(kind, key, part)
                groups[-1].append((kind, _digest(key), key.encode(), checksum, part))
                room -= len(part)
        for group in groups:
            connection.execute(_PUT_PARTS, [self._store, *map(list, zip(*group, strict=True))])

    def prune(self, through: int, keep_bytes: int, keep_seconds: float) -> int:
        newest = "SELECT position + length(batch) FROM kfstream_journal WHERE store = %s ORDER BY number DESC LIMIT 1"
        ((end,),) = self._database.rows(newest, [self._store]) or [(0,)]
        query = "SELECT number, written, position FROM kfstream_journal WHERE store = %(store)s AND number > %(after)s"
        oldest = self._pages(query, 0, _ROWS_AT_ONCE["batches"])
        number, position = rows.first_to_keep(oldest, through, end - keep_bytes, keep_seconds)

        def delete(connection: Connection) -> None:
            with connection.transaction():
                self._fence(connection)
                connection.execute(
                    "DELETE FROM kfstream_journal WHERE store = %s AND number < %s", (self._store, number)
                )

        self._database.run(delete)
        return int(end - position)

    def close(self) -> None:
        self._database.close()
