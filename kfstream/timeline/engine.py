"""The way into the compiled timeline. `Filter`, replay and the service all come through here."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from kfstream.checking import Finite, first_problem, read_covariance, without_unknown
from kfstream.errors import MeasurementError, ModelError
from kfstream.estimators.design import steady_gains
from kfstream.estimators.estimator import packed_wide, wide_of_packed
from kfstream.estimators.gaussian import UNKNOWN_DEVIATION
from kfstream.model.compiled import CompiledModel, Prior
from kfstream.model.equations import blame
from kfstream.model.positions import Position, Positions, named_positions, position_fields
from kfstream.model.spec import ModelSpec, Section
from kfstream.native.structs import IntMatrix, Matrix, Vector
from kfstream.protocol.measurements import PriorCovariance, Seconds
from kfstream.protocol.outcomes import OUTCOMES
from kfstream.stamps import to_ns
from kfstream.timeline.arrival import ROOM, ROW_TIMELINE, feed
from kfstream.timeline.health import OK, STARTING
from kfstream.timeline.records import (
    BEGIN,
    FOREVER,
    HELD,
    INVALID,
    NO_SENSOR,
    NOTHING,
    PREDICTED,
    Belief,
    OptionalFields,
    Results,
    Timeline,
)
from kfstream.timeline.ring import ROW_SENSOR, ROW_STAMP, ROW_T
from kfstream.timeline.rows import RowWriter, by_name
from kfstream.timeline.rules import Rules

_FIRST_CAPACITY = 8
_EXTRA_WORDS = Belief.column("extra_words")


class _Initial(Section):
    x: list[Finite] | None = None
    P: PriorCovariance | None = None
    t: Seconds | None = None


class _Overrides(BaseModel):
    model_config = ConfigDict(strict=True)

    params: dict[str, Finite] | None = None
    initial: _Initial | None = None


class Engine:
    """Runs any number of timelines of one model."""

    def __init__(
        self,
        model: CompiledModel,
        live: bool = True,
        keep_all: bool = False,
        positions: Positions | None = None,
    ) -> None:
        """`positions` are the sensors that take latitude and longitude, if not those that are named for it."""
        self.model = model
        self.rules = Rules(
            model, live, keep_all, named_positions(model.spec) if positions is None else positions
        )
        self.writer = RowWriter(model, self.rules)
        self.states = len(model.spec.states)
        self.optional = optional_fields(model.spec, self.rules.earth.shown)
        self._row_words = len(self.rules.reading.image)
        self._row_of_words = np.dtype((np.int64, (self._row_words,)))
        self.feed = feed.load()
        self._timeline_shapes = {
            "outcomes": (len(OUTCOMES),),
            "params": model.default_prior.params.shape,
            "prior_x": (model.size,),
            "prior_P": (model.size, model.size),
            "prior_W": (self.states, model.size),
            "mode_x": (len(model.spec.modes), model.size),
            "mode_P": (len(model.spec.modes), model.size, model.size),
            "turned_away_by_sensor": self.rules.belief.heard_at.shape,
            "firsts": (len(model.equations.firsts),),
            "first_order": (len(model.equations.firsts), 2),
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
            prior = _changed(prior, x=self.model.space.nearest(np.array(start.x)), waits=False)
        if start.P is not None:
            with blame("initial.P"):
                errors = self.model.equations.error_states
                rows, unknown = without_unknown(start.P, len(errors))
                given_P, P = read_covariance(rows, len(errors)), np.zeros((self.states, self.states))
                given_P[unknown, unknown] = np.inf
                P[np.ix_(errors, errors)] = given_P
                prior = _changed(prior, P=P)
        return prior if start.t is None else replace(prior, t=start.t)

    def new_timeline(self, prior: Prior | None = None) -> Timeline:
        line = self.blank_timeline()
        if prior is not None and prior is not self.model.default_prior:
            self.reset(line, prior)
            return line
        usual = self._usual_timeline  # copying takes a third of the time
        line.image[:], line.steady_gains = usual.image, usual.steady_gains
        self.allocate(line, _FIRST_CAPACITY)
        used = usual.history.item(0, self._row_words + _EXTRA_WORDS)
        line.history[0], line.extras[0, :used] = usual.history[0], usual.extras[0, :used]
        self.rules.health_counts[line.health] += 1
        return line

    @cached_property
    def _usual_timeline(self) -> Timeline:
        self.reset(line := self.blank_timeline(), self.model.default_prior)
        self.discard(line)
        return line

    def blank_timeline(self) -> Timeline:
        """It cannot run until it is reset or restored."""
        return Timeline(**self._timeline_shapes)

    def reset(self, line: Timeline, prior: Prior) -> None:
        """Start again from a prior. The counts and the sequence number carry on."""
        line.steady_gains = steady_gains(self.model, prior)
        if line.count:
            self.discard(line)
        line.health = STARTING if prior.waits else OK
        self.rules.health_counts[line.health] += 1
        line.coasting = line.too_old_run = line.doubted = line.unconfirmed = 0
        line.turned_away = line.turned_away_by_sensor[:] = line.sensors_turned_away = 0
        line.last_outcome, line.last_sensor, line.last_nis = PREDICTED, NO_SENSOR, np.nan
        line.pace = line.last_gap = 0.0
        x, P, unknown = self.model.extend(prior)
        line.params[:], line.prior_x[:], line.prior_P[:] = prior.params, x, P
        line.prior_rank, line.prior_W[: len(unknown)] = len(unknown), UNKNOWN_DEVIATION * unknown
        line.waits, line.started_at, line.firsts[:] = prior.waits, FOREVER if prior.waits else NOTHING, np.nan
        belief = self.rules.belief
        belief.image[:] = 0
        belief.u[:], belief.noise_scales[:], belief.expiries[:] = self.model.inputs, 1, FOREVER
        belief.t, belief.starting = NOTHING if prior.t is None else to_ns(prior.t), prior.waits
        line.origin = belief.began = 0 if prior.t is None else belief.t
        for index, mode in enumerate(prior.modes):
            line.mode_x[index], line.mode_P[index], _ = self.model.extend(mode)
        if prior.waits:
            self._begin_history(line, x, np.diag(np.full(len(P), np.inf)), np.zeros(0), NO_SENSOR - 1)
        else:
            self._begin_history(line, x, P, packed_wide(line.prior_W[: len(unknown)]), NO_SENSOR - 1)
            if prior.modes:  # only the kernel can mix them
                self.ask(line, BEGIN, 0)

    def new_results(self, rows: int) -> Results:
        out = Results(rows, self.states).with_optional(self.optional)
        if self.rules.earth.positions:
            out.metres = np.empty((rows, len(self.rules.reading.z)))
        return out

    def ask(self, line: Timeline, kind: int, t_ns: int, rows: int = 0) -> Results:
        """Run one request that is no measurement."""
        out, allowance = self.new_results(rows + 2), self.rules.allowance
        self.rules.allowance = FOREVER
        self.run(self.as_words(self.writer.request(line.address, 0, kind, t_ns)), out, lambda _: line)
        self.rules.allowance = allowance
        return out

    def _begin_history(self, line: Timeline, x: Vector, P: Matrix, extras: Vector, sensor: int) -> None:
        """Make its only row from these moments and the rest of the loaded belief."""
        belief = self.rules.belief
        belief.x[:], belief.P[:], belief.extra_words = x, P, len(extras)
        if len(belief.nominal_x):
            belief.nominal_x[:], belief.nominal_P[:] = x, P
        line.head, line.count = 0, 1
        self.allocate(line, _FIRST_CAPACITY)
        line.history[0, : self._row_words] = 0
        line.history[0, ROW_T], line.history[0, ROW_SENSOR], line.history[0, ROW_STAMP] = (
            belief.t,
            sensor,
            NOTHING,
        )
        line.history[0, self._row_words :], line.extras[0, : len(extras)] = belief.image, extras

    def allocate(self, line: Timeline, capacity: int) -> None:
        """Room for a history. Memory that the extras never touch costs nothing."""
        line.history = np.empty((capacity, self._row_words + len(self.rules.belief.image)), np.int64)
        line.extras = np.empty((capacity + 1, self.rules.estimator.most_packed))

    def rows_and_extras(self, line: Timeline) -> tuple[IntMatrix, Vector]:
        """A copy of its history from the oldest row, and the extras of those rows one after another."""
        places = np.arange(line.head, line.head + line.count) & (len(line.history) - 1)
        rows = line.history[places]
        sizes = rows[:, self._row_words + _EXTRA_WORDS]
        used = sizes.nonzero()[0]
        return rows, line.extras[places[used]][np.arange(line.extras.shape[1]) < sizes[used, None]]

    def set_history(self, line: Timeline, rows: IntMatrix, extras: Vector) -> None:
        """The reverse of `rows_and_extras`, with room for more."""
        self.allocate(line, max(_FIRST_CAPACITY, 1 << (len(rows) + ROOM - 1).bit_length()))
        line.head, line.count, line.history[: len(rows)] = 0, len(rows), rows
        if len(extras):
            sizes = rows[:, self._row_words + _EXTRA_WORDS]
            line.extras[: len(rows)][np.arange(line.extras.shape[1]) < sizes[:, None]] = extras
        if line.coasting and line.coast[_EXTRA_WORDS]:  # its extras are not kept, so it is worked out again
            line.coasting = 0

    def discard(self, line: Timeline) -> None:
        """Take a timeline out of the counts by health, and refuse its held reading."""
        self.rules.health_counts[line.health] -= 1
        if line.outcomes[HELD]:
            for outcomes in (line.outcomes, self.rules.outcomes):
                outcomes[HELD] -= 1
                outcomes[INVALID] += 1

    def adopt(self, other: "Engine", old: Timeline, prior: Prior) -> Timeline:
        """A timeline that goes on from the newest belief of another model's, which has the same states."""
        line, was = self.new_timeline(prior), other.newest(old)
        keeps_held = old.outcomes[HELD] and self.writer.reads_rows_of(other.writer)
        if keeps_held:
            line.held[:], line.held[ROW_TIMELINE] = old.held, line.address
            self.rules.outcomes[HELD] += 1
            other.rules.outcomes[HELD] -= 1
            old.outcomes[HELD] = 0
        other.discard(old)
        line.seq, line.outcomes[:], line.outcomes[HELD] = old.seq, old.outcomes, keeps_held
        if was.t == NOTHING or old.seq == 0 or was.starting:
            return line
        belief, n = self.newest(line), self.states
        for index, name in enumerate(self.model.spec.inputs):
            if name in other.model.spec.inputs:
                belief.u[index] = was.u[list(other.model.spec.inputs).index(name)]
                if len(self.rules.timeouts) and self.rules.timeouts[index]:
                    belief.expiries[index] = was.t + self.rules.timeouts[index]
        belief.t, belief.began, belief.starting, belief.sign_is_known = was.t, was.t, 0, was.sign_is_known
        if len(belief.tangent) == len(was.tangent):
            belief.tangent[:] = was.tangent
        x, slope = self.model.with_past(self.model.space.nearest(was.x[:n]), prior.params, belief.u)
        P = slope @ was.P[:n, :n] @ slope.T
        extras = old.extras[(old.head + old.count - 1) % len(old.history), : was.extra_words]
        W = wide_of_packed(extras, len(was.P))[:, :n] @ slope.T
        if not self._has_modes_of(other):
            extras = packed_wide(W[np.abs(W).any(axis=1)][: len(x)])
        self._begin_history(line, x, P / 2 + P.T / 2, extras, NO_SENSOR)
        line.origin, line.last_outcome, line.started_at = was.t, old.last_outcome, NOTHING
        line.pace, line.last_gap = old.pace, old.last_gap
        self.rules.health_counts[line.health] -= 1
        self.rules.health_counts[OK] += 1
        line.health = OK
        return line

    def _has_modes_of(self, other: "Engine") -> bool:
        """Whether each mode's own filter and probability can go on. Otherwise all start from the mixture."""
        new, old = (
            (list(spec.modes.items()), spec.switching is None, spec.bounds, spec.state_periods, model.size)
            for model in (self.model, other.model)
            for spec in [model.spec]
        )
        return bool(self.model.spec.modes) and new == old and self.model.size == self.states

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
            self.set_history(line, *self.rows_and_extras(line))
        return start


def optional_fields(spec: ModelSpec, position: Position) -> OptionalFields:
    """The optional fields that this model's estimates have."""
    outputs, modes = list(spec.outputs), list(spec.modes)
    fields = {"outputs": outputs, "outputs_var": outputs, "modes": modes}
    return {name: keys for name, keys in fields.items() if keys} | {
        name: [] for name in position_fields(spec, position)
    }


def _changed(prior: Prior, **changes: Any) -> Prior:
    """In every mode."""
    return replace(prior, modes=tuple(replace(mode, **changes) for mode in prior.modes), **changes)


def count_outcomes(line: Timeline) -> dict[str, int]:
    return dict(zip(OUTCOMES, line.outcomes.tolist(), strict=True))
