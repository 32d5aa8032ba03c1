"""A connection to PostgreSQL that reconnects after the database restarts."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from kfstream.store.interface import StoreError

_log = logging.getLogger(__name__)
Connection = psycopg.Connection[tuple[Any, ...]]
Result = TypeVar("Result")
PATIENCE_S = 30.0
_RETRY_S = 0.1
# So that either end notices within about 15 s that the other's machine has gone. The address may say otherwise.
_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 3,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
}
_SETTINGS = """
    SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 3; SET tcp_keepalives_count = 3;
    SET lock_timeout = '1s'; SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""


def _parameters(url: str) -> dict[str, Any]:
    """A password with a bare @ or / would be taken for a host or a port, and show in messages."""
    with suppress(psycopg.Error):
        given = conninfo_to_dict(url)
        if not any("@" in str(given.get(key, "")) for key in ("host", "port", "dbname")):
            return given
    raise StoreError(
        "--data should look like postgresql://USER@HOST:PORT/DATABASE, with odd characters percent-encoded"
    )


def name_of(url: str) -> str:
    """The address without its secrets."""
    given = _parameters(url)
    port = f":{given['port']}" if "port" in given else ""
    return f"postgresql://{given.get('host', '')}{port}/{given.get('dbname', '')}"


class RetryingConnection:
    def __init__(self, url: str, application: str) -> None:
        self.name = name_of(url)
        self._parameters: dict[str, Any] = _DEFAULTS | _parameters(url) | {"application_name": application}
        self._connection: Connection | None = None

    def run(self, work: Callable[[Connection], Result], patience: float = PATIENCE_S) -> Result:
        """`work` is run again if the connection breaks or a lock is busy, so it must be safe to repeat."""
        deadline, has_warned = time.monotonic() + patience, False
        while True:
            try:
                return work(self._connection or self._connect())
            except psycopg.Error as error:
                problem = " ".join(str(error).split())[:300]
                is_lost = self._connection is None or self._connection.closed
                self.close()
                may_pass = is_lost or isinstance(error, psycopg.errors.LockNotAvailable)
                if not may_pass or time.monotonic() >= deadline:
                    raise StoreError(f"cannot use {self.name}: {problem}") from None
                if is_lost and not has_warned:
                    has_warned = True
                    _log.warning("waiting for %s: %s", self.name, problem)
                time.sleep(_RETRY_S)

    def rows(self, query: str, values: Any = None, patience: float = PATIENCE_S) -> list[tuple[Any, ...]]:
        return self.run(
            lambda connection: connection.execute(query, values, binary=True).fetchall(), patience
        )

    def _connect(self) -> Connection:
        connection = self._connection = psycopg.connect(autocommit=True, **self._parameters)
        connection.execute(_SETTINGS)
        return connection

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
