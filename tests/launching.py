"""Starting `kfstream` as a process of its own.

Most of a start is imports, so the quick tests fork from a process that has made them. A run with the slow tests
starts a new interpreter each time, as users do.
"""

import multiprocessing
import os
import subprocess
import sys

forks = True
_server = multiprocessing.get_context("forkserver")
_server.set_forkserver_preload(
    ["pytest", "kfstream.cli.main", "kfstream.cluster.startup", "kfstream.store.export"]
)


def launch(words, stdout, stderr, cwd=None, **popen):
    """With its output going to these two paths."""
    words = list(map(str, words))
    with stdout.open("wb") as output, stderr.open("wb") as errors:
        if forks and not popen:
            return _Forked(words, stdout, stderr, cwd or os.getcwd(), dict(os.environ))
        run = [sys.executable, "-m", "kfstream", *words]
        return subprocess.Popen(run, stdout=output, stderr=errors, cwd=cwd, **popen)


def _be_kfstream(words, stdout, stderr, cwd, environment):
    from kfstream.cli.main import main

    for descriptor, path in enumerate((stdout, stderr), start=1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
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
