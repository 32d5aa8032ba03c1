"""`replay`: from a model and logs to a track."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError
from kfstream.loading import ModelLike, compile_model
from kfstream.model.compiled import CompiledModel
from kfstream.model.positions import FIX_FIELDS
from kfstream.offline.formats.opening import LogLike
from kfstream.offline.formats.settings import MappingLike, read_settings
from kfstream.offline.mapping.logs import MappedLogs
from kfstream.offline.mapping.messages import MessageReader
from kfstream.offline.replay import source
from kfstream.offline.replay.collect import (
    Estimates,
    final_estimates,
    last_of_each_time,
    run_rows,
    smooth_in_place,
)
from kfstream.offline.replay.details import Details
from kfstream.offline.replay.fleet import ReplayFleet
from kfstream.offline.replay.from_messages import message_batches
from kfstream.offline.replay.from_table import table_batches
from kfstream.offline.replay.report import Report
from kfstream.offline.replay.source import PLACE_BITS, Batch, OutOfOrderError
from kfstream.offline.replay.track import Track
from kfstream.timeline.engine import Engine
from kfstream.timeline.results import check_smoothable

# Times, x, P, and further fields by name: each a column, or a map of columns.
Sink = Callable[[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64], dict[str, Any]], None]


def replay(
    model: ModelLike,
    log: LogLike,
    *,
    filter: str | None = None,
    smooth: bool = False,
    time: str | None = None,
    time_unit: str | None = None,
    map: Mapping[str, str] | None = None,
    mapping: MappingLike = None,
    skip_bad: bool = False,
    as_arrived: bool = False,
    gate: float | None = None,
    params: Mapping[str, float] | None = None,
) -> Track:
    """Filter a log: a path, a list of paths, a dict of columns, a frame, an array, or a list of records.

    `filter` replaces the model's kind of estimator. With `smooth`, each estimate draws on the later readings
    too. `time` names a table's time column and `time_unit` is its unit. `map` gives columns by channel:
    `{"gps.x": "east"}`. `mapping` is a mapping file, or a dict of the same shape, for all the other settings.
    Measurements are put in order of time, unless `as_arrived` asks for what the service would have done.
    `gate`, such as 0.999, goes to every sensor that has none. `params` replaces values of the model's parameters.

    Raises `LogError`, naming the row. Notes on what was refused, and on a bad fit, are logged as warnings.
    """
    compiled = compile_model(model, filter=filter, gate=gate, params=params, reads_files=True)
    settings = read_settings(mapping, time=time, time_unit=time_unit, map=map, skip_bad=skip_bad)
    with MappedLogs(compiled.spec, log, settings) as logs:
        return Replay(compiled, logs, as_arrived, smooth).track()


def batches_of(logs: MappedLogs, fleet: ReplayFleet) -> list[Iterator[Batch]]:
    return [
        message_batches(reader, fleet, index << PLACE_BITS)
        if isinstance(reader, MessageReader)
        else table_batches(log, reader, fleet, index << PLACE_BITS)  # type: ignore[arg-type]
        for index, (log, reader) in enumerate(zip(logs.logs, logs.readers(), strict=True))
    ]


class _ColumnAppearedError(Exception):
    """Ids or fixes appeared after rows were written without their columns."""


class Replay:
    def __init__(
        self,
        model: CompiledModel,
        logs: MappedLogs,
        as_arrived: bool = False,
        smooth: bool = False,
        detailed: bool = False,
    ) -> None:
        if smooth:
            check_smoothable(model)
            if as_arrived:
                raise LogError(
                    "--smooth needs the whole log in order of time, so it cannot go with --as-arrived"
                )
        self.model, self._logs, self._as_arrived = model, logs, as_arrived
        self.smooth, self._detailed = smooth, detailed
        self._merge = source.as_arrived if as_arrived else source.in_time_order
        self._appeared = logs.fix_fields()  # the columns that only some logs give
        self.details: Details | None = None

    def track(self) -> Track:
        """The whole track, in memory."""
        try:
            made = Estimates.joined(list(self._run()))
        except OutOfOrderError:
            self._merge = source.sorted_whole
            return self.track()
        kept = last_of_each_time(made, by_time=not self._as_arrived)
        if self.smooth:
            smooth_in_place(self._fleet, kept)
        more = self._finished(kept)
        return Track(
            states=tuple(self.model.spec.states),
            t_ns=kept.t_ns,
            x=kept.x,
            P=kept.P,
            summary=self._summary(),
            id=more.pop("id", None),
            **more,
        )

    def stream(self, write: Sink, start_again: Callable[[], None]) -> dict[str, Any]:
        """Write the estimates as they become final. Returns the summary."""
        try:
            columns = None
            for kept in final_estimates(self._run(), self.model, self._as_arrived):
                more = self._finished(kept)
                if columns not in (None, more.keys()):
                    raise _ColumnAppearedError
                columns = more.keys()
                write(kept.t_ns, kept.x, kept.P, more)
            return self._summary()
        except OutOfOrderError:
            self._logs.context.note(
                "the log is not in order of time, so it is read again and sorted in memory"
            )
            self._merge = source.sorted_whole
        except _ColumnAppearedError:
            pass
        start_again()
        return self.stream(write, start_again)

    def _run(self) -> Iterator[Estimates]:
        logs = self._logs.logs
        self.details = Details() if self._detailed else None
        self._fleet = fleet = ReplayFleet(
            Engine(self.model, self._as_arrived, self.smooth, self._logs.positions()), self.details
        )
        self._report = Report(fleet, lambda tag: logs[tag >> PLACE_BITS].place(tag & ((1 << PLACE_BITS) - 1)))
        count = 0
        for batch in self._merge(fleet.engine, batches_of(self._logs, fleet)):
            if batch.count:
                count += batch.count
                yield run_rows(fleet, batch, self._report)
        if not count:
            raise LogError(f"{logs[0].name}: has no measurements")

    def _finished(self, kept: Estimates) -> dict[str, Any]:
        """Score final estimates, and return their further fields."""
        fleet, more = self._fleet, kept.fields(self._fleet.engine.optional)
        members = np.broadcast_to(0, len(kept.t_ns)) if kept.member is None else kept.member
        if fleet.truth.is_waiting:
            values, variances = kept.x, kept.P.diagonal(axis1=1, axis2=2)
            if "outputs" in more:
                values = np.hstack([values, kept.optional["outputs"]])
                variances = np.hstack([variances, kept.optional["outputs_var"]])
            fleet.truth.score(np.array(list(fleet.by_address))[members], kept.t_ns, values, variances)
        for name in FIX_FIELDS:
            if name in self._appeared or not np.isnan(more.get(name, np.nan)).all():
                self._appeared.add(name)
            else:
                more.pop(name, None)
        if fleet.has_ids or "id" in self._appeared:
            self._appeared.add("id")
            more["id"] = np.array(fleet.ids, object)[members]
        return more

    def _summary(self) -> dict[str, Any]:
        context, origin = self._logs.context, self._fleet.engine.rules.earth.origin
        if context.skipped:
            context.warn(f"{context.skipped} bad row(s) were skipped")
        return self._report.finish(self._logs.timing, "as_arrived" if self._as_arrived else "in_order") | {
            "skipped": context.skipped,
            "rmse": self._fleet.truth.rmse(),
            "origin": self._logs.plane.origin if np.isnan(origin[0]) else origin.tolist(),
        }
