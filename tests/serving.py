"""A real `kfstream serve` process, and peers that use only pyzmq and msgpack."""

import re
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import msgpack
import zmq

from free_ports import free_port
from launching import launch

PATIENCE = 300  # seconds; the first start compiles the kernels


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


def command(*words, **more):
    with tempfile.TemporaryDirectory() as folder:
        stdout, stderr = Path(folder, "stdout"), Path(folder, "stderr")
        process = launch(words, stdout, stderr, **more)
        try:
            status = process.wait(PATIENCE)
        finally:
            process.kill()
        return subprocess.CompletedProcess(words, status, stdout.read_text(), stderr.read_text())


def memory_of(pid, field):
    """In bytes: VmRSS for now, VmHWM for the peak."""
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


def children_of(pid):
    """The oldest first."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = stat.read_text().rpartition(") ")[2].split()
            if int(fields[1]) == pid:
                found.append((int(fields[19]), int(stat.parent.name)))
    return [child for _, child in sorted(found)]


class Service:
    def __init__(self, *arguments, port=None, **popen):
        port = free_port() if port is None else port
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        self._log = self.folder / "log"
        words = ["serve", "--port", port, *arguments]
        self.process = launch(words, self.folder / "output", self._log, self.folder, **popen)
        try:
            wait_until(lambda: "serving on" in self.log or self.process.poll() is not None, PATIENCE)
            assert "serving on" in self.log, self.log
        except BaseException:
            self.process.kill()
            raise
        self.address = re.search(r"serving on (\S+)", self.log)[1]
        self.port = int(self.address.rpartition(":")[2])

    @property
    def log(self):
        return self._log.read_text()

    def memory(self, field):
        return memory_of(self.process.pid, field)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._folder.cleanup()


class Peer:
    """A sensor, a monitor of one prefix and a controller."""

    def __init__(self, port, prefix, queue=0):
        self.context = zmq.Context()
        try:
            self._connect(port, prefix, queue)
        except BaseException:
            self.context.destroy(linger=0)  # the garbage collector would block on it
            raise

    def _connect(self, port, prefix, queue):
        self.control, self.sensor, self.monitor = (
            self.context.socket(kind) for kind in (zmq.REQ, zmq.XPUB, zmq.SUB)
        )
        for offset, socket in enumerate((self.control, self.sensor, self.monitor)):
            socket.rcvtimeo, socket.sndhwm, socket.rcvhwm = 20_000, 0, queue
            socket.connect(f"tcp://127.0.0.1:{port + offset}")
        self.sensor.recv()  # the service's subscription
        marker = b"\0%d" % time.monotonic_ns()
        for topic in (prefix.encode(), b"!" + prefix.encode(), marker):
            self.monitor.subscribe(topic)
        wait_until(lambda: self.ask(op="subscribed", marker=marker)["subscribed"])

    def ask(self, **request):
        self.control.send(msgpack.packb(request))
        return msgpack.unpackb(self.control.recv())

    def publish(self, id, body):
        self.sensor.send_multipart([id.encode(), msgpack.packb(body)])

    def receive(self):
        topic, body = self.monitor.recv_multipart()
        return topic, msgpack.unpackb(body)

    def estimate(self):
        while (message := self.receive())[0].startswith(b"!"):
            pass
        return message[1]

    def event(self):
        while not (message := self.receive())[0].startswith(b"!"):
            pass
        return message[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.destroy(linger=0)


def walk(name, **changes):
    """A scalar random walk whose variance grows by 1 each second, from x = 0, P = 1 at t = 0."""
    return {
        "name": name,
        "states": ["level"],
        "initial": {"t": 0, "x": [0], "P": 1},
        "dynamics": {"A": [[0]], "Q": 1},
        "sensors": {"y": {"H": [[1]], "R": 1}},
    } | changes


def counted(outcomes):
    return {outcome: count for outcome, count in outcomes.items() if count}
