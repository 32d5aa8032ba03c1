"""Starting a service as one process or as shards, on data that is laid out to match."""

import logging
import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace

from kfstream.cluster.front import Front
from kfstream.cluster.keeping import Keeper, Shards
from kfstream.cluster.layouts import arrange
from kfstream.cluster.models import Models
from kfstream.cluster.processes import ProcessKeeper
from kfstream.cluster.relay import MOST_CONNECTIONS
from kfstream.errors import ServiceError
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.sockets import Bell
from kfstream.service.running import announce, listening, stopped_by_signals, worded_for_start
from kfstream.service.settings import Settings
from kfstream.service.startup import run_service
from kfstream.store.interface import Layout
from kfstream.store.opening import open_data
from kfstream.timeline.arrival import feed

_log = logging.getLogger(__name__)
_FILES_FOR_A_SHARD = 4 * MOST_CONNECTIONS + 12


@dataclass(frozen=True, kw_only=True)
class Scale:
    data: str | None
    copy_from: str | None
    shards: int | None
    shard_port: int
    ray: str | None


def run(settings: Settings, scale: Scale, models: Sequence[CompiledModel]) -> None:
    """Until SIGINT or SIGTERM."""
    with ExitStack() as stack:
        keeper_of = _join_ray(stack, scale.ray, settings.host) if scale.ray else ProcessKeeper
        data = stack.enter_context(closing(open_data(scale.data, serving=True))) if scale.data else None
        layout = (
            arrange(data, scale.shards, scale.copy_from, settings) if data else Layout(0, scale.shards or 1)
        )
        each = [settings.for_shard(data, layout, shard) for shard in range(layout.shards)]
        if layout.shards == 1 and not scale.ray:
            run_service(each[0], models)
        else:
            _run_front(settings, [_behind_front(one, scale.shard_port) for one in each], keeper_of, models)
    _log.info("stopped")


def _behind_front(settings: Settings, first_port: int) -> Settings:
    port = first_port and first_port + 3 * settings.share.shard
    if port > 65533:
        raise ServiceError("bad_setting", "--shard-port leaves no room for three ports for each shard")
    return replace(settings, port=port, subscribe=(), metrics=None)


def _join_ray(stack: ExitStack, address: str, host: str) -> type[Keeper]:
    # Or each call to an actor that is restarting takes a second or two to fail. Ray reads it on import.
    os.environ.setdefault("RAY_timeout_ms_task_wait_for_death_info", "0")
    try:
        from kfstream.cluster.actors import ActorKeeper, joined
    except ImportError:
        raise ServiceError(
            "bad_setting", "--ray needs the cluster extra: pip install '.[cluster]' in kfstream's folder"
        ) from None
    stack.enter_context(joined(address, host))
    return ActorKeeper


def _allow_open_files(more: int) -> None:
    with suppress(ImportError, ValueError):
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(allowed + more, most), most))


def _run_front(
    settings: Settings, each: Sequence[Settings], keeper_of: type[Keeper], given: Sequence[CompiledModel]
) -> None:
    credentials = settings.access.admit_self() if settings.access else None
    stopping = threading.Event()
    _allow_open_files(_FILES_FOR_A_SHARD * len(each))
    with ExitStack() as stack:
        sockets = stack.enter_context(listening(settings))
        feed.load()  # or on a first run every shard would compile the kernels
        bell = stack.enter_context(closing(Bell()))
        stack.enter_context(stopped_by_signals(stopping.set, bell))
        shards = stack.enter_context(closing(Shards([keeper_of(one) for one in each], bell.ring)))
        models = Models(shards, credentials)
        shards.prepare = models.restore_to
        shards.start()
        while not (all(shards.announced) or shards.fatal or stopping.is_set()):
            bell.clear()
        if not (shards.fatal or stopping.is_set()):
            with worded_for_start():
                models.agree(settings.replace)
                for model in given:
                    if models.sources.get(model.spec.name) != model.source:
                        models.change({"op": "put_model", "model": model.source, "replace": settings.replace})
            front = Front(sockets, shards, models, settings.limits, credentials, bell)
            stack.callback(front.close)
            if not front.reach_shards():
                raise ServiceError("cluster", "the shards have started, but their ports cannot be reached")
            if settings.metrics:
                from kfstream.service.metrics import Metrics

                stack.enter_context(Metrics(front.totals).served(*settings.metrics))
            announce(sockets[1].endpoints, models.sources, f" with {len(each)} shard(s)")
            front.run(stopping.is_set)
        if shards.fatal:
            raise shards.fatal
