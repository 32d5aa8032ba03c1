"""Reading the kernel's results."""

from kfstream.errors import MeasurementError
from kfstream.protocol.estimates import Estimate
from kfstream.protocol.outcomes import OUTCOMES
from kfstream.stamps import format_seconds
from kfstream.timeline import records as r
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Results, Timeline


def estimate_at(engine: Engine, out: Results, index: int, id: str) -> Estimate:
    outcome, _, _, seq, t_ns, stamp, sensor, _ = out.facts[index].tolist()
    nis = out.nis.item(index)
    return Estimate(
        id,
        seq,
        None if t_ns == r.NOTHING else t_ns,
        out.x[index].copy(),
        out.P[index].copy(),
        OUTCOMES[outcome],
        engine.writer.sensor_names[sensor],
        nis if nis == nis else None,
        stamp,
    )


def newest_estimate(engine: Engine, line: Timeline, id: str) -> Estimate:
    """The state now, with the outcome of the last measurement that gave an estimate."""
    belief = engine.newest(line)
    t_ns, nis = None if belief.t == r.NOTHING else belief.t, line.last_nis
    status, sensor = OUTCOMES[line.last_outcome], engine.writer.sensor_names[line.last_sensor]
    return Estimate(
        id, line.seq, t_ns, belief.x.copy(), belief.P.copy(), status, sensor, nis if nis == nis else None
    )


def forecast(engine: Engine, line: Timeline, id: str, t_ns: int) -> Estimate:
    out = Results(2, engine.states)
    engine.run(engine.as_words(engine.writer.request(line.address, 0, r.FORECAST, t_ns)), out, lambda _: line)
    estimate = estimate_at(engine, out, 0, id)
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
