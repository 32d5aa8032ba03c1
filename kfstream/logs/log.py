"""The two shapes that every reader gives: a table or a run of messages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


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


@dataclass(frozen=True)
class Values:
    """A table's checked cells. Stamps are within `MAX_STAMP_NS`, and NaN is a missing number."""

    stamps: NDArray[np.int64]
    numbers: dict[int, NDArray[np.float64]]  # by column


class Table(Protocol):
    """Columns are picked by their index in `headers`, which may repeat a name."""

    name: str
    headers: list[str]

    def values(self, time: int, unit: str, columns: Sequence[int]) -> Values: ...

    def labels(self, column: int) -> Labels: ...

    def place(self, row: int) -> str:
        """Where the user finds this row, for a message."""


@dataclass(frozen=True)
class Messages:
    """Unchecked measurements with the wire's keys, each after its number. A `t` read as text is a Decimal."""

    name: str
    counted_in: str
    numbered: Iterable[tuple[int, Any]]

    def place(self, number: int) -> str:
        return f"{self.name}, {self.counted_in} {number}"


Log = Table | Messages
