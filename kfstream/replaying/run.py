"""`replay`: from a model and logs to a track."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kfstream.errors import LogError
from kfstream.loading import ModelLike, compile_model
from kfstream.logs.log import Log, Messages
from kfstream.logs.opening import LogLike, open_logs
from kfstream.model.compiled import CompiledModel
from kfstream.replaying.collect import last_of_each_time, run_rows, smooth_in_place
from kfstream.replaying.columns import Matcher
from kfstream.replaying.details import Details
from kfstream.replaying.fleet import Fleet
from kfstream.replaying.from_messages import message_source
from kfstream.replaying.from_table import table_source
from kfstream.replaying.report import Report
from kfstream.replaying.source import PLACE_BITS, Source, merge
from kfstream.replaying.track import Track
from kfstream.timeline.engine import Engine
from kfstream.timeline.results import check_smoothable


@dataclass(frozen=True)
class LogOptions:
    """How logs are to be read."""

    time: str | None = None
    time_unit: str = "s"
    map: Mapping[str, str] = field(default_factory=dict)
    as_arrived: bool = False


def replay(
    model: ModelLike,
    log: LogLike,
    *,
    filter: str | None = None,
    smooth: bool = False,
    time: str | None = None,
    time_unit: str = "s",
    map: Mapping[str, str] | None = None,
    as_arrived: bool = False,
) -> Track:
    """Filter a log: a path, a list of paths, a dict of columns, or a list of measurements.

    `filter` replaces the model's kind of estimator. With `smooth`, each estimate draws on the later readings
    too. `time` names a table's time column and `time_unit` is its unit: s, ms, us or ns. `map` gives columns
    by channel: `{"gps.x": "east"}`. Measurements are put in order of time, unless `as_arrived` asks for what
    the service would have done with them as they stand.

    Raises `LogError`, naming the row. Notes on what was refused are logged as warnings.
    """
    options = LogOptions(time, time_unit, map or {}, as_arrived)
    return run_replay(compile_model(model, filter=filter), log, options, smooth)


def open_rows(fleet: Fleet, log: LogLike, options: LogOptions) -> Source:
    """The rows of all the logs, in the order that they are to be run."""
    model = fleet.engine.model
    matcher = Matcher(model, options.time, options.time_unit, options.map)
    return merge(fleet.engine, _sources(open_logs(log, model.channels), matcher, fleet), options.as_arrived)


def run_replay(
    model: CompiledModel, log: LogLike, options: LogOptions, smooth: bool, details: Details | None = None
) -> Track:
    if smooth:
        check_smoothable(model)
        if options.as_arrived:
            raise LogError("--smooth needs the whole log in order of time, so it cannot go with --as-arrived")
    fleet = Fleet(Engine(model, live=options.as_arrived, keep_all=smooth), details)
    source = open_rows(fleet, log, options)
    report = Report(fleet, source.place)
    kept = last_of_each_time(run_rows(fleet, source, report), by_time=not options.as_arrived)
    if smooth:
        smooth_in_place(fleet, kept)
    return Track(
        states=tuple(model.spec.states),
        t_ns=kept.t_ns,
        x=kept.x,
        P=kept.P,
        id=np.array(fleet.ids, object)[kept.member] if fleet.has_ids else None,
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
