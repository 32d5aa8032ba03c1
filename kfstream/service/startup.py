"""Putting a service together from its settings, and taking it apart."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import msgpack
import zmq

from kfstream.errors import ServiceError
from kfstream.limits import Limits
from kfstream.model.compiled import CompiledModel
from kfstream.protocol.requests import PutModel
from kfstream.protocol.sockets import Bell
from kfstream.service.access import Access
from kfstream.service.core import Core
from kfstream.service.journal import Journal, NoJournal, Retention, Ticket
from kfstream.service.ports import Ports, Upstream
from kfstream.service.recovery import recover, redo_request
from kfstream.service.server import Observer, Server
from kfstream.store import records
from kfstream.store.interface import Store
from kfstream.store.sqlite import SqliteStore
from kfstream.timeline.arrival import feed

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings:
    host: str
    port: int
    subscribe: Sequence[str]
    data: Path | None
    retention: Retention
    limits: Limits
    expire: float | None
    replace: bool
    access: Access | None
    metrics: tuple[str, int] | None


def run_service(settings: Settings, models: Sequence[CompiledModel]) -> None:
    """Until SIGINT or SIGTERM."""
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, linger=500)
        if settings.access:
            stack.callback(settings.access.start(context).stop)
        ports = Ports(context, settings.host, settings.port, settings.limits, settings.access)
        upstreams = [
            Upstream(context, address, settings.limits) for address in dict.fromkeys(settings.subscribe)
        ]
        store = (
            stack.enter_context(closing(SqliteStore(settings.data, serving=True))) if settings.data else None
        )
        bell = stack.enter_context(closing(Bell()))
        feed.load()
        core = Core(settings.limits, ports.publish, settings.expire)
        core.shards = [ports.endpoints]
        on_turn: Observer = _ignore
        on_commit: Observer = _ignore
        if settings.metrics:
            from kfstream.service.metrics import Metrics

            metrics = Metrics(core)
            on_turn, on_commit = metrics.on_turn, metrics.on_commit
            stack.enter_context(metrics.served(*settings.metrics))
        journal: Journal | NoJournal = NoJournal()
        if store:
            journal = stack.enter_context(closing(_resume(core, store, settings, bell, on_commit)))
        core.journal_stats = journal.stats
        _put_models(core, models, settings.replace)
        journal.settle()
        with closing(Server(core, journal, ports, upstreams, bell, on_turn)) as server:
            server.run()
        journal.settle()
    _log.info("stopped")


def _ignore(seconds: float) -> None:
    pass


def _resume(core: Core, store: Store, settings: Settings, bell: Bell, on_commit: Observer) -> Journal:
    position, snapshot_at = recover(core, store)
    journal = Journal(store, core, position, snapshot_at, settings.retention, bell.ring, on_commit)
    # These were stored, and may have been acknowledged, just before the end.
    for ticket, packed in list(position.waiting.items()):
        journal.applying(Ticket(ticket))
        redo_request(core, packed)
    core.intake.flush()
    if core.limits != settings.limits:
        core.intake.backlog.work(float("inf"))
        core.set_limits(settings.limits)
    if position.batch:
        _log.info(
            "restored %d filter(s) of %d model(s) from %s",
            len(core.registry.instances),
            len(core.registry.hosts),
            store.name,
        )
    return journal


def _put_models(core: Core, models: Sequence[CompiledModel], replace: bool) -> None:
    for model in models:
        request = PutModel(op="put_model", model=model.source, replace=replace)
        host = core.registry.hosts.get(model.spec.name)
        if host and host.has_model(model):
            continue
        core.intake.backlog.work(float("inf"))
        core.record((records.OPERATION, msgpack.packb(request.model_dump(exclude_none=True))), 0)
        try:
            core.answer(request, model)
        except ServiceError as error:
            raise ServiceError(
                error.code, error.message.replace("use replace", "start with --replace")
            ) from None
        if host:
            kept = len(core.registry.hosts[host.name].by_address)
            _log.info("the model %s has changed; %d filter(s) keep their state", host.name, kept)
