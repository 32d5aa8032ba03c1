"""One filter in this process, under the service's time rules."""

import logging
from collections.abc import Mapping
from typing import Any

from numpy import ndarray

from kfstream.errors import MeasurementError
from kfstream.loading import ModelLike, compile_model
from kfstream.model.compiled import Model
from kfstream.plain import to_plain
from kfstream.protocol.estimates import Estimate, echoed
from kfstream.protocol.measurements import Measurement, read_measurement
from kfstream.timeline import records as r
from kfstream.timeline import results
from kfstream.timeline.engine import Engine, count_outcomes
from kfstream.timeline.notes import describe
from kfstream.timeline.results import estimate_of
from kfstream.timeline.single import WITH_OPTIONAL_VALUES, Single

_log = logging.getLogger(__name__)
# What the caller cannot read from an estimate's status.
_WARNINGS = r.JUMP_REFUSED | r.LOCKED_OUT | r.DIVERGED | r.CLOCK_RESTARTED | r.GAP_CUT
_WARNINGS |= (
    r.REANCHORED | r.OUT_OF_RANGE | r.OUTLIER | r.ROUNDING | r.SENSOR_CHANGED | r.STRAY_FIX | r.RELOCATED
)


class Filter:
    """A filter of one model, with its own `params` and `initial` values if given. Use it from one thread."""

    def __init__(
        self,
        model: ModelLike,
        *,
        params: Mapping[str, float] | None = None,
        initial: Mapping[str, Any] | None = None,
    ) -> None:
        self._engine = Engine(compile_model(model, reads_files=True))
        self._id = self._engine.model.spec.name
        self._prior = self._engine.prior(to_plain(params), to_plain(initial))
        self._line = self._engine.new_timeline(self._prior)
        self._single = Single(self._engine, {self._line.address: self._line}.__getitem__)
        self._address, self._plain = self._line.address, self._engine.writer.plain

    @property
    def model(self) -> Model:
        return Model(self._engine.model)

    @property
    def estimate(self) -> Estimate:
        """The newest estimate; the prior before any measurement."""
        return results.newest_estimate(self._engine, self._line, self._id)

    @property
    def outcomes(self) -> dict[str, int]:
        """How many measurements have ended in each outcome, and whether one is `held` now."""
        return count_outcomes(self._line)

    @property
    def log_likelihood(self) -> float:
        """Of all the readings that were applied."""
        return self._engine.newest(self._line).log_likelihood

    @property
    def noise_scales(self) -> dict[str, Any] | None:
        """With adaptive noise, the factor on `Q`, and under `R` those on each sensor's channels."""
        return results.noise_scales(self._engine, self._line)

    @property
    def sensors(self) -> dict[str, str]:
        """The state of each sensor: `ok`, `unheard`, `silent`, `stuck`, `ignored` or `refused`."""
        return results.sensor_states(self._engine, self._line)

    def observe(
        self,
        t: float | None = None,
        z: Any = None,
        *,
        t_ns: int | None = None,
        sensor: str | None = None,
        R: Any = None,
        u: Mapping[str, float] | None = None,
        params: Mapping[str, float] | None = None,
        truth: Mapping[str, float] | None = None,
        n: int | None = None,
    ) -> Estimate:
        """Take one measurement and return the newest estimate, with the outcome as its `status`.

        A measurement that does not fit the model counts as `invalid` and raises `MeasurementError`.
        """
        single, written, checked_truth = self._single, None, None
        if R is None and u is None and params is None and truth is None:
            if type(z) is ndarray:
                z = z.tolist()
            written = self._plain(self._address, 0, t, t_ns, sensor, z, n)
        if written is None:
            fields = {"t": t, "t_ns": t_ns, "sensor": sensor, "z": z, "R": R}
            try:
                measurement = _read(fields | {"u": u, "params": params, "truth": truth, "n": n})
                written = self._engine.writer.measurement(self._address, 0, measurement)
            except MeasurementError:
                self._line.outcomes[r.INVALID] += 1
                single.run(self._engine.writer.malformed(self._address, 0, 1))
                raise
            checked_truth = measurement.truth
        row, values = written
        if single.run(row):
            estimate = estimate_of(self._engine, self._id, single.metadata, single.x, single.P, single.nis[0])
            if single.counts[WITH_OPTIONAL_VALUES]:
                results.add_optional(estimate, single.out, 0)
                values = results.in_metres(values, single.out, 0)
        else:
            own = self._warn_and_find_own()
            estimate = results.estimate_at(self._engine, single.out, own, self._id)
            values = results.in_metres(values, single.out, own)
        estimate.z, estimate.truth = echoed(values), checked_truth
        return estimate

    def _warn_and_find_own(self) -> int:
        """Which result is that of the last measurement, and not of one that was held."""
        engine, out, own = self._engine, self._single.out, 0
        for index, metadata in enumerate(out.metadata[: out.count].tolist()):
            if not metadata[r.NOTES] & r.WAS_HELD:
                own = index
            if metadata[r.NOTES] & _WARNINGS:
                for _, message in describe(
                    engine.rules, metadata, engine.writer.sensor_names[metadata[r.SENSOR]]
                ):
                    _log.warning("%s: %s", self._id, message)
        return own

    def forecast(self, t: float | None = None, *, t_ns: int | None = None) -> Estimate:
        """The estimate for a later time. The filter is unchanged."""
        return results.forecast(self._engine, self._line, self._id, _read({"t": t, "t_ns": t_ns}).stamp())

    def smooth(self, t: float | None = None, *, t_ns: int | None = None) -> Estimate:
        """The estimate for a time within the window, in the light of all that has come since."""
        return results.smooth(self._engine, self._line, self._id, _read({"t": t, "t_ns": t_ns}).stamp())

    def reset(self) -> None:
        """Go back to the prior, ready for any clock."""
        self._engine.reset(self._line, self._prior)


def _read(fields: dict[str, Any]) -> Measurement:
    try:
        return read_measurement(fields)
    except MeasurementError:
        # Converting tuples and NumPy values is slow, so it waits until they turn out to be there.
        return read_measurement(to_plain(fields))
