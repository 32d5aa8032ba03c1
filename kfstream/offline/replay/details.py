"""What a plot needs beyond the track: the readings, their NIS and the truth, of the first id."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from kfstream.native.structs import IntMatrix, Ints, Vector
from kfstream.timeline import records as r
from kfstream.timeline.rows import Rows


class Details:
    def __init__(self) -> None:
        self.id: str | None = None
        self._timeline = 0
        self._rows: list[Rows] = []
        self._metadata: list[IntMatrix] = []
        self._nis: list[Vector] = []
        self._truth: defaultdict[str, dict[int, float]] = defaultdict(dict)

    def meet(self, id: str, timeline: int) -> None:
        if self.id is None:
            self.id, self._timeline = id, timeline

    def add_rows(self, rows: Rows) -> None:
        self._rows.append(rows[rows["timeline"] == self._timeline])

    def add_results(self, metadata: IntMatrix, nis: Vector) -> None:
        own = (metadata[:, r.TIMELINE] == self._timeline) & ~np.isnan(nis)
        self._metadata.append(metadata[own])
        self._nis.append(nis[own])

    def add_true_columns(self, timelines: Ints, stamps: Ints, columns: Mapping[str, Vector]) -> None:
        for state, values in columns.items():
            own = (timelines == self._timeline) & np.isfinite(values)
            self._truth[state].update(zip(stamps[own].tolist(), values[own].tolist(), strict=True))

    def readings(self, sensor: int) -> tuple[Ints, NDArray[np.float64], NDArray[np.bool_]]:
        """Their stamps, their values by channel, and whether each was gated."""
        rows = np.concatenate([chunk[(chunk["sensor"] == sensor)] for chunk in self._rows])
        metadata = np.concatenate(self._metadata)
        gated = metadata[(metadata[:, r.SENSOR] == sensor) & (metadata[:, r.OUTCOME] == r.GATED), r.STAMP]
        return rows["stamp"], rows["z"], np.isin(rows["stamp"], gated)

    def nis(self, sensor: int) -> tuple[Ints, Vector]:
        metadata = np.concatenate(self._metadata)
        own = np.flatnonzero(metadata[:, r.SENSOR] == sensor)
        own = own[np.argsort(metadata[own, r.STAMP], kind="stable")]
        return metadata[own, r.STAMP], np.concatenate(self._nis)[own]

    def truth(self, state: str) -> tuple[Ints, Vector] | None:
        if not self._truth[state]:
            return None
        stamps, values = zip(*sorted(self._truth[state].items()), strict=True)
        return np.array(stamps), np.array(values)
