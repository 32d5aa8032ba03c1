"""A shard as a Ray actor. Ray places it and starts it again; no measurement or estimate goes through Ray."""

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from kfstream.cluster.shard import RunningShard, ShardInfo
from kfstream.errors import ServiceError
from kfstream.protocol.addresses import is_loopback, split_address
from kfstream.service.settings import Settings
from kfstream.timeline.arrival import feed

_log = logging.getLogger(__name__)
_SECONDS_TO_STOP, _SECONDS_TO_WARN, _RETRY_S = 30, 20, 0.05
_LOOK_FOR_NODES_S = 2


class ShardActor:
    """The constructor starts the shard, because Ray runs only the constructor when it restarts an actor."""

    def __init__(self, settings: Settings) -> None:
        if not is_loopback(settings.host):
            settings = replace(settings, host=ray.util.get_node_ip_address())
        self._shard = RunningShard(settings, lambda: os._exit(1))
        self._stopped = threading.Event()

    def info(self) -> ShardInfo | ServiceError:
        return self._shard.info()

    def wait_for_exit(self, run: str) -> None:
        info = self._shard.info()
        if isinstance(info, dict) and info["run"] == run:
            self._stopped.wait()

    def stop(self) -> None:
        self._shard.stop()
        self._stopped.set()


class ActorSupervisor:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._run, self._has_failed = settings, "", False
        self._actor = self._new_actor()

    def _new_actor(self) -> Any:
        options = {"num_cpus": 1, "max_restarts": -1, "max_concurrency": 4, "scheduling_strategy": "SPREAD"}
        return ray.remote(**options)(ShardActor).remote(self._settings)

    def start(self) -> ShardInfo:
        if self._has_failed:  # Ray restarts an actor that dies, but not one that could not start
            ray.kill(self._actor)
            self._actor = self._new_actor()
        info = self._ask_for_info()
        self._has_failed = isinstance(info, ServiceError)
        if isinstance(info, ServiceError):
            raise info
        self._run = info["run"]
        return info

    def _ask_for_info(self) -> ShardInfo | ServiceError:
        warn_at = time.monotonic() + _SECONDS_TO_WARN
        answer = self._actor.info.remote()
        while True:
            try:
                return ray.get(answer, timeout=1)  # type: ignore[no-any-return]
            except ray.exceptions.GetTimeoutError:
                pass
            except ray.exceptions.ActorUnavailableError:
                time.sleep(_RETRY_S)
                answer = self._actor.info.remote()
            except ray.exceptions.RayError as error:
                reason = str(error).strip().splitlines()[-1]
                return ServiceError("cluster", f"{reason}; is the same kfstream installed on each node?")
            if time.monotonic() > warn_at:
                warn_at += _SECONDS_TO_WARN
                shard = self._settings.hash_range.shard
                _log.warning("shard %d is slow to start, or Ray has no free CPU for it", shard)

    def wait_for_exit(self) -> None:
        with suppress(ray.exceptions.RayError):
            ray.get(self._actor.wait_for_exit.remote(self._run))

    def stop(self) -> None:
        with suppress(ray.exceptions.RayError):
            ray.get(self._actor.stop.remote(), timeout=_SECONDS_TO_STOP if self._run else 0)
        ray.kill(self._actor)


def _load_kernels() -> None:
    feed.load()


def _warm_each_node(leaving: threading.Event) -> None:
    """Compile the kernels on each node in advance, so that a takeover does not wait for the compiler."""
    warmed, load = set(), ray.remote(num_cpus=0, max_retries=0)(_load_kernels)
    while not leaving.is_set():
        for node in ray.nodes():
            if node["Alive"] and node["Resources"].get("CPU") and node["NodeID"] not in warmed:
                warmed.add(node["NodeID"])
                there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
                load.options(scheduling_strategy=there).remote()
        leaving.wait(_LOOK_FOR_NODES_S)


@contextmanager
def joined(address: str, host: str) -> Iterator[None]:
    """Connected to the Ray cluster whose head is at `address`. The actors end with this process."""
    try:
        head, port = split_address(address)
        socket.create_connection((head, port), timeout=3).close()  # Ray itself would try for minutes
    except ServiceError:
        raise ServiceError(
            "bad_address", "--ray takes the head node's HOST:PORT, such as 10.0.0.1:6379"
        ) from None
    except OSError as error:
        raise ServiceError("cluster", f"--ray {address}: no Ray head answers there: {error}") from None
    # Without its own address, Ray would look up the route to a public one.
    own = {"_node_ip_address": "127.0.0.1"} if is_loopback(head) else {}
    try:
        ray.init(address.removeprefix("tcp://"), logging_level=logging.WARNING, **own)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise ServiceError("cluster", f"--ray {address}: cannot join: {error}") from None
    leaving = threading.Event()
    try:
        machines = {node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]}
        if is_loopback(host) and len(machines) > 1:
            raise ServiceError(
                "bad_setting",
                "the cluster spans machines, so shards cannot stay on loopback; give --host, with keys or --insecure",
            )
        threading.Thread(target=_warm_each_node, args=(leaving,), name="warming", daemon=True).start()
        yield
    finally:
        leaving.set()
        ray.shutdown()
