"""What only the SQLite store has: a file, which must reach the disk and may be replaced."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from kfstream.store.interface import Commit, StoreError
from kfstream.store.sqlite import FILE_NAME, SqliteStore

FULL = 2  # of `PRAGMA synchronous`. Below it, a power cut can undo a commit.


def test_each_commit_waits_for_the_disk(tmp_path, monkeypatch):
    """A killed process loses nothing even without this, so only the setting shows it."""
    connections, connect = [], sqlite3.connect

    def connect_and_note(*arguments, **options):
        connections.append(connect(*arguments, **options))
        return connections[-1]

    with closing(SqliteStore(tmp_path, serving=True, creates=True)) as store:
        monkeypatch.setattr(sqlite3, "connect", connect_and_note)
        store.commit(Commit(1, b"one"))
        (writer,) = [each for each in connections if each.total_changes]
        assert writer.execute("PRAGMA synchronous").fetchone()[0] >= FULL
        assert writer.execute("PRAGMA fullfsync").fetchone() == (1,)  # on macOS a plain fsync does not wait


def test_a_commit_is_refused_once_the_file_has_been_replaced(tmp_path):
    with closing(SqliteStore(tmp_path, serving=True, creates=True)) as store:
        store.commit(Commit(1, b"one"))
        shutil.copy(tmp_path / FILE_NAME, tmp_path / "backup").replace(tmp_path / FILE_NAME)
        with pytest.raises(StoreError, match="has been replaced"):
            store.commit(Commit(2, b"would go to a file with no name"))
