"""Putting a service together from its settings, and taking it apart."""

import logging
import math
import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import msgpack

from kfstream.model.compiled import CompiledModel
from kfstream.protocol.operations import PutModel
from kfstream.protocol.sockets import Waker
from kfstream.service.core import Core
from kfstream.service.durability.journal import Journal, NoJournal, Ticket
from kfstream.service.durability.recovery import recover, redo_request
from kfstream.service.process import listening, log_ready, stopped_by_signals, with_flag_names
from kfstream.service.requests.handlers import carry_out
from kfstream.service.server import Observer, Server
from kfstream.service.settings import Settings
from kfstream.store import records
from kfstream.timeline.arrival import feed

_log = logging.getLogger(__name__)


def run_service(settings: Settings, models: Sequence[CompiledModel]) -> None:
    """As one process, until SIGINT or SIGTERM."""
    with ready_to_run(settings, models) as server, stopped_by_signals(server.stop, server.waker):
        log_ready(server.core.shards[0], server.core.registry.fleets)
        server.run()


@contextmanager
def ready_to_run(settings: Settings, models: Sequence[CompiledModel] = ()) -> Iterator[Server]:
    with ExitStack() as stack:
        _, ports, upstreams = stack.enter_context(listening(settings))
        waker = stack.enter_context(closing(Waker()))
        core = Core(settings.limits, ports.publish, settings.expire, settings.hash_range)
        core.shards = [ports.endpoints]
        on_turn, on_commit = _ignore, _ignore
        if settings.metrics:
            from kfstream.service.net.metrics import Metrics

            metrics = Metrics(core.totals)
            on_turn, on_commit = metrics.timers()
            stack.enter_context(metrics.served(*settings.metrics))
        journal = stack.enter_context(_resumed(core, settings, waker, on_commit))
        _put_models(core, models, settings.replace)
        journal.settle()
        with closing(Server(core, journal, ports, upstreams, waker, on_turn)) as server:
            yield server
        journal.settle()


def settle_store(settings: Settings, models: Sequence[CompiledModel]) -> list[CompiledModel]:
    """Bring a store's snapshot up to the end of its journal, with these models. Returns all that it then has."""
    core = Core(settings.limits, lambda topic, body: None, None, settings.hash_range)
    with closing(Waker()) as waker, _resumed(core, settings, waker, _ignore) as journal:
        _put_models(core, models, settings.replace)
        core.intake.backlog.work(math.inf)
        journal.settle()
    return [fleet.engine.model for fleet in core.registry.fleets.values()]


def _ignore(seconds: float, /) -> None:
    pass


@contextmanager
def _resumed(
    core: Core, settings: Settings, waker: Waker, on_commit: Observer
) -> Iterator[Journal | NoJournal]:
    if settings.open_store is None:
        feed.load()
        yield NoJournal()
        return
    with closing(settings.open_store()) as store:
        feed.load()
        position, snapshot_at = recover(core, store)
        journal = Journal(store, core, position, snapshot_at, settings.retention, waker.wake, on_commit)
        with closing(journal):
            core.journal_stats = lambda: {"data": settings.data_name} | journal.stats()
            # These were stored, and may have been acknowledged, just before the last run ended.
            for ticket, packed in list(position.waiting.items()):
                journal.applying(Ticket(ticket))
                redo_request(core, packed)
            core.intake.flush()
            if core.limits != settings.limits:
                core.intake.backlog.work(math.inf)
                core.set_limits(settings.limits)
            if core.store_id is None:
                core.store_id = secrets.token_hex(16)
                # It must be in a snapshot before anyone is told it, and a snapshot needs an empty backlog.
                core.intake.backlog.work(math.inf)
            if position.batch:
                sizes = len(core.registry.instances), len(core.registry.fleets)
                _log.info("restored %d filter(s) of %d model(s) from %s", *sizes, store.name)
            yield journal


def _put_models(core: Core, models: Sequence[CompiledModel], replace: bool) -> None:
    for model in models:
        request = PutModel(op="put_model", model=model.source, replace=replace)
        fleet = core.registry.fleets.get(model.spec.name)
        if fleet and fleet.has_model(model):
            continue
        core.intake.backlog.work(math.inf)
        core.record((records.OPERATION, msgpack.packb(request.model_dump(exclude_none=True))), 0)
        with with_flag_names():
            carry_out(core, request, model)
        if fleet:
            kept = len(core.registry.fleets[fleet.name].by_address)
            _log.info("the model %s has changed; %d filter(s) keep their state", fleet.name, kept)
