"""Carrying out requests. The handler of a journalled operation is `change_OP`, and of any other `query_OP`."""

from collections.abc import Callable
from functools import partial

from kfstream.errors import KfstreamError
from kfstream.model.compiled import CompiledModel
from kfstream.protocol import operations as ops
from kfstream.protocol.estimates import Estimate, reply_fields
from kfstream.protocol.outcomes import HEALTH
from kfstream.protocol.sharding import Fields
from kfstream.service.core import Core
from kfstream.service.registry import Instance, RateMeter
from kfstream.service.requests.messages import hello_reply, reply
from kfstream.service.stream.receipts import Receipt
from kfstream.timeline.engine import count_outcomes
from kfstream.timeline.results import forecast, newest_estimate, noise_scales, sensor_states, smooth

# A receipt is complete only after the next flush, and once it has no unfinished jobs.
Answer = Fields | Receipt


def must_wait(core: Core, request: ops.Request) -> bool:
    """Whether a change has to wait for the backlog."""
    backlog = core.intake.backlog
    if isinstance(request, ops.Send):
        return backlog.is_full(request.id)
    core.intake.flush()
    if isinstance(request, ops.PutModel):
        waits = any(queue[0].fleet.name == request.model["name"] for queue in backlog.queues.values())
    else:
        instance = core.registry.instances.get(getattr(request, "id", ""))
        waits = instance is not None and instance.address in backlog.queues
    if waits:
        backlog.refuse_briefly()
    return waits


def carry_out(core: Core, request: ops.Request, model: CompiledModel | None = None) -> Answer:
    """A request about a model comes with that model compiled. Raises KfstreamError."""
    operation, handler = ops.OPERATIONS[request.op], _HANDLERS[request.op]
    if model:
        handler = partial(handler, model=model)
    if not operation.journalled:
        return handler(core, request)
    if request.seq is not None:
        earlier = core.sessions.earlier_reply(request.session, request.seq, operation.fallback_reply)
        if earlier is not None:
            core.record_refusal(None)
            return earlier  # type: ignore[no-any-return]
    if request.op != "send":
        core.intake.flush()
    try:
        answer = handler(core, request)
    except Exception as error:
        core.record_refusal(None)
        if request.seq is not None and isinstance(error, KfstreamError):
            core.sessions.remember(request.session, request.seq, reply(error, []))
        raise
    if request.seq is not None:
        core.sessions.remember(request.session, request.seq, answer)
    return answer


def change_put_model(core: Core, request: ops.PutModel, model: CompiledModel) -> Fields:
    core.registry.put_model(model, request.replace)
    return {"name": model.spec.name}


def change_create(core: Core, request: ops.Start) -> Fields:
    core.registry.create(request.id, request.params, request.initial)
    return {}


def change_reset(core: Core, request: ops.Start) -> Fields:
    core.registry.reset(request.id, request.params, request.initial)
    return {}


def change_delete(core: Core, request: ops.AboutOne) -> Fields:
    core.registry.delete(request.id)
    return {}


def change_send(core: Core, request: ops.Send) -> Receipt:
    core.intake.take(request.id, request.body, receipt := Receipt())
    return receipt


def query_hello(core: Core, request: ops.Request) -> Fields:
    return hello_reply(core.run, core.store_id, core.shards, core.limits)


def query_subscribed(core: Core, request: ops.Subscribed) -> Fields:
    return {"subscribed": request.marker in core.markers}


def query_try_model(core: Core, request: ops.PutModel, model: CompiledModel) -> Fields:
    core.registry.put_model(model, request.replace, only_try=True)
    return {"name": model.spec.name}


def query_models(core: Core, request: ops.Request) -> Fields:
    return {"models": {name: fleet.engine.model.source for name, fleet in core.registry.fleets.items()}}


def query_list(core: Core, request: ops.AboutAny) -> Fields:
    return {"ids": sorted(id for id in core.registry.instances if id.startswith(request.id or ""))}


def query_get(core: Core, request: ops.AboutOne) -> Fields:
    return _estimate_reply(newest_estimate, core.registry.find(request.id))


def query_forecast(core: Core, request: ops.AtTime) -> Fields:
    return _estimate_reply(forecast, core.registry.find(request.id), request.stamp())


def query_smooth(core: Core, request: ops.AtTime) -> Fields:
    return _estimate_reply(smooth, core.registry.find(request.id), request.stamp())


def _estimate_reply(estimate: Callable[..., Estimate], instance: Instance, *t_ns: int) -> Fields:
    return {"estimate": reply_fields(estimate(instance.fleet.engine, instance.line, instance.id, *t_ns))}


def query_stats(core: Core, request: ops.AboutAny) -> Fields:
    if request.id is None:
        fields, meter = core.totals(), core.meter or RateMeter()
    else:
        instance = core.registry.find(request.id)
        engine, line, meter = instance.fleet.engine, instance.line, instance.meter
        belief, sensors = engine.newest(line), engine.model.channels
        fields = {
            "outcomes": count_outcomes(line),
            "health": HEALTH[line.health],
            "sensors": sensor_states(engine, line),
            "recent_nis": dict(zip(sensors, (belief.nis_window + 1).tolist(), strict=True)),
            "nis_sum": dict(zip(sensors, belief.nis_sum.tolist(), strict=True)),
            "nis_count": dict(zip(sensors, belief.nis_count.tolist(), strict=True)),
            "outliers": dict(zip(sensors, belief.outliers.tolist(), strict=True)),
            "noise_scales": noise_scales(engine, line),
        }
    return fields | {"rates": {"measurements": meter.read(sum(fields["outcomes"].values()))}}


# The import fails if a handler is missing, or if its name and its declaration disagree about the journal.
_HANDLERS: dict[str, Callable[..., Answer]] = {
    op: globals()[f"{'change' if each.journalled else 'query'}_{op}"] for op, each in ops.OPERATIONS.items()
}
