"""Running one row alone, where making arrays for it would take far longer than the filter does."""

from collections.abc import Callable

from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Results, Timeline

_EVENTFUL, WITH_OPTIONAL_VALUES = map(Results.column, ("eventful", "with_optional_values"))


class Single:
    """After `run`, the views show the first result in `out`."""

    def __init__(self, engine: Engine, timeline_at: Callable[[int], Timeline]) -> None:
        self._engine, self._timeline_at = engine, timeline_at
        self.out = out = engine.new_results(2)
        self.metadata, self.nis, self.x, self.P = out.metadata[0].data, out.nis.data, out.x[0], out.P[0]
        self._row = memoryview(bytearray(engine.writer.dtype.itemsize))
        self._rows = engine.as_words(self._row)
        self._feed, self._rules, self._results = engine.feed, engine.rules.address, out.address
        self.counts = out.words[out.first_number :].data
        self._zeros = out.words[out.first_number :].copy().data

    def run(self, row: bytes) -> bool:
        """True if that gave one estimate, and nothing else to tell."""
        self._row[:], self.counts[:] = row, self._zeros
        if not self._feed(self._rules, self._rows, 0, self._results):
            self._engine.run(self._rows, self.out, self._timeline_at)
        return not self.counts[_EVENTFUL]
