"""The way into the compiled timeline. `Filter`, replay and the service all come through here."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from kfstream.checking import Finite, first_problem, read_covariance
from kfstream.errors import MeasurementError, ModelError
from kfstream.estimators.design import steady_gains
from kfstream.model.compiled import CompiledModel, Prior
from kfstream.model.equations import blame
from kfstream.model.spec import Table
from kfstream.native.structs import IntMatrix, Matrix, Vector
from kfstream.protocol.measurements import Covariance, Seconds
from kfstream.protocol.outcomes import OUTCOMES
from kfstream.stamps import to_ns
from kfstream.timeline.arrival import ROOM, ROW_TIMELINE, feed
from kfstream.timeline.health import OK
from kfstream.timeline.records import (
    HELD,
    INVALID,
    NO_SENSOR,
    NOTHING,
    PREDICTED,
    Belief,
    Results,
    Rules,
    Timeline,
)
from kfstream.timeline.ring import ROW_SENSOR, ROW_STAMP, ROW_T
from kfstream.timeline.rows import RowWriter, by_name

_FIRST_CAPACITY = 8


class _Initial(Table):
    x: list[Finite] | None = None
    P: Covariance | None = None
    t: Seconds | None = None


class _Overrides(BaseModel):
    model_config = ConfigDict(strict=True)

    params: dict[str, Finite] | None = None
    initial: _Initial | None = None


class Engine:
    """Runs any number of timelines of one model."""

    def __init__(self, model: CompiledModel, live: bool = True, keep_all: bool = False) -> None:
        self.model = model
        self.rules = Rules(model, live, keep_all)
        self.writer = RowWriter(model, self.rules)
        self.states = len(model.spec.states)
        self._row_words = len(self.rules.reading.image)
        self._row_of_words = np.dtype((np.int64, (self._row_words,)))
        self.feed = feed.load()
        self._timeline_shapes = {
            "outcomes": (len(OUTCOMES),),
            "params": self.rules.estimator.params.shape,
            "prior_x": (model.size,),
            "prior_P": (model.size, model.size),
            "held": (self._row_words,),
            "coast": self.rules.belief.image.shape if model.spec.stream.timeout else (0,),
        }
        self.timeline_dtype = Timeline(**self._timeline_shapes).dtype

    def prior(
        self, params: Mapping[str, float] | None = None, initial: Mapping[str, Any] | None = None
    ) -> Prior:
        """The model's start with an instance's own parameters and initial values. Raises ModelError."""
        try:
            given = _Overrides.model_validate({"params": params, "initial": initial})
        except ValidationError as error:
            raise ModelError(first_problem(error)) from None
        prior = self.model.default_prior
        if given.params:
            try:
                values = np.array(by_name("params", given.params, list(self.model.spec.params)))
            except MeasurementError as error:
                raise ModelError(str(error)) from None
            prior = self.model.prior(np.where(np.isnan(values), prior.params, values))
        start = given.initial or _Initial()
        if start.x is not None:
            if len(start.x) != self.states:
                raise ModelError(f"initial.x: has {len(start.x)} entries, but there are {self.states} states")
            prior = replace(prior, x=np.array(start.x))
        if start.P is not None:
            with blame("initial.P"):
                prior = replace(prior, P=read_covariance(start.P, self.states))
        return prior if start.t is None else replace(prior, t=start.t)

    def new_timeline(self, prior: Prior | None = None) -> Timeline:
        self.reset(line := self.blank_timeline(), prior or self.model.default_prior)
        return line

    def blank_timeline(self) -> Timeline:
        """It cannot run until it is reset or restored."""
        return Timeline(**self._timeline_shapes)

    def reset(self, line: Timeline, prior: Prior) -> None:
        """Start again from a prior. The counts and the sequence number carry on."""
        line.steady_gains = steady_gains(self.model, prior)
        if line.count:
            self.discard(line)
        line.health = OK
        self.rules.health_counts[OK] += 1
        line.head, line.count, line.coasting, line.too_old_run = 0, 1, 0, 0
        line.last_outcome, line.last_sensor, line.last_nis = PREDICTED, NO_SENSOR, np.nan
        line.params[:], (line.prior_x[:], line.prior_P[:]) = prior.params, self.model.extend(prior)[:2]
        belief = self.rules.belief
        belief.image[:] = 0
        belief.u[:], belief.noise_scales[:] = self.model.inputs, 1
        _set_moments(belief, line.prior_x, line.prior_P)
        belief.t = NOTHING if prior.t is None else to_ns(prior.t)
        line.origin = 0 if prior.t is None else belief.t
        line.history = np.zeros((_FIRST_CAPACITY, self._row_words + len(belief.image)), np.int64)
        line.history[0, ROW_T], line.history[0, ROW_SENSOR] = belief.t, NO_SENSOR - 1
        line.history[0, self._row_words :] = belief.image

    def discard(self, line: Timeline) -> None:
        """Take a timeline out of the counts by health, and refuse its held reading."""
        self.rules.health_counts[line.health] -= 1
        if line.outcomes[HELD]:
            for outcomes in (line.outcomes, self.rules.outcomes):
                outcomes[HELD] -= 1
                outcomes[INVALID] += 1

    def adopt(self, other: "Engine", old: Timeline, prior: Prior) -> Timeline:
        """A timeline that goes on from the newest belief of another model's, which has the same states."""
        other.discard(old)
        line = self.new_timeline(prior)
        line.seq, line.outcomes[:] = old.seq, old.outcomes
        was = other.newest(old)
        if was.t == NOTHING or old.seq == 0:
            return line
        belief = self.newest(line)
        held_inputs = dict(zip(other.model.spec.inputs, was.u, strict=False))
        inputs = [held_inputs.get(name, each.start) for name, each in self.model.spec.inputs.items()]
        belief.t, belief.u[: len(inputs)], n = was.t, inputs, self.states
        _set_moments(belief, *self.model.extend(replace(prior, x=was.x[:n], P=was.P[:n, :n]))[:2])
        line.origin, line.last_outcome = was.t, old.last_outcome
        line.history[0, ROW_T], line.history[0, ROW_SENSOR], line.history[0, ROW_STAMP] = (
            was.t,
            NO_SENSOR,
            NOTHING,
        )
        line.history[0, self._row_words :] = belief.image
        return line

    def newest(self, line: Timeline) -> Belief:
        """The timeline's newest belief, valid until the next call to this engine."""
        last = (line.head + line.count - 1) % len(line.history)
        self.rules.belief.image[:] = line.history[last, self._row_words :]
        return self.rules.belief

    def as_words(self, rows: Any) -> IntMatrix:
        """Rows, as bytes or as a record array, in the form that `run` takes."""
        return np.frombuffer(rows, self._row_of_words)

    def run(
        self, rows: IntMatrix, out: Results, timeline_at: Callable[[int], Timeline], start: int = 0
    ) -> int:
        """Append the rows' results to `out`. Returns how far it got: short of the end if `out` is full
        or the rules' allowance is spent.
        """
        while (start := self.feed(self.rules.address, rows, start, out.address)) < len(rows):
            line = timeline_at(rows.item(start, ROW_TIMELINE))
            if line.count + ROOM <= len(line.history):
                break
            # Each row keeps its place counted from the head, wherever that now wraps.
            line.history = np.concatenate([line.history, line.history])
        return start


def count_outcomes(line: Timeline) -> dict[str, int]:
    return dict(zip(OUTCOMES, line.outcomes.tolist(), strict=True))


def _set_moments(belief: Belief, x: Vector, P: Matrix) -> None:
    belief.x[:], belief.P[:] = x, P
    if len(belief.nominal_x):
        belief.nominal_x[:], belief.nominal_P[:] = x, P
