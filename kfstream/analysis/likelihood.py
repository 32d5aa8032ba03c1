"""The likelihood of a log, and the readings that gates would refuse."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.analysis.suspects import Mask, usual_change
from kfstream.analysis.unknowns import Unknowns
from kfstream.errors import LogError, ModelError
from kfstream.loading import compile_model
from kfstream.model.compiled import CompiledModel, Floats, Prior
from kfstream.offline.mapping.logs import MappedLogs
from kfstream.offline.replay.fleet import ReplayFleet
from kfstream.offline.replay.run import batches_of
from kfstream.offline.replay.source import Batch, joined, sorted_whole
from kfstream.timeline import records as r
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Results
from kfstream.timeline.rows import Rows

NEVER = 10**9  # a value of `recover` that switches recovery off
# More than any reading costs at a sane noise level, so that losing one is never a way to a better score.
_COST_OF_INVALID = 1e3
# A tighter gate would leave out the tails of the ordinary noise, and so make it seem smaller.
_TIGHTEST_GATE = 0.9999
# Taking the shared noise out of a channel that is this much finer than its partner rounds the partner away.
_MOST_IMBALANCE = 1e10
_ROWS_AT_ONCE, _INVALID_TO_GIVE_UP = 96, 40  # for nonlinear dynamics


@dataclass(frozen=True)
class FilterRun:
    """One run of the filter over the log."""

    log_likelihood: float
    outcomes: NDArray[np.int64]  # by row, as is the next
    nis: Floats  # zero unless the reading was applied
    channels: int  # in all the readings that were applied

    @property
    def score(self) -> float:
        return self.log_likelihood - _COST_OF_INVALID * self.count(r.INVALID)

    def count(self, outcome: int) -> int:
        return int(np.count_nonzero(self.outcomes == outcome))


def blanked(rows: Rows, mask: Mask) -> Rows:
    """The rows without these readings. Their inputs stay."""
    rows = rows.copy()
    rows["z"][mask] = np.nan
    return rows


def _prior(engine: Engine, params: dict[str, float]) -> Prior:
    """Never the model's ready one, which is for the values that its modes had at first."""
    return engine.prior(params) if params else engine.model.prior(engine.model.default_prior.params)


def _widened(prior: Prior, widening: Floats) -> Prior:
    modes = tuple(_widened(mode, widening) for mode in prior.modes)
    return replace(prior, P=prior.P + np.diag(widening), modes=modes)


