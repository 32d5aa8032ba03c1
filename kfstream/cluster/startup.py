"""Starting a service as one process or as shards, on data that is laid out to match."""

import logging
import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace

from kfstream.cluster.front import Front
from kfstream.cluster.models import Models
from kfstream.cluster.processes import ProcessSupervisor
from kfstream.cluster.relay import MOST_CONNECTIONS
from kfstream.cluster.resharding import arrange
from kfstream.cluster.supervision import Shards, Supervisor
from kfstream.errors import ServiceError
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.sockets import Waker
from kfstream.service.process import listening, log_ready, stopped_by_signals, with_flag_names
from kfstream.service.settings import Settings
from kfstream.service.startup import run_service
from kfstream.store.interface import ShardLayout
from kfstream.store.opening import open_data
from kfstream.timeline.arrival import feed

_log = logging.getLogger(__name__)
_FILES_FOR_A_SHARD = 4 * MOST_CONNECTIONS + 12


@dataclass(frozen=True, kw_only=True)
class ClusterSettings:
    data: str | None
    copy_from: str | None
    shards: int | None
    shard_port: int
    ray: str | None


def run(settings: Settings, cluster: ClusterSettings, models: Sequence[CompiledModel]) -> None:
    """Until SIGINT or SIGTERM."""
    with ExitStack() as stack:
        supervisor_type = _join_ray(stack, cluster.ray, settings.host) if cluster.ray else ProcessSupervisor
        data = stack.enter_context(closing(open_data(cluster.data, serving=True))) if cluster.data else None
        layout = ShardLayout(0, cluster.shards or 1)
        if data:
            layout = arrange(data, cluster.shards, cluster.copy_from, settings)
        each = [settings.for_shard(data, layout, shard) for shard in range(layout.shards)]
        if layout.shards == 1 and not cluster.ray:
            run_service(each[0], models)
        else:
            each = [_behind_front(one, cluster.shard_port) for one in each]
            _run_front(settings, each, supervisor_type, models)
    _log.info("stopped")


def _behind_front(settings: Settings, first_port: int) -> Settings:
    port = first_port and first_port + 3 * settings.hash_range.shard
    if port > 65533:
        raise ServiceError("bad_setting", "--shard-port leaves no room for three ports for each shard")
    return replace(settings, port=port, subscribe=(), metrics=None)


def _join_ray(stack: ExitStack, address: str, host: str) -> type[Supervisor]:
    # Or each call to an actor that is restarting takes a second or two to fail. Ray reads it on import.
    os.environ.setdefault("RAY_timeout_ms_task_wait_for_death_info", "0")
    try:
        from kfstream.cluster.actors import ActorSupervisor, joined
    except ImportError:
        raise ServiceError(
            "bad_setting", "--ray needs the cluster extra: pip install '.[cluster]' in kfstream's folder"
        ) from None
    stack.enter_context(joined(address, host))
    return ActorSupervisor


def _allow_open_files(more: int) -> None:
    with suppress(ImportError, ValueError):
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(allowed + more, most), most))


def _run_front(
    settings: Settings,
    each: Sequence[Settings],
    supervisor_type: type[Supervisor],
    given: Sequence[CompiledModel],
) -> None:
    credentials = settings.access.admit_self() if settings.access else None
    stopping = threading.Event()
    _allow_open_files(_FILES_FOR_A_SHARD * len(each))
    with ExitStack() as stack:
        sockets = stack.enter_context(listening(settings))
        feed.load()  # or on a first run every shard would compile the kernels
        waker = stack.enter_context(closing(Waker()))
        stack.enter_context(stopped_by_signals(stopping.set, waker))
        shards = stack.enter_context(closing(Shards([supervisor_type(one) for one in each], waker.wake)))
        models = Models(shards, credentials)
        shards.prepare = models.restore_to
        shards.start()
        while not (all(shards.announced) or shards.fatal or stopping.is_set()):
            waker.clear()
        if not (shards.fatal or stopping.is_set()):
            with with_flag_names():
                models.agree(settings.replace)
                for model in given:
                    if models.sources.get(model.spec.name) != model.source:
                        models.change({"op": "put_model", "model": model.source, "replace": settings.replace})
            front = Front(sockets, shards, models, settings.limits, credentials, waker)
            stack.callback(front.close)
            if not front.reach_shards():
                raise ServiceError("cluster", "the shards have started, but their ports cannot be reached")
            if settings.metrics:
                from kfstream.service.net.metrics import Metrics

                stack.enter_context(Metrics(front.totals).served(*settings.metrics))
            log_ready(sockets[1].endpoints, models.sources, f" with {len(each)} shard(s)")
            front.run(stopping.is_set)
        if shards.fatal:
            raise shards.fatal
