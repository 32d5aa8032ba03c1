"""Reading the kernel's results."""

from collections.abc import Sequence
from itertools import chain
from math import isnan
from typing import Any

import numpy as np

from kfstream.errors import MeasurementError, ModelError
from kfstream.model.compiled import CompiledModel
from kfstream.native.structs import Matrix, Vector
from kfstream.protocol.estimates import Estimate
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.stamps import NS, format_seconds
from kfstream.timeline import records as r
from kfstream.timeline.engine import Engine
from kfstream.timeline.health import MANY_REFUSED, MANY_TURNED_AWAY
from kfstream.timeline.records import Results, Timeline

_STANDINGS = {
    r.SOUND: "ok",
    r.SILENT: "silent",
    r.FROZEN: "stuck",
    r.STUCK: "stuck",
    r.IGNORED: "ignored",
    r.ERRATIC: "ignored",
}


def optional_values(out: Results, index: int) -> dict[str, Any]:
    """Without the plain numbers that are not known."""
    values: dict[str, Any] = {}
    for name, keys in out.optional.items() if out.with_optional_values else ():
        row = getattr(out, name)[index].tolist()
        if keys or not isnan(row[0]):
            values[name] = dict(zip(keys, row, strict=True)) if keys else row[0]
    return values


def in_metres(z: Sequence[float], out: Results, index: int) -> Sequence[float]:
    """A measurement's readings, as the kernel took them if they came as a fix."""
    if not (out.with_optional_values and "metres" in vars(out)):
        return z
    metres = out.metres[index, : len(z)].tolist()
    return z if all(map(isnan, metres)) else metres


def add_optional(estimate: Estimate, out: Results, index: int) -> Estimate:
    for name, value in optional_values(out, index).items():
        setattr(estimate, name, value)
    return estimate


def estimate_at(engine: Engine, out: Results, index: int, id: str) -> Estimate:
    metadata, nis = out.metadata[index].data, out.nis.item(index)
    return add_optional(estimate_of(engine, id, metadata, out.x[index], out.P[index], nis), out, index)


def estimate_of(engine: Engine, id: str, metadata: memoryview, x: Vector, P: Matrix, nis: float) -> Estimate:
    """Without the optional fields. Passing the others by name would slow `Filter.observe`."""
    seq, t_ns, stamp = metadata[r.SEQ], metadata[r.TIME], metadata[r.STAMP]
    status, sensor = OUTCOMES[metadata[r.OUTCOME]], engine.writer.sensor_names[metadata[r.SENSOR]]
    time, known_nis = None if t_ns == r.NOTHING else t_ns, nis if nis == nis else None
    health = HEALTH[metadata[r.HEALTH]]
    return Estimate(id, seq, time, x.copy(), P.copy(), status, sensor, known_nis, stamp, None, None, health)


def newest_estimate(engine: Engine, line: Timeline, id: str) -> Estimate:
    """The state now, with the outcome of the last measurement that gave an estimate."""
    belief, n = engine.newest(line), engine.states
    t_ns = None if belief.t == r.NOTHING else belief.t
    nis = None if isnan(line.last_nis) else line.last_nis
    status, sensor = OUTCOMES[line.last_outcome], engine.writer.sensor_names[line.last_sensor]
    x, P = belief.x[:n].copy(), belief.P[:n, :n].copy()
    estimate = Estimate(id, line.seq, t_ns, x, P, status, sensor, nis, health=HEALTH[line.health])
    if belief.extra_words or engine.model.spec.rotations or engine.optional:  # only the kernel can show these
        out = engine.ask(line, r.FORECAST, t_ns or 0)
        add_optional(estimate, out, 0).P = out.P[0]
    return estimate


def sensor_states(engine: Engine, line: Timeline) -> dict[str, str]:
    """The state of each sensor, as one of `SENSOR_STATES`."""
    belief, states = engine.newest(line), {}
    turned_away = line.turned_away_by_sensor if len(line.turned_away_by_sensor) else [line.turned_away]
    for index, name in enumerate(engine.model.channels):
        heard_at = belief.heard_at[index] if len(belief.heard_at) else belief.readings
        if turned_away[index] >= MANY_TURNED_AWAY or belief.refusals[index] >= MANY_REFUSED:
            states[name] = "refused"
        else:
            states[name] = (
                _STANDINGS[belief.standing[index]] if belief.nis_count[index] or heard_at else "unheard"
            )
    return states


def noise_scales(engine: Engine, line: Timeline) -> dict[str, Any] | None:
    """The factors that adaptive noise has put on Q, and on the R of each sensor's channels."""
    if engine.model.spec.adaptive is None:
        return None
    scales = iter(engine.newest(line).noise_scales.tolist())
    return {
        "Q": next(scales),
        "R": {name: [next(scales) for _ in each] for name, each in engine.model.channels.items()},
    }


def check_smoothable(model: CompiledModel) -> None:
    if model.kind not in ("kf", "ekf", "ukf"):
        raise ModelError(f"smoothing needs the filter kf, ekf or ukf, and this is {model.kind}")
    varied = {index for index, column in enumerate(model.mode_params.T) if not np.isnan(column).all()}
    if model.spec.switching and varied & model.equations.graph.indices_of(
        "param", chain(*model.equations.dynamics.jacobian)
    ):
        raise ModelError(
            "smoothing needs modes that switch only their noise, their sensors or their inputs' effect"
        )


def smooth(engine: Engine, line: Timeline, id: str, t_ns: int) -> Estimate:
    check_smoothable(engine.model)
    estimate = estimate_at(engine, engine.ask(line, r.SMOOTH, t_ns), 0, id)
    if estimate.status == "too_old":
        problem = f"cannot smooth t = {format_seconds(t_ns)}: "
        if estimate.t_ns is None or t_ns > estimate.t_ns:
            raise MeasurementError(problem + "the filter has not got there yet; use forecast")
        raise MeasurementError(
            f"{problem}it is before the filter's history, which goes back from t = {format_seconds(estimate.t_ns)} "
            f"by at most the window of {engine.rules.window / NS:g} s"
        )
    estimate.status, estimate.reading_t_ns = "smoothed", None
    return estimate


def forecast(engine: Engine, line: Timeline, id: str, t_ns: int) -> Estimate:
    estimate = estimate_at(engine, engine.ask(line, r.FORECAST, t_ns), 0, id)
    if estimate.status == "too_old":
        now = format_seconds(estimate.t_ns or 0)
        raise MeasurementError(
            f"cannot forecast t = {format_seconds(t_ns)}: the filter is already at t = {now}"
        )
    if estimate.status == "invalid":
        raise MeasurementError(
            f"the forecast for t = {format_seconds(t_ns)} is not finite: ask for a nearer time"
        )
    estimate.reading_t_ns = None
    return estimate