class Runner:
    """Runs a log with any values of the unknowns. `on_run` is called with each log-likelihood.

    Only the readings that were sent count, and all of `rows` do. So no value can gain by switching a `when` off.
    """

    def __init__(
        self,
        model: CompiledModel,
        unknowns: Unknowns,
        logs: MappedLogs,
        on_run: Callable[[float], None],
        apart: bool = False,
    ) -> None:
        self._source: dict[str, Any] = unknowns.adjustable(model.source) | {"adaptive": False}
        if model.kind not in ("kf", "ekf", "ukf"):  # only the optimal gain gives the likelihood
            self._source["filter"] = "kf" if model.centre is not None else "ekf"
        self.model, self.unknowns, self._on_pass = model, unknowns.each, on_run
        self._all = unknowns.all
        self.table_values = np.array([each.start for each in unknowns.in_tables], np.float64)
        self.sent = [name for name, sensor in model.spec.sensors.items() if not sensor.value]
        self._engines: dict[tuple[frozenset[str], int, bool], Engine] = {}
        self._fleet = ReplayFleet(engine := self._engine((), NEVER))
        each_log = batches_of(logs, self._fleet)
        batches = sorted_whole(engine, [self._anew(log) for log in each_log] if apart else each_log)
        self.rows = joined(engine, (chunk for batch in batches for chunk in batch.chunks))
        if not len(self.rows):
            raise LogError(f"{logs.logs[0].name}: has no measurements")
        # Of each channel, by the sensors that have covariances.
        self._changes = {
            index: np.array([usual_change(z[np.isfinite(z)]) for z in readings.T[: len(sensor.value)]])
            for index, sensor in enumerate(model.equations.sensors)
            if any(
                node != model.equations.graph.zero for i, row in enumerate(sensor.noise) for node in row[:i]
            )
            and len(readings := self.rows["z"][self.rows["sensor"] == index])
        }
        self._given, self._left_out = self.rows, np.zeros(len(self.rows), bool)
        self.choose_readings(np.array([each.start for each in self.unknowns], np.float64))

    def _anew(self, log: Iterator[Batch]) -> Iterator[Batch]:
        """A log whose ids get new timelines."""
        self._fleet.by_id.clear()
        yield from log

    def choose_readings(self, values: Floats) -> bool:
        """Keep those that `range`, `missing` and `when` allow with these values. True if that changes `rows`."""
        sensors = [self.model.spec.sensors[name] for name in self.sent]
        if not any(sensor.range or sensor.missing or sensor.when for sensor in sensors):
            return False
        as_written = self._engine((), NEVER, heeds_when=True)
        outcomes = self._run(as_written, self._given, values, np.zeros(as_written.states)).outcomes
        is_reading = np.isfinite(self._given["z"]).any(axis=1)
        before, self._left_out = self._left_out, (outcomes == r.PREDICTED) & is_reading
        self.rows = blanked(self._given, self._left_out)
        return not np.array_equal(before, self._left_out)

    def _is_beyond_precision(self, model: CompiledModel, prior: Prior) -> bool:
        """Whether rounding would lose a channel, which makes the likelihood far too high."""
        for index, changes in self._changes.items():
            R = model.code.evaluate(1 + index, model.extend(prior)[0], model.inputs, prior.params)[2]
            shares = np.sqrt(np.abs(R.diagonal())) / changes
            if ((R != 0) & (shares[:, None] / _MOST_IMBALANCE > shares)).any():
                return True
        return False

    def _engine(self, gated: Collection[str], recover: int, heeds_when: bool = False) -> Engine:
        if (key := (frozenset(gated), recover, heeds_when)) not in self._engines:
            sensors = dict(self._source["sensors"])
            for name in self.sent:
                gate = max(sensors[name].get("gate") or 0, _TIGHTEST_GATE) if name in gated else None
                # With a loss the weights follow the reading, and what the filter sums is no likelihood.
                plain = {} if heeds_when else {"when": None, "loss": None}
                sensors[name] = sensors[name] | plain | {"gate": gate}
            stream = self._source.get("stream", {}) | {"recover": recover}
            self._engines[key] = Engine(
                compile_model(self._source | {"sensors": sensors, "stream": stream}), live=False
            )
            self._engines[key].rules.omits_constants = True
        return self._engines[key]

    def run(
        self, rows: Rows, values: Floats, widening: Floats, gated: Collection[str] = (), recover: int = NEVER
    ) -> FilterRun:
        """`widening` is added to the diagonal of initial.P. `values` may go on with those of the tables."""
        return self._run(self._engine(gated, recover), rows, values, widening)

    def _run(self, engine: Engine, rows: Rows, values: Floats, widening: Floats) -> FilterRun:
        lines, named = self._fleet.by_address, {}
        engine.rules.earth.share_origin(self._fleet.engine.rules.earth.origin)
        for unknown, value in zip(self._all, [*values.tolist(), *self.table_values.tolist()], strict=False):
            if unknown.of_mode:
                engine.model.mode_params[unknown.of_mode] = value  # the kernel reads this same array
            else:
                named[unknown.param] = value
        failure = FilterRun(-math.inf, np.full(len(rows), r.INVALID), np.zeros(len(rows)), 0)
        try:
            if self._is_beyond_precision(engine.model, usual := _prior(engine, named)):
                return failure
            for line, (params, initial) in zip(lines.values(), self._fleet.starts, strict=True):
                prior = engine.prior(named | (params or {}), initial) if params or initial else usual
                engine.reset(line, _widened(prior, widening))
        except ModelError:
            return failure
        is_linear = self.model.equations.is_linear(self.model.equations.dynamics)
        out = Results(4096 if is_linear else _ROWS_AT_ONCE, engine.states)
        words, start, outcomes, nis = engine.as_words(rows), 0, [], []
        while start < len(words):
            out.clear()
            start = engine.run(words, out, lines.__getitem__, start)
            outcomes.append(out.metadata[: out.count, r.OUTCOME].copy())
            nis.append(out.nis[: out.count].copy())
            # A filter that has blown up predicts over an ever longer gap, which would take minutes.
            if (
                not is_linear
                and (outcomes[-1][-_INVALID_TO_GIVE_UP:] == r.INVALID).sum() == _INVALID_TO_GIVE_UP
            ):
                return failure
        each, surprises = np.concatenate(outcomes), np.concatenate(nis)
        applied = (each == r.UPDATED) & (surprises > 0)
        total = sum(engine.newest(line).log_likelihood for line in lines.values())
        channels = int(np.count_nonzero(np.isfinite(rows["z"]) & applied[:, None]))
        done = FilterRun(
            total if total < math.inf else -math.inf, each, np.where(applied, surprises, 0), channels
        )
        self._on_pass(
            done.log_likelihood if len(rows) == len(self.rows) and not done.count(r.INVALID) else -math.inf
        )
        return done
