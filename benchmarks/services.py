"""Starting each service, and one plain sensor and monitor for all of them."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgpack
import numpy as np
import zmq

import kfstream
from benchmarks.problems import PLANE, STEP

Message = tuple[bytes, bytes]
_MORE = int(zmq.SNDMORE)


@contextmanager
def serving(*words: object) -> Iterator[tuple[subprocess.Popen[str], kfstream.Client]]:
    """`kfstream serve` with its defaults, in a new folder. It ends by `kill -9`."""
    command = [sys.executable, "-m", "kfstream", "serve", "--port", "0", *map(str, words)]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=folder) as process,
    ):
        try:
            ready = ""
            for ready in process.stderr or ():
                if "serving on" in ready:
                    break
            else:
                sys.exit(f"the service ended with status {process.wait()}: {ready}")
            with kfstream.Client(ready.split("serving on ")[1].split()[0], timeout=60) as client:
                yield process, client
        finally:
            process.kill()


class Driver:
    def __init__(self, context: zmq.Context[Any], measurements: str, estimates: str) -> None:
        self.sensor, self.monitor = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        for socket, address in ((self.sensor, measurements), (self.monitor, estimates)):
            socket.sndhwm, socket.rcvhwm, socket.rcvtimeo = 0, 0, 30_000
            socket.connect(address)
        self.monitor.subscribe(b"bench")
        self.sensor.recv()
        while not self.monitor.poll(200):
            self.sensor.send_multipart([b"bench/hello", msgpack.packb({"t": 1, "z": None})])
        while self.monitor.poll(200):
            self.monitor.recv()

    def exchange(self, messages: Sequence[Message], window: int) -> bytes:
        """Send, with at most `window` unanswered, until every estimate has come back. Returns the last."""
        send, recv, stride, last = self.sensor.send, self.monitor.recv, max(window // 4, 1), b""
        sent = received = 0
        while received < len(messages):
            for id, body in messages[sent : received + window]:
                send(id, _MORE)
                send(body)
            sent = min(received + window, len(messages))
            for _ in range(min(stride, sent - received)):
                recv()
                last = recv()
            received = min(received + stride, sent)
        return last


@contextmanager
def driven(name: str, *words: object) -> Iterator[Driver]:
    """`name` is kfstream, baseline or echo."""
    context = zmq.Context()
    try:
        if name == "kfstream":
            with serving(*words) as (_, client):
                client.put_model(PLANE.model())
                hello = client.hello()
                ports = hello.get("forwarder", hello["shards"][0])
                yield Driver(context, ports["measurements"], ports["estimates"])
            return
        command = [sys.executable, "-m", "benchmarks.rivals", name]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout
                yield Driver(context, process.stdout.readline().strip(), process.stdout.readline().strip())
            finally:
                process.kill()
    finally:
        context.destroy(linger=0)


class Traffic:
    """Endless measurements for a fleet, in turn, each filter's a step apart."""

    def __init__(self, filters: int) -> None:
        self._filters, self._made, self._z = filters, 0, PLANE.readings(10_007)

    def _next(self, count: int) -> tuple[list[int], Any, Any]:
        index = np.arange(self._made, self._made + count)
        self._made += count
        t_ns = (index // self._filters + 1) * round(STEP * 1e9)
        return (index % self._filters).tolist(), t_ns, self._z[index % len(self._z)]

    def singles(self, count: int) -> list[Message]:
        keys, t_ns, z = self._next(count)
        return [
            (b"bench/%d" % key, msgpack.packb({"t": t, "z": row if row[0] == row[0] else None}))
            for key, t, row in zip(keys, (t_ns / 1e9).tolist(), z.tolist(), strict=True)
        ]

    def block(self, rows: int) -> Message:
        keys, t_ns, z = self._next(rows)
        body = {"t_ns": t_ns.tobytes(), "z": z.tobytes()}
        if self._filters == 1:
            return b"bench/0", msgpack.packb(body)
        return b"bench", msgpack.packb(body | {"keys": list(map(str, keys))})
