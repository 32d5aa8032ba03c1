"""A private PostgreSQL on loopback."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest

from free_ports import free_port
from serving import wait_until

PASSWORD = "s3cret-word"


def _programs():
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return initdb and Path(initdb).resolve().parent


def why_no_postgres():
    if not find_spec("psycopg"):
        return "needs psycopg, from the cluster extra"
    return None if _programs() else "needs PostgreSQL's initdb, as from Debian's postgresql package"


def skip_or_fail(request, reason):
    if reason:
        (pytest.fail if request.config.getoption("--cluster") else pytest.skip)(reason)


class Postgres:
    def __init__(self):
        self._folder, self.port, self._numbers = Path(tempfile.mkdtemp()), free_port(), itertools.count()
        self._popen = {"cwd": self._folder, "stdout": subprocess.DEVNULL}
        (self._folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:  # which it refuses to run as
            shutil.chown(self._folder, "postgres")
            (self._folder / "password").chmod(0o644)
            self._popen["user"] = "postgres"
        words = "-D data -U kf -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync"
        subprocess.run([_programs() / "initdb", *words.split()], check=True, **self._popen)
        self.start()

    def start(self):
        settings = ["-p", str(self.port), "-h", "127.0.0.1", "-k", "", "-c", "log_min_messages=panic"]
        settings += ["-c", "fsync=off"]  # the tests kill its processes, never the machine
        self._process = subprocess.Popen([_programs() / "postgres", "-D", "data", *settings], **self._popen)
        ready = [_programs() / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port), "-U", "kf"]
        wait_until(lambda: subprocess.run(ready).returncode == 0, 60)

    def crash(self):
        """An immediate shutdown: the next start has to replay the write-ahead log."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait(30)

    def url(self, database):
        return f"postgresql://kf:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_url(self):
        name = f"test{next(self._numbers)}"
        execute(self.url("postgres"), f"CREATE DATABASE {name}")
        return self.url(name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)


def execute(url, statement):
    import psycopg

    with psycopg.connect(url, autocommit=True) as connection:
        return connection.execute(statement).rowcount
