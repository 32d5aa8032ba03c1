"""Parquet."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

from kfstream.errors import LogError
from kfstream.offline.formats.log import Chunk, LogTable, ReadContext
from kfstream.offline.formats.memory import ArrayChunk, as_array

_ROWS_AT_ONCE = 250_000


class ParquetTable(LogTable):
    format = "Parquet"

    def __init__(self, path: Path, name: str, context: ReadContext) -> None:
        self.name, self.context = name, context
        with self._checked():
            self._frame = pl.scan_parquet(path.resolve(), glob=False)
            self.headers = self._frame.collect_schema().names()
            self._height: int = self._frame.select(pl.len()).collect().item()

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise LogError(
                f"{self.name}: is damaged or cut-off Parquet ({str(error).splitlines()[0][:100]})"
            ) from None

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        columns = list(dict.fromkeys(columns))
        for start in range(0, self._height, _ROWS_AT_ONCE):
            with self._checked():
                frame = self._frame.select(pl.nth(columns)).slice(start, _ROWS_AT_ONCE).collect()
            arrays = {index: as_array(frame[self.headers[index]]) for index in columns}
            for index, array in arrays.items():
                if array.ndim != 1:
                    raise LogError(
                        f"{self.name}: column {self.headers[index]!r} should have one value for each row"
                    )
            self.context.progress(self.name, start / self._height)
            yield ArrayChunk(self, start + 1 + np.arange(len(frame)), arrays)
