"""A store in one SQLite file."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from kfstream.store import rows
from kfstream.store.interface import FORMAT, Commit, StoreError, damaged, from_later_release

FILE_NAME = "store.sqlite"
_APPLICATION_ID = int.from_bytes(b"kfst")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    -- SQLite has no checksums of its own.
    CREATE TABLE journal (number INTEGER PRIMARY KEY, written REAL, position INTEGER, checksum INTEGER, batch BLOB);
    CREATE TABLE snapshot (kind TEXT, key TEXT, checksum INTEGER, part BLOB, PRIMARY KEY (kind, key));
    PRAGMA journal_mode = WAL;
"""
# A larger store is checked only as it is read, so that a restart does not grow with the journal.
_CHECK_WHOLE_UP_TO = 32 << 20
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_IOERR)


def lock_folder(folder: Path) -> sqlite3.Connection:
    """A lock against a second server. The system releases it when the process ends, however that happens."""
    lock = None
    try:
        lock = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None, check_same_thread=False)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.DatabaseError as error:
        if lock:
            lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise StoreError(f"{folder}: another server is using it; give this one its own --data") from None
        raise StoreError(f"{folder}: cannot use its file `lock` ({error}), which holds no data") from None
    return lock


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)


class SqliteStore:
    """Unless `serving`, it is only read."""

    def __init__(self, folder: Path, serving: bool, *, locks: bool = True, creates: bool = False) -> None:
        self.name, self._path = str(folder), folder.resolve() / FILE_NAME
        self._writer: sqlite3.Connection | None = None
        with ExitStack() as opened, self._reading():
            if not self._path.exists():
                if not (serving and creates):
                    raise damaged(self.name, f"{FILE_NAME} is missing")
                folder.mkdir(exist_ok=True)
                self._create()
            if serving and locks:
                opened.enter_context(closing(lock_folder(folder)))
            self._reader = opened.enter_context(closing(self._open_to_read(serving)))
            self._check()
            self._opened = opened.pop_all()

    def _create(self) -> None:
        """Atomically, so that an empty or partial file is always damage."""
        if Path(f"{self._path}-wal").exists():
            raise damaged(self.name, f"{FILE_NAME} is missing, but its write-ahead log is there")
        draft = self._path.with_suffix(".new")
        for leftover in draft.parent.glob(f"{draft.name}*"):
            leftover.unlink()
        with closing(sqlite3.connect(draft)) as connection:
            connection.executescript(_SCHEMA)
        draft.replace(self._path)
        sync_folder(self._path.parent)
        sync_folder(self._path.parent.parent)

    def _open_to_read(self, serving: bool) -> sqlite3.Connection:
        if self._path.stat().st_size < 4096:
            raise damaged(self.name, "the file is cut short")
        # Where nobody else can write and there is no log to replay, SQLite need not even make its side files.
        has_log = Path(f"{self._path}-wal").exists()
        is_immutable = not has_log and (serving or not os.access(self._path.parent, os.W_OK))
        uri = f"{self._path.as_uri()}?mode=ro&immutable={int(is_immutable)}"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)

    def _check(self) -> None:
        (application,) = self._reader.execute("PRAGMA application_id").fetchone()
        (version,) = self._reader.execute("PRAGMA user_version").fetchone()
        if application != _APPLICATION_ID or version < 1:
            raise damaged(self.name, "it is not a kfstream store")
        if version > FORMAT:
            raise from_later_release(self.name, version)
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

    def parts(self, kind: str) -> Iterator[tuple[str, bytes]]:
        with self._reading():
            query = "SELECT key, checksum, part FROM snapshot WHERE kind = ?"
            yield from rows.checked_parts(self.name, kind, self._reader.execute(query, [kind]))

    def batches(self, after: int) -> Iterator[tuple[int, bytes]]:
        with self._reading():
            query = "SELECT number, checksum, batch FROM journal WHERE number > ? ORDER BY number"
            yield from rows.checked_batches(self.name, self._reader.execute(query, [after]))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._writer is None:
                writer = sqlite3.connect(f"{self._path.as_uri()}?mode=rw", uri=True, check_same_thread=False)
                writer.executescript(
                    "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864"
                )
                if writer.execute("PRAGMA user_version").fetchone() != (FORMAT,):
                    writer.execute(f"PRAGMA user_version = {FORMAT}")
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
            checksum = rows.batch_checksum(commit.number, commit.batch)
            database.execute(
                "INSERT OR REPLACE INTO journal VALUES (?1, ?2, coalesce("
                f"(SELECT position + length(batch) + {rows.BYTES_OF_A_ROW} FROM journal "
                "WHERE number = ?1 - 1), 0), ?3, ?4)",
                (commit.number, time.time(), checksum, commit.batch),
            )
            for (kind, key), part in commit.parts.items():
                if part is None:
                    database.execute("DELETE FROM snapshot WHERE kind = ? AND key = ?", (kind, key))
                else:
                    checksum = rows.part_checksum(kind, key, part)
                    database.execute(
                        "INSERT INTO snapshot VALUES (?1, ?2, ?3, ?4) "
                        "ON CONFLICT DO UPDATE SET checksum = ?3, part = ?4",
                        (kind, key, checksum, part),
                    )

    def prune(self, through: int, keep_bytes: int, keep_seconds: float) -> int:
        with self._transaction() as database:
            newest = "SELECT position + length(batch) FROM journal ORDER BY number DESC LIMIT 1"
            (end,) = database.execute(newest).fetchone() or (0,)
            query = "SELECT number, written, position FROM journal ORDER BY number"
            with closing(database.execute(query)) as oldest:
                number, position = rows.first_to_keep(oldest, through, end - keep_bytes, keep_seconds)
            database.execute("DELETE FROM journal WHERE number < ?", [number])
            return int(end - position)

    def close(self) -> None:
        self._opened.close()
