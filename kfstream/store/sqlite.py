"""A store in one SQLite file."""

import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from kfstream.store.interface import FORMAT, Commit, StoreError, damaged

FILE_NAME = "store.sqlite"
_APPLICATION_ID = int.from_bytes(b"kfst")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    -- `position` counts the bytes of all earlier batches. SQLite has no checksums of its own.
    CREATE TABLE journal (number INTEGER PRIMARY KEY, written REAL, position INTEGER, checksum INTEGER, batch BLOB);
    CREATE TABLE snapshot (kind TEXT, key TEXT, checksum INTEGER, part BLOB, PRIMARY KEY (kind, key));
    PRAGMA journal_mode = WAL;
"""
_BYTES_OF_A_ROW = 32
# A larger store is checked only as it is read, so that a restart does not grow with the journal.
_CHECK_WHOLE_UP_TO = 32 << 20
_PRUNE_AT_ONCE = 20_000
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_IOERR)


class SqliteStore:
    """With `serving` it is created if need be, and locked against a second server. Otherwise it is only read."""

    def __init__(self, folder: Path, serving: bool) -> None:
        self.name, self._path = str(folder), folder.resolve() / FILE_NAME
        self._writer: sqlite3.Connection | None = None
        with ExitStack() as opened, self._reading():
            if serving:
                folder.mkdir(parents=True, exist_ok=True, mode=0o700)
                opened.enter_context(closing(self._lock()))
                if not self._path.exists():
                    self._create()
            elif not self._path.exists():
                raise StoreError(f"{folder}: holds no store; name the service's folder with --data")
            self._reader = opened.enter_context(closing(self._open_to_read(serving)))
            self._check()
            self._opened = opened.pop_all()

    def _lock(self) -> sqlite3.Connection:
        """The system lets go of it when the process ends, however that happens."""
        lock = sqlite3.connect(
            self._path.with_name("lock"), timeout=0, isolation_level=None, check_same_thread=False
        )
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.DatabaseError as error:
            lock.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StoreError(
                    f"{self.name}: another server is using it; give this one its own --data"
                ) from None
            raise StoreError(
                f"{self.name}: cannot use its file `lock` ({error}), which holds no data"
            ) from None
        return lock

    def _create(self) -> None:
        """Whole or not at all, so that an empty or partial file is always damage."""
        if Path(f"{self._path}-wal").exists():
            raise damaged(self.name, f"{FILE_NAME} is missing, but its write-ahead log is there")
        draft = self._path.with_suffix(".new")
        for leftover in draft.parent.glob(f"{draft.name}*"):
            leftover.unlink()
        with closing(sqlite3.connect(draft)) as connection:
            connection.executescript(_SCHEMA)
        draft.replace(self._path)
        if os.name == "posix":
            for folder in (self._path.parent, self._path.parent.parent):
                descriptor = os.open(folder, os.O_RDONLY)
                os.fsync(descriptor)
                os.close(descriptor)

    def _open_to_read(self, serving: bool) -> sqlite3.Connection:
        if self._path.stat().st_size < 4096:
            raise damaged(self.name, "the file is cut short")
        # Where nobody else can write and there is no log to replay, SQLite need not even make its side files.
        is_still = not Path(f"{self._path}-wal").exists() and (
            serving or not os.access(self._path.parent, os.W_OK)
        )
        uri = f"{self._path.as_uri()}?mode=ro&immutable={int(is_still)}"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)

    def _check(self) -> None:
        application, version = (
            self._reader.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version")
        )
        if application != _APPLICATION_ID or version < 1:
            raise damaged(self.name, "it is not a kfstream store")
        if version > FORMAT:
            raise StoreError(
                f"{self.name}: has format {version}, from a later kfstream; this one reads up to {FORMAT}"
            )
        if self._path.stat().st_size <= _CHECK_WHOLE_UP_TO:
            (verdict,) = self._reader.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise damaged(self.name, verdict.splitlines()[-1])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(f"{self.name}: cannot open the store: {error.strerror}") from None
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) in _DAMAGE:
                raise damaged(self.name, str(error)[:100]) from None
            raise StoreError(f"{self.name}: cannot open the store: {error}") from None

    def _verified(self, what: str, checksum: int, data: bytes) -> bytes:
        if not isinstance(data, bytes) or zlib.crc32(data, zlib.crc32(what.encode())) != checksum:
            raise damaged(self.name, f"the checksum of {what[:80]!r} is wrong")
        return data

    def parts(self, kind: str) -> Iterator[tuple[str, bytes]]:
        with self._reading():
            query = "SELECT key, checksum, part FROM snapshot WHERE kind = ?"
            for key, checksum, part in self._reader.execute(query, [kind]):
                yield key, self._verified(f"{kind} {key}", checksum, part)

    def batches(self, after: int) -> Iterator[tuple[int, bytes]]:
        expected = None
        with self._reading():
            query = "SELECT number, checksum, batch FROM journal WHERE number > ? ORDER BY number"
            for number, checksum, batch in self._reader.execute(query, [after]):
                if expected not in (None, number):
                    raise damaged(self.name, f"batch {expected} of the journal is missing")
                expected = number + 1
                yield number, self._verified(f"batch {number}", checksum, batch)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._writer is None:
                writer = sqlite3.connect(f"{self._path.as_uri()}?mode=rw", uri=True, check_same_thread=False)
                writer.executescript(
                    "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864"
                )
                self._reader.close()
                self._reader = self._writer = self._opened.enter_context(closing(writer))
                self._inode = self._path.stat().st_ino
            if self._path.stat().st_ino != self._inode:
                raise StoreError(f"cannot write to {self.name}: the store's file has been replaced")
            with self._writer:
                yield self._writer
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"cannot write to {self.name}: {getattr(error, 'strerror', error)}") from None

    def commit(self, commit: Commit) -> None:
        with self._transaction() as database:
            checksum = zlib.crc32(commit.batch, zlib.crc32(b"batch %d" % commit.number))
            database.execute(
                "INSERT OR REPLACE INTO journal VALUES (?1, ?2, coalesce("
                f"(SELECT position + length(batch) + {_BYTES_OF_A_ROW} FROM journal "
                "WHERE number = ?1 - 1), 0), ?3, ?4)",
                (commit.number, time.time(), checksum, commit.batch),
            )
            for (kind, key), part in commit.parts.items():
                if part is None:
                    database.execute("DELETE FROM snapshot WHERE kind = ? AND key = ?", (kind, key))
                else:
                    checksum = zlib.crc32(part, zlib.crc32(f"{kind} {key}".encode()))
                    database.execute(
                        "INSERT INTO snapshot VALUES (?1, ?2, ?3, ?4) "
                        "ON CONFLICT DO UPDATE SET checksum = ?3, part = ?4",
                        (kind, key, checksum, part),
                    )

    def prune(self, through: int, keep_bytes: int, keep_seconds: float) -> int:
        with self._transaction() as database:
            newest = "SELECT number, position + length(batch) FROM journal ORDER BY number DESC LIMIT 1"
            last, end = database.execute(newest).fetchone() or (0, 0)
            oldest, too_old = (
                "SELECT number, written, position FROM journal ORDER BY number",
                time.time() - keep_seconds,
            )
            number, position = 0, 0
            with closing(database.execute(oldest)) as rows:
                for count, (number, written, position) in enumerate(rows):
                    expired = end - position > keep_bytes or written < too_old
                    # The newest stays, to carry the position on.
                    if not expired or number > min(through, last - 1) or count >= _PRUNE_AT_ONCE:
                        break
            database.execute("DELETE FROM journal WHERE number < ?", [number])
            return int(end - position)

    def close(self) -> None:
        self._opened.close()
