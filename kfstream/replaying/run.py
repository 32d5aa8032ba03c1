"""`replay`: from a model and logs to a track."""

from collections.abc import Mapping, Sequence

import numpy as np

from kfstream.errors import LogError
from kfstream.logs.log import Log, Messages
from kfstream.logs.opening import LogLike, open_logs
from kfstream.model.loading import ModelLike, compile_model
from kfstream.replaying.collect import last_of_each_time, run_rows
from kfstream.replaying.columns import Matcher
from kfstream.replaying.fleet import Fleet
from kfstream.replaying.from_messages import message_source
from kfstream.replaying.from_table import table_source
from kfstream.replaying.report import Report
from kfstream.replaying.source import PLACE_BITS, Source, merge
from kfstream.replaying.track import Track
from kfstream.timeline.engine import Engine


def replay(
    model: ModelLike,
    log: LogLike,
    *,
    filter: str | None = None,
    time: str | None = None,
    time_unit: str = "s",
    map: Mapping[str, str] | None = None,
    as_arrived: bool = False,
) -> Track:
    """Filter a log: a path, a list of paths, a dict of columns, or a list of measurements.

    `filter` replaces the model's kind of estimator. `time` names a table's time column and `time_unit` is
    its unit: s, ms, us or ns. `map` gives columns by channel: `{"gps.x": "east"}`. Measurements are put in
    order of time, unless `as_arrived` asks for what the service would have done with them as they stand.

    Raises `LogError`, naming the row. Notes on what was refused are logged as warnings.
    """
    compiled = compile_model(model, filter=filter)
    matcher = Matcher(compiled, time, time_unit, map or {})
    logs = open_logs(log, compiled.channels)
    fleet = Fleet(Engine(compiled, live=as_arrived))
    source = merge(fleet.engine, _sources(logs, matcher, fleet), as_arrived)
    report = Report(fleet, source.place)
    kept = last_of_each_time(run_rows(fleet, source, report), by_time=not as_arrived)
    return Track(
        states=tuple(compiled.spec.states),
        t_ns=kept.t_ns,
        x=kept.x,
        P=kept.P,
        id=None if kept.member is None else np.array(list(fleet.by_id), object)[kept.member],
        summary=report.finish(),
    )


def _sources(logs: Sequence[Log], matcher: Matcher, fleet: Fleet) -> list[Source]:
    tables = [log for log in logs if not isinstance(log, Messages)]
    layouts = matcher.match(tables, others=len(tables) < len(logs))
    remaining = iter(layouts)
    heard: set[int] = set()
    sources = [
        message_source(log, matcher.unit, fleet, index << PLACE_BITS, heard)
        if isinstance(log, Messages)
        else table_source(log, next(remaining), fleet, index << PLACE_BITS)
        for index, log in enumerate(logs)
    ]
    if not any(source.count for source in sources):
        raise LogError(f"{logs[0].name}: has no measurements")
    if tables:
        matcher.note_unfilled(layouts, heard)
    return sources
