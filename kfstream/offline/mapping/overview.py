"""What a log holds, in words, with no model."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from kfstream.errors import LogError, quoted
from kfstream.offline.formats.clock import Stamps
from kfstream.offline.formats.log import Chunk, LogTable, MessageLog, ReadContext
from kfstream.offline.formats.opening import LogLike, open_logs
from kfstream.offline.formats.settings import LogSettings
from kfstream.offline.mapping.finding import find_time
from kfstream.offline.mapping.logs import Progress
from kfstream.offline.mapping.messages import LoggedRequest, MessageReader
from kfstream.offline.mapping.readings import clock_of, read_stamps
from kfstream.offline.mapping.slots import listed
from kfstream.stamps import NS, format_seconds


class _SilentContext(ReadContext):
    """Logs nothing, since the overview reports the bad rows itself."""

    def note(self, text: str, level: int = 0) -> None:
        if level:
            super().note(text, level)

    def bad_row(self, place: str, problem: str) -> None:
        self.skipped += 1
        if self.skipped == 1:
            self.first_problem = f"{place}: {problem}"


class _Span:
    def __init__(self) -> None:
        self._count = self._behind = 0
        self._first, self._newest = 2**63 - 1, -(2**63)

    def add(self, stamps: Stamps) -> None:
        if len(stamps):
            newest = np.maximum.accumulate(np.append(self._newest, stamps))
            self._behind += int(np.count_nonzero(stamps < newest[:-1]))
            self._count = self._count + len(stamps)
            self._first = min(self._first, int(stamps.min()))
            self._newest = int(newest[-1])

    def __str__(self) -> str:
        if not self._count:
            return "no times"
        seconds = (self._newest - self._first) / NS
        start = (
            f"{np.datetime64(self._first // NS, 's')}Z"
            if self._first > 3e8 * NS
            else f"{format_seconds(self._first)} s"
        )
        rate = f", {(self._count - 1) / seconds:.4g} rows a second" if seconds else ""
        return f"{seconds:g} s from {start}{rate}, " + (
            f"{self._behind:,} out of order" if self._behind else "in order"
        )


@dataclass
class _Column:
    count: int = 0
    changes: int = 0
    least: float = np.inf
    most: float = -np.inf
    last: float | None = None
    text: str | None = None

    def add(self, chunk: Chunk, index: int) -> None:
        context, before = chunk.table.context, chunk.table.context.skipped
        if self.text is None:
            chunk.good[:] = True
            try:
                chunk.expect_numbers([index])
                values = chunk.numbers(index)
            except LogError:
                values, chunk.good[:] = np.zeros(0), False
            context.skipped = before
            values = values[~np.isnan(values)]
            if not chunk.good.all():
                self.text = str(chunk.times(index)[int(np.argmin(chunk.good))])
            elif len(values):
                self.changes += int(
                    np.count_nonzero(np.diff(values, prepend=values[0] if self.last is None else self.last))
                )
                self.count, self.last = self.count + len(values), values[-1]
                self.least, self.most = min(self.least, values.min()), max(self.most, values.max())

    def __str__(self) -> str:
        if self.text is not None or not self.count:
            return "empty" if self.text is None else f"not all numbers, such as {quoted(self.text)}"
        held = f", changing only {self.changes:,} times" if 0 < 2 * self.changes < self.count else ""
        return f"{self.count:,} numbers from {self.least:.10g} to {self.most:.10g}{held}"


def overview(given: LogLike, settings: LogSettings, progress: Progress) -> Iterator[str]:
    context = _SilentContext(settings, [name for _, name in settings.named_columns()], progress=progress)
    with context.files:
        for log in open_logs(given, context):
            context.skipped = 0
            yield f"{log.name}: {log.format}"
            yield from (
                _of_messages(log, context)
                if isinstance(log, MessageLog)
                else log.description() or _of_table(log)
            )
            if context.skipped:
                yield f"  {context.skipped:,} bad row(s); the first is {context.first_problem}"


def _of_table(table: LogTable) -> Iterator[str]:
    indices, span, rows, problem = list(range(len(table.headers))), _Span(), 0, None
    columns = [_Column() for _ in indices]
    try:
        time = find_time(table, indices)
    except LogError as error:
        time, problem = [], error
    clock = clock_of(table, time)
    for chunk in table.chunks(indices):
        rows += len(chunk.places)
        try:
            if problem is None:
                chunk.expect_numbers(time[-1:])
                span.add(read_stamps(clock, chunk, time)[chunk.good])
        except LogError as error:
            problem = error
        for index in indices:
            if index not in time:
                columns[index].add(chunk, index)
    yield f"  {rows:,} rows" + ("" if table.has_header else ", with no header (see --columns and --tag)")
    yield (
        f"  time: {str(problem).removeprefix(f'{table.name}: ')}"
        if problem
        else f"  time: {clock.description}: {span}"
    )
    width = max(map(len, table.headers), default=0)
    yield from (
        f"  {table.headers[index]:<{width}}  {columns[index]}" for index in indices if index not in time
    )


def _of_messages(log: MessageLog, context: ReadContext) -> Iterator[str]:
    span, kinds, ids = _Span(), Counter[str](), dict[str, None]()
    for run in MessageReader(log, context):
        span.add(
            np.array(
                [
                    item.stamp()
                    for _, _, item in run
                    if not isinstance(item, LoggedRequest) and item.t_ns is not None
                ],
                np.int64,
            )
        )
        for _, id, item in run:
            ids[id] = None
            kinds[
                f"op {item.op}"
                if isinstance(item, LoggedRequest)
                else "no reading"
                if item.z is None
                else f"sensor {item.sensor or '(not named)'}"
            ] += 1
    yield f"  {kinds.total():,} records: {span}"
    yield from (f"  {kind}: {count:,}" for kind, count in islice(kinds.items(), 50))
    if any(ids):
        yield f"  {len(ids):,} id(s): {listed(list(ids))}"
