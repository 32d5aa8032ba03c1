"""Failures on a real Ray cluster. test_on_ray.py runs this file in a network namespace."""

import itertools
import os
import signal
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import kfstream
from free_ports import free_port
from kfstream.protocol.sharding import shard_of
from serving import Peer, Service, children_of, command, counted, wait_until, walk
from workload import checked_load

# As docs/scaling.md advises.
HEALTH_CHECKS = {
    "RAY_health_check_initial_delay_ms": "1000",
    "RAY_health_check_period_ms": "100",
    "RAY_health_check_timeout_ms": "300",
    "RAY_health_check_failure_threshold": "3",
}
MOST_SECONDS = 5
PROBES = [next(id for key in range(99) if shard_of((id := f"probe/{key}").encode(), 2) == n) for n in (0, 1)]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    assert len(Path("/proc/net/route").read_text().splitlines()) <= 1, (
        "there must be no route off the machine"
    )
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    quiet = {
        "HOME": str(tmp_path),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{free_port()}",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    for name, value in (quiet | HEALTH_CHECKS).items():
        monkeypatch.setenv(name, value)
    from ray.cluster_utils import Cluster

    head = {"include_dashboard": False, "no_monitor": True}
    running = Cluster(
        initialize_head=True, head_node_args=head | {"num_cpus": 0, "node_ip_address": "127.0.0.1"}
    )
    try:
        yield running
    finally:
        running.shutdown()


def add_worker(cluster):
    return cluster.add_node(num_cpus=2, node_ip_address="127.0.0.1")


def processes_of(node):
    found = [each.process.pid for group in node.all_processes.values() for each in group]
    for pid in found:
        found += children_of(pid)
    return found


def actors_on(node):
    return [pid for pid in processes_of(node) if b"ShardActor" in command_line(pid)]


def command_line(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return b""


def signal_all(pids, number):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


class Probes:
    """A sender for each shard, our monitor, and a plain sensor and monitor. Each notes when it last made progress."""

    def __init__(self, service):
        self._service, self._stop = service, threading.Event()
        self.sent, self.progress = {}, {}
        jobs = [(self._send, id) for id in PROBES] + [(self._watch, None), (self._be_plain, None)]
        self._threads = [threading.Thread(target=job, args=(id,)) for job, id in jobs]

    def _send(self, id):
        with kfstream.Client(self._service.address) as client:
            for t in itertools.takewhile(lambda _: not self._stop.wait(0.01), itertools.count(1)):
                assert client.send(id, t=t, z=1) == {"updated": 1}
                self.sent[id], self.progress["sender", id] = t, time.monotonic()

    def _watch(self, _):
        with kfstream.Client(self._service.address) as client, client.subscribe("probe/") as estimates:
            while not self._stop.is_set():
                if estimate := estimates.get(0.1):
                    self.progress["monitor", estimate.id] = time.monotonic()

    def _be_plain(self, _):
        ids = {shard_of((id := f"plain/{key}").encode(), 2): id for key in range(20)}.values()
        with Peer(self._service.port, "plain/") as peer:
            while not self._stop.wait(0.02):
                for id in ids:
                    peer.publish(id, {"t": time.monotonic() % 3000, "z": 1})
                while peer.monitor.poll(0):
                    if not (message := peer.receive())[0].startswith(b"!"):
                        self.progress["plain", message[1]["id"]] = time.monotonic()

    def wait_for_progress_after(self, moment):
        wait_until(lambda: len(self.progress) == 6 and min(self.progress.values()) > moment, 60)

    @contextmanager
    def timed(self, what, figures):
        """From the start of the block until all have made progress after its end."""
        self.wait_for_progress_after(time.monotonic() + 2)
        started = time.monotonic()
        yield
        self.wait_for_progress_after(time.monotonic() + 0.2)  # past whatever was on its way
        figures[what] = time.monotonic() - started
        print(f"{what}: clients and monitors carry on after {figures[what]:.1f} s", flush=True)

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()


def test_each_failure(cluster, postgres, request):
    nodes, figures = [add_worker(cluster) for _ in range(2)], {}
    arguments = ["cart_pendulum", "--ray", cluster.address, "--shards", 2, "--data", postgres.new_url()]

    def take_busy_node():
        nodes.remove(node := next(node for node in nodes if actors_on(node)))
        return node

    with Service(*arguments) as service, kfstream.Client(service.address) as client:
        try:
            for name in ("probe", "plain"):
                client.put_model(walk(name))
            assert sum(len(actors_on(node)) for node in nodes) == 2
            with (
                checked_load(service.address, timeout=None, pause=0.0005) as load,
                Probes(service) as probes,
            ):
                actor = next(pid for node in nodes for pid in actors_on(node))
                with probes.timed("an actor killed", figures):
                    os.kill(actor, signal.SIGKILL)

                killed = processes_of(dead := take_busy_node())
                with probes.timed("a node killed", figures):
                    signal_all(killed, signal.SIGKILL)
                cluster.remove_node(dead, allow_graceful=False)
                nodes.append(add_worker(cluster))
                time.sleep(4)  # the new node loads the kernels once, and here it shares its cores with all

                frozen = processes_of(take_busy_node())
                try:
                    with probes.timed("a node frozen", figures):
                        signal_all(frozen, signal.SIGSTOP)
                finally:
                    with probes.timed("that node thawed", figures):
                        signal_all(frozen, signal.SIGCONT)

                with probes.timed("PostgreSQL crashed and restarted", figures):
                    postgres.crash()
                    postgres.start()
            assert {id: counted(client.stats(id)["outcomes"]) for id in PROBES} == {
                id: {"updated": count} for id, count in probes.sent.items()
            }
            assert service.stop() == 0
        finally:
            print(service.log[-6000:] if len(figures) < 5 else "")
    print(
        f"{load.acknowledged.total():,} measurements acknowledged; the same state as one calm process, bit for bit"
    )
    if request.config.getoption("--long"):  # a time means something only on an idle machine
        assert max(figures["a node killed"], figures["a node frozen"]) < MOST_SECONDS


def test_keys_and_a_shard_that_cannot_start_while_the_database_is_away(cluster, postgres, tmp_path):
    node = add_worker(cluster)
    for name in ("server", "friend"):
        command("keygen", tmp_path / name)
    arguments = ["random_walk", "--ray", cluster.address, "--data", postgres.new_url(), "--host", "0.0.0.0"]
    arguments += ["--key", tmp_path / "server.key_secret", "--allow", tmp_path / "friend.key"]
    keys = {"key": tmp_path / "friend.key_secret", "server_key": tmp_path / "server.key"}
    with (
        Service(*arguments) as service,
        kfstream.Client(f"127.0.0.1:{service.port}", timeout=60, **keys) as client,
    ):
        client.send("random_walk", t=1, z=1)
        postgres.crash()
        signal_all(actors_on(node), signal.SIGKILL)
        wait_until(lambda: "cannot start again" in service.log, 90)
        postgres.start()
        client.send("random_walk", t=2, z=1)
        assert client.get("random_walk").seq == 2
