"""Starting `kfstream` as a process of its own.

Most of a start is imports, so the quick tests fork from a process that has made them. A run with the slow tests
starts a new interpreter each time, as users do.
"""

import multiprocessing
import os
import subprocess
import sys
from functools import cache
from multiprocessing import forkserver
from unittest.mock import patch

forks = True
_server = multiprocessing.get_context("forkserver")
_server.set_forkserver_preload(["preloading"])


@cache
def _start_server():
    """Python 3.11 does not give the server our `sys.path`."""
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
        forkserver.ensure_running()


def launch(words, stdout, stderr, cwd=None, input="", **popen):
    """With its output going to these two paths. `input` must fit in a pipe's buffer."""
    words = list(map(str, words))
    with stdout.open("wb") as output, stderr.open("wb") as errors:
        if forks and not popen:
            _start_server()
            return _Forked(words, input, stdout, stderr, cwd or os.getcwd(), dict(os.environ))
        run = [sys.executable, "-m", "kfstream", *words]
        with _pipe_holding(input) as pipe:
            return subprocess.Popen(run, stdout=output, stderr=errors, cwd=cwd, **{"stdin": pipe} | popen)


def _pipe_holding(text):
    reading_end, writing_end = os.pipe()
    with open(writing_end, "w", encoding="utf-8") as pipe:
        pipe.write(text)
    return open(reading_end, encoding="utf-8")


def _be_kfstream(words, input, stdout, stderr, cwd, environment):
    from kfstream.cli.main import main

    for descriptor, path in enumerate((stdout, stderr), start=1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    sys.stdin = _pipe_holding(input)
    os.dup2(sys.stdin.fileno(), 0)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["kfstream", *words]
    main()


class _Forked:
    """The part of `Popen` that the tests use."""

    def __init__(self, *arguments):
        self._process = _server.Process(target=_be_kfstream, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("kfstream", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()
