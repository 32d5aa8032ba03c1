"""A shard as a Ray actor. Ray places it and starts it again; no measurement or estimate goes through Ray."""

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import ray

from kfstream.cluster.shard import Place, RunningShard
from kfstream.errors import ServiceError
from kfstream.protocol.addresses import is_loopback, split_address
from kfstream.service.settings import Settings

_log = logging.getLogger(__name__)
_SECONDS_TO_STOP, _SECONDS_TO_COMPLAIN, _RETRY_S = 30, 20, 0.05


class ShardActor:
    """The constructor does all the work, since it is all that Ray runs again."""

    def __init__(self, settings: Settings) -> None:
        if not is_loopback(settings.host):
            settings = replace(settings, host=ray.util.get_node_ip_address())
        self._shard = RunningShard(settings, lambda: os._exit(1))
        self._stopped = threading.Event()

    def place(self) -> Place | ServiceError:
        return self._shard.place()

    def outlive(self, run: str) -> None:
        place = self._shard.place()
        if isinstance(place, dict) and place["run"] == run:
            self._stopped.wait()

    def stop(self) -> None:
        self._shard.stop()
        self._stopped.set()


class ActorKeeper:
    def __init__(self, settings: Settings) -> None:
        self._shard, self._run, self._has_failed = settings.share.shard, "", False
        options = {"num_cpus": 1, "max_restarts": -1, "max_concurrency": 4, "scheduling_strategy": "SPREAD"}
        self._actor = ray.remote(**options)(ShardActor).remote(settings)

    def next_place(self) -> Place:
        if self._has_failed:
            ray.kill(self._actor, no_restart=False)
        place = self._ask_for_place()
        self._has_failed = isinstance(place, ServiceError)
        if isinstance(place, ServiceError):
            raise place
        self._run = place["run"]
        return place

    def _ask_for_place(self) -> Place | ServiceError:
        while True:
            try:
                answer = self._actor.place.remote()
                while not ray.wait([answer], timeout=_SECONDS_TO_COMPLAIN)[0]:
                    _log.warning("shard %d is still starting, or Ray has no free CPU for it", self._shard)
                return ray.get(answer)  # type: ignore[no-any-return]
            except ray.exceptions.ActorUnavailableError:
                time.sleep(_RETRY_S)
            except ray.exceptions.RayError as error:
                if self._run and "restart" in str(error):
                    time.sleep(_RETRY_S)
                    continue
                reason = str(error).strip().splitlines()[-1]
                return ServiceError("cluster", f"{reason}. Each node needs the same version of kfstream")

    def outlive(self) -> None:
        with suppress(ray.exceptions.RayError):
            ray.get(self._actor.outlive.remote(self._run))

    def stop(self) -> None:
        with suppress(ray.exceptions.RayError):
            ray.get(self._actor.stop.remote(), timeout=_SECONDS_TO_STOP if self._run else 0)
        ray.kill(self._actor)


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
    try:
        if (
            is_loopback(host)
            and len({node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]}) > 1
        ):
            raise ServiceError(
                "bad_setting",
                "the cluster spans machines, so shards cannot stay on loopback; give --host, with keys or --insecure",
            )
        yield
    finally:
        ray.shutdown()
