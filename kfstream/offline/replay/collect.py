"""Running rows through the timelines, and keeping the last estimate of each time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.model.compiled import CompiledModel
from kfstream.offline.replay.fleet import ReplayFleet
from kfstream.offline.replay.report import Report
from kfstream.offline.replay.source import Batch, chunk_size
from kfstream.stamps import to_ns
from kfstream.timeline import records as r
from kfstream.timeline.records import OptionalFields

_MOVED_AT_ONCE = 1024


@dataclass(frozen=True)
class Estimates:
    t_ns: NDArray[np.int64]
    x: NDArray[np.float64]
    P: NDArray[np.float64]
    member: NDArray[np.int64] | None  # of the fleet, if it has several
    optional: dict[str, NDArray[np.float64]]  # each of the engine's optional fields, as rows by keys

    def __getitem__(self, rows: NDArray[np.int64] | NDArray[np.bool_] | slice) -> "Estimates":
        member = None if self.member is None else self.member[rows]
        optional = {name: values[rows] for name, values in self.optional.items()}
        return Estimates(self.t_ns[rows], self.x[rows], self.P[rows], member, optional)

    def fields(self, optional: OptionalFields) -> dict[str, Any]:
        """Each optional field as a column, or as a map of columns."""
        return {
            name: dict(zip(keys, self.optional[name].T, strict=True)) if keys else self.optional[name][:, 0]
            for name, keys in optional.items()
        }

    def reduced_to(self, rows: NDArray[np.int64]) -> "Estimates":
        """Keep these ascending rows. They may be moved in place, for speed, so do not use `self` again."""
        if self.member is not None or 4 * len(rows) < 3 * len(self.t_ns):
            return self[rows]
        for start in range(0, len(rows), _MOVED_AT_ONCE):
            some = rows[start : start + _MOVED_AT_ONCE]
            for column in (self.t_ns, self.x, self.P, *self.optional.values()):
                column[start : start + len(some)] = column.take(some, axis=0)
        return self[: len(rows)]

    @classmethod
    def joined(cls, parts: Sequence["Estimates"]) -> "Estimates":
        if len(parts) == 1:
            return parts[0]
        members = None
        if any(part.member is not None for part in parts):
            members = np.concatenate(
                [np.zeros(len(p.t_ns), np.int64) if p.member is None else p.member for p in parts]
            )
        t_ns, x, P = (np.concatenate([getattr(part, name) for part in parts]) for name in ("t_ns", "x", "P"))
        optional = {name: np.concatenate([p.optional[name] for p in parts]) for name in parts[0].optional}
        return cls(t_ns, x, P, members, optional)


def run_rows(fleet: ReplayFleet, batch: Batch, report: Report) -> Estimates:
    """Every estimate, in the order that they were made. The kernel writes them straight to their place."""
    engine, n = fleet.engine, fleet.engine.states
    out = engine.new_results(min(batch.count, chunk_size(engine)) + 2)
    # A row gives at most one estimate; the rest is room for one more round of results.
    room = batch.count + len(out.nis)
    t_ns, x, P = np.empty(room, np.int64), np.empty((room, n)), np.empty((room, n, n))
    optional = {name: np.full((room, len(keys) or 1), np.nan) for name, keys in engine.optional.items()}
    written = {"x": x, "P": P} | optional
    addresses = np.empty(room, np.int64) if len(fleet.ids) > 1 else None
    filled = 0
    for chunk in batch.chunks:
        rows, start = engine.as_words(chunk), 0
        if fleet.details:
            fleet.details.add_rows(chunk)
        while start < len(rows):
            out.clear()
            for name, values in written.items():
                setattr(out, name, values[filled:])
            start = engine.run(rows, out, fleet.by_address.__getitem__, start)
            metadata = out.metadata[: out.count]
            if fleet.details:
                fleet.details.add_results(metadata, out.nis[: out.count])
            report.count_refusals(metadata)
            if out.eventful:
                report.take(metadata)
                kept = np.flatnonzero(metadata[:, r.OUTCOME] <= r.GATED)
                metadata = metadata[kept]
                for values in written.values():
                    values[filled : filled + len(kept)] = values[filled + kept]
            t_ns[filled : filled + len(metadata)] = metadata[:, r.TIME]
            if addresses is not None:
                addresses[filled : filled + len(metadata)] = metadata[:, r.TIMELINE]
            filled += len(metadata)
    members = None
    if addresses is not None:
        known = np.array(list(fleet.by_address))
        order = np.argsort(known)
        members = order[np.searchsorted(known[order], addresses[:filled])]
    optional = {name: values[:filled] for name, values in optional.items()}
    return Estimates(t_ns[:filled], x[:filled], P[:filled], members, optional)


def last_of_each_time(made: Estimates, by_time: bool) -> Estimates:
    """Keep the last estimate of each time, overwriting `made`. A time comes again only after a restart."""
    if made.member is None:
        moves_on = made.t_ns[1:] != made.t_ns[:-1]
        return made if moves_on.all() else made.reduced_to(np.flatnonzero(np.append(moves_on, True)))
    if not len(made.t_ns):
        return made
    order = np.argsort(made.member, kind="stable")
    moves_on = (np.diff(made.t_ns[order]) != 0) | (np.diff(made.member[order]) != 0)
    last = order[np.append(moves_on, True)]
    return made[last[np.argsort(made.t_ns[last], kind="stable")] if by_time else np.sort(last)]


def final_estimates(
    batches: Iterable[Estimates], model: CompiledModel, as_arrived: bool
) -> Iterator[Estimates]:
    """The last of each time, holding back those that the next batch may yet replace."""
    pending: list[Estimates] = []
    period = to_ns(model.spec.dynamics.period or 0)
    for batch in batches:
        kept = last_of_each_time(Estimates.joined([*pending, batch]), by_time=not as_arrived)
        if kept.member is not None and as_arrived:
            is_open = np.zeros(len(kept.t_ns), bool)
            is_open[len(is_open) - 1 - np.unique(kept.member[::-1], return_index=True)[1]] = True
            final, pending = kept[~is_open], [kept[is_open]]
        else:
            cut = len(kept.t_ns) - 1
            if kept.member is not None and cut > 0:  # each member has a grid of its own
                cut = int(np.searchsorted(kept.t_ns, kept.t_ns[-1] - 2 * period))
            final, pending = kept[: max(cut, 0)], [kept[max(cut, 0) :]]
        if len(final.t_ns):
            yield final
    yield from pending


def smooth_in_place(fleet: ReplayFleet, made: Estimates) -> None:
    """The timelines must have kept all of their history."""
    members = np.zeros(len(made.t_ns), np.int64) if made.member is None else made.member
    ends = np.cumsum(np.bincount(members, minlength=len(fleet.ids)))
    for line, rows in zip(
        fleet.by_address.values(), np.split(np.argsort(members, kind="stable"), ends), strict=False
    ):
        out = fleet.engine.ask(line, r.SMOOTH_ALL, 0, line.count)  # newest first
        places = out.count - 1 - np.searchsorted(out.metadata[: out.count, r.TIME][::-1], made.t_ns[rows])
        for name, values in ({"x": made.x, "P": made.P} | made.optional).items():
            values[rows] = getattr(out, name)[places]
