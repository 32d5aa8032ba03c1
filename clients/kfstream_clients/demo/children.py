"""The demo's child processes, none of which outlives it."""

import queue
import re
import subprocess
import sys
import threading
from collections.abc import Iterator

from kfstream.errors import KfstreamError

_GRACE_SECONDS = 3
_STAMP = re.compile(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ")


class DemoError(KfstreamError):
    """The demo cannot go on."""


class Child:
    """A `kfstream` command, with what it writes to standard error."""

    def __init__(self, *words: str) -> None:
        self._name = " ".join(word for word in words[:2] if not word.startswith("-"))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "kfstream", *words],  # -P: not a kfstream folder that lies here
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        )
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._last_line = "it gave no reason"
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        assert self._process.stderr is not None
        with self._process.stderr as stream:
            for line in filter(None, map(str.rstrip, stream)):
                line = _STAMP.sub("", line)
                self._last_line = line.removeprefix("error: ")
                self._lines.put(line)

    def notes(self) -> Iterator[str]:
        """The lines written since the last call. An error is left for `finished` to raise."""
        while not self._lines.empty():
            if not (line := self._lines.get()).startswith("error: "):
                yield line

    def finished(self) -> bool:
        """Raises if the command failed."""
        status = self._process.poll()
        if status is None:
            return False
        if status < 0:
            raise DemoError(f"`kfstream {self._name}` was ended by signal {-status}")
        if status > 0:
            self._reader.join(_GRACE_SECONDS)
            raise DemoError(f"`kfstream {self._name}` failed: {self._last_line}")
        return True

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        try:
            self._process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
