"""A service's stores in a folder. Layout 0 is one store at its top; each later one is a folder of stores."""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from kfstream.store.interface import ShardLayout, Store, StoreError
from kfstream.store.sqlite import FILE_NAME, SqliteStore, lock_folder, sync_folder

_LAYOUT = re.compile(r"layout-([0-9]+)-of-([0-9]+)-shards")
_UNFINISHED = "unfinished"


class Folder:
    def __init__(self, path: Path, serving: bool) -> None:
        self.name, self._path, self._serving = str(path), path, serving
        with self._trying():
            if serving:
                path.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock = lock_folder(path) if serving else None

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(f"{self.name}: cannot open the store: {error.strerror}") from None

    def _folder_of(self, layout: ShardLayout) -> Path:
        return self._path / f"layout-{layout.number}-of-{layout.shards}-shards"

    def layouts(self) -> dict[ShardLayout, float]:
        found = {}
        with self._trying():
            for entry in self._path.iterdir() if self._path.is_dir() else ():
                if match := _LAYOUT.fullmatch(entry.name):
                    found[ShardLayout(int(match[1]), int(match[2]))] = entry.stat().st_mtime
                elif entry.name in (FILE_NAME, f"{FILE_NAME}-wal"):
                    found[ShardLayout(0, 1)] = 0.0
        return dict(sorted(found.items()))

    def opener(self, layout: ShardLayout, shard: int) -> Callable[[], Store]:
        if layout.number == 0:
            return partial(SqliteStore, self._path, self._serving, locks=False, creates=True)
        return partial(SqliteStore, self._folder_of(layout) / f"shard-{shard}", self._serving)

    @contextmanager
    def drafting(self, layout: ShardLayout) -> Iterator[Callable[[int], Store]]:
        if layout.number == 0:
            yield lambda shard: self.opener(layout, shard)()
            return
        draft = self._path / _UNFINISHED
        with self._trying():
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            try:
                yield lambda shard: SqliteStore(draft / f"shard-{shard}", serving=True, creates=True)
                draft.rename(self._folder_of(layout))
            finally:
                shutil.rmtree(draft, ignore_errors=True)
            sync_folder(self._path)
            sync_folder(self._path.resolve().parent)

    def drop(self, layout: ShardLayout) -> None:
        with self._trying():
            if layout.number == 0:
                for suffix in ("-wal", "-shm", ""):
                    (self._path / f"{FILE_NAME}{suffix}").unlink(missing_ok=True)
            else:
                shutil.rmtree(self._path / _UNFINISHED, ignore_errors=True)
                shutil.rmtree(self._folder_of(layout).rename(self._path / _UNFINISHED))

    def close(self) -> None:
        if self._lock:
            self._lock.close()
