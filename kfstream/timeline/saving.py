"""A timeline as bytes, and back.

The bytes go with a layout that names each field, so a later release can add, drop or move fields: one that
is new starts at zero, but for a row's fix. To change what a field means, give it a new name and convert here.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.estimators.design import steady_gains
from kfstream.model.compiled import Prior
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Timeline

FieldLayout = dict[str, list[list[Any]]]


def _described(dtype: np.dtype[np.void]) -> list[list[Any]]:
    return [[name, dtype[name].base.str, list(dtype[name].shape)] for name in dtype.names or ()]


def _dtype(fields: list[list[Any]]) -> np.dtype[np.void]:
    return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in fields])


def _dtypes(engine: Engine) -> dict[str, np.dtype[np.void]]:
    return {
        "timeline": engine.timeline_dtype,
        "reading": engine.rules.reading.dtype,
        "belief": engine.rules.belief.dtype,
    }


def layout_of(engine: Engine) -> FieldLayout:
    return {name: _described(dtype) for name, dtype in _dtypes(engine).items()}


def save(engine: Engine, line: Timeline) -> tuple[bytes, bytes]:
    """Its own fields; and its history from the oldest row, followed by those rows' extras."""
    rows, extras = engine.rows_and_extras(line)
    return line.image.tobytes(), rows.tobytes() + extras.tobytes()


class Restorer:
    def __init__(self, engine: Engine, layout: FieldLayout) -> None:
        self._engine, self._new = engine, _dtypes(engine)
        self._old = {name: _dtype(fields) for name, fields in layout.items()}

    def _converted(self, name: str, words: NDArray[np.int64]) -> NDArray[np.int64]:
        """Rows of one kind of record, from the stored layout to ours."""
        old, new = self._old[name], self._new[name]
        if old == new:
            return words
        given, made = np.ascontiguousarray(words).view(old)[:, 0], np.zeros(len(words), new)
        if name == "reading":
            made["fix"] = np.nan
        for field in set(old.names or ()) & set(new.names or ()):
            if not given[field].size:
                continue
            if name != "timeline" or field not in ("held", "coast"):
                made[field] = given[field]
            else:
                made[field] = self._converted("reading" if field == "held" else "belief", given[field])
        return made.view(np.int64).reshape(len(words), -1)

    def restore(self, fields: bytes, history: bytes, prior: Prior) -> Timeline:
        engine, line = self._engine, self._engine.blank_timeline()
        line.steady_gains = steady_gains(engine.model, prior)
        line.image[:] = self._converted("timeline", np.frombuffer(fields, np.int64)[None])[0]
        engine.rules.health_counts[line.health] += 1
        line.held.view(self._new["reading"])["timeline"] = line.address
        split = self._old["reading"].itemsize // 8
        words = line.count * (split + self._old["belief"].itemsize // 8)
        rows = np.frombuffer(history, np.int64, words).reshape(line.count, -1)
        if self._old != self._new:
            rows = np.hstack(
                [self._converted("reading", rows[:, :split]), self._converted("belief", rows[:, split:])]
            )
        engine.set_history(line, rows, np.frombuffer(history, np.float64, offset=8 * words))
        return line
