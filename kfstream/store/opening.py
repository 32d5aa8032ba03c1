"""From `--data` to the stores that it names."""

from pathlib import Path

from kfstream.store.folder import Folder
from kfstream.store.interface import ShardLayout, StoreError, StoreSet


def is_database(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://"))


def open_data(location: str, serving: bool) -> StoreSet:
    """With `serving` it is created if need be, and locked against a second server. Otherwise it is only read."""
    if is_database(location):
        try:
            from kfstream.store.postgres.database import Database
        except ImportError:
            raise StoreError(
                "PostgreSQL needs the cluster extra: pip install '.[cluster]' in kfstream's folder"
            ) from None
        return Database(location, serving)
    if "://" in location:
        raise StoreError(
            f"--data takes a folder or postgresql://..., not {location.partition('://')[0]}://..."
        )
    return Folder(Path(location).expanduser(), serving)


def require_layout(data: StoreSet) -> ShardLayout:
    """The newest."""
    if not (layouts := data.layouts()):
        raise StoreError(f"{data.name}: holds no store; name the folder or database that the service used")
    return max(layouts)
