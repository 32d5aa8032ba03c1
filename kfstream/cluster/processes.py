"""A shard as a child process. It reads its settings on standard input, and writes its endpoints on standard output."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from typing import cast

from kfstream.cluster.shard import RunningShard, ShardInfo
from kfstream.errors import ServiceError
from kfstream.protocol.addresses import split_address
from kfstream.service.settings import Settings

_SECONDS_TO_STOP = 60


class ProcessSupervisor:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._port = settings, settings.port
        self._child: subprocess.Popen[bytes] | None = None
        self._lock, self._is_stopped, self._is_serving = threading.Lock(), False, False

    def start(self) -> ShardInfo:
        with self._lock:
            if self._is_stopped:
                raise ServiceError("closed", "the service is stopping")
            # In a session of its own, so that Ctrl-C reaches only the front, which stops things in order.
            child = self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )
        assert child.stdin
        assert child.stdout
        try:
            pickle.dump(replace(self._settings, port=self._port), child.stdin)
            child.stdin.flush()
            info = cast("ShardInfo | ServiceError", pickle.load(child.stdout))
        except (EOFError, OSError):
            info = ServiceError("internal", f"its process ended with status {child.wait()}")
        if isinstance(info, ServiceError):
            self._port = self._settings.port
            self.wait_for_exit()
            raise info
        # With the same ports again, subscribers and the forwarder reconnect without losing a message more.
        self._port, self._is_serving = split_address(info["control"])[1], True
        return info

    def wait_for_exit(self) -> None:
        if self._child:
            self._child.wait()
            self._is_serving = False
            with suppress(BrokenPipeError), self._child:
                pass

    def stop(self) -> None:
        with self._lock:
            self._is_stopped = True
        if self._child:
            self._child.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(_SECONDS_TO_STOP if self._is_serving else 0)
            self._child.kill()
            self._child.wait()


def _run_shard() -> None:
    settings = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_the_front, daemon=True).start()
    shard = RunningShard(settings, lambda: os._exit(1))
    info = shard.info()
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    pickle.dump(info, sys.stdout.buffer)
    sys.stdout.flush()
    if not isinstance(info, ServiceError):
        stopping.wait()
        shard.stop()
    os._exit(0)  # unloading the compiler would take longer than stopping did


def _end_with_the_front() -> None:
    """Exit as soon as the front closes our input, so that the store is free for the next server."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    _run_shard()
