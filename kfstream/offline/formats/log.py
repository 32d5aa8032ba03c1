"""The two kinds of log that a reader can return: a `LogTable` or a `MessageLog`."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import LogError
from kfstream.offline.formats.settings import LogSettings

_log = logging.getLogger(__name__)
_BAD_ROWS_SHOWN = 3


@dataclass
class ReadContext:
    """What the readers of one run share: settings, open files, and notes for the user."""

    settings: LogSettings
    names: Collection[str] = ()  # the column names that the model can use, to find the header by
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)  # each 2-D array's columns
    live: bool = False  # take standard input as it comes
    progress: Callable[[str, float], None] = lambda name, share: None
    files: ExitStack = field(default_factory=ExitStack)
    skipped: int = 0
    _said: set[str] = field(default_factory=set)

    def note(self, text: str, level: int = logging.INFO) -> None:
        """Log a text only once, even if a file is read again."""
        if text not in self._said and len(self._said) < 1000:
            self._said.add(text)
            _log.log(level, "%s", text)

    def warn(self, text: str) -> None:
        self.note(text, logging.WARNING)

    def bad_row(self, place: str, problem: str) -> None:
        if not self.settings.skip_bad:
            raise LogError(f"{place}: {problem} [--skip-bad leaves such rows out]")
        self.skipped += 1
        if self.skipped <= _BAD_ROWS_SHOWN:
            self.warn(f"{place}: skipped: {problem}")


@dataclass(frozen=True)
class Labels:
    """A column of text: its distinct values, and each row's index into them."""

    names: list[str]
    codes: NDArray[np.int64]

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Labels":
        seen: dict[str, int] = {}
        codes = np.fromiter((seen.setdefault(text, len(seen)) for text in texts), np.int64)
        return cls(list(seen), codes)


class LogBase:
    name: str
    format: str
    counted_in: str

    def place(self, number: int) -> str:
        """Where the user finds this row, for a message."""
        return f"{self.name}, {self.counted_in} {number}"


class Chunk(ABC):
    """Some rows of a table. Columns are picked by their index in the table's `headers`."""

    def __init__(self, table: "LogTable", places: NDArray[np.int64]) -> None:
        self.table, self.places = table, places
        self.good = np.ones(len(places), bool)

    def reject(self, rows: Iterable[int], problem: str | Callable[[int], str]) -> None:
        """Raises LogError, unless bad rows are to be skipped."""
        for row in map(int, rows):
            if self.good[row]:
                self.good[row] = False
                text = problem if isinstance(problem, str) else problem(row)
                self.table.context.bad_row(self.table.place(int(self.places[row])), text)

    def expect_numbers(self, columns: list[int]) -> None:  # noqa: B027
        """These will be read as numbers, so they share a decimal mark."""

    @abstractmethod
    def numbers(self, column: int) -> NDArray[np.float64]:
        """NaN where one is missing."""

    @abstractmethod
    def labels(self, column: int) -> Labels: ...

    @abstractmethod
    def times(self, column: int) -> Any:
        """For `Clock`: a NumPy array, or a Polars series of text."""


class LogTable(LogBase, ABC):
    context: ReadContext
    headers: list[str]  # which may repeat a name
    counted_in = "row"
    has_header = True
    time: int | None = None  # the time's column, in nanoseconds, where the format has one

    @abstractmethod
    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Read from the start. Only these columns will be asked for."""

    def description(self) -> list[str]:
        """What `inspect` should say, for a format whose columns are better not read all at once."""
        return []


@dataclass
class MessageLog(LogBase):
    """Unchecked measurements with the wire's keys. A `t` read as text is a Decimal."""

    name: str
    format: str
    counted_in: str
    runs: Callable[[], Iterator[list[tuple[int, Any]]]]  # from the start, as (number, message)


Log = LogTable | MessageLog
