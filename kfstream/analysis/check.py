"""Checks of a model without data: what is observable, how precisely, and whether the gain falls to zero."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from kfstream.analysis.conditions import (
    Conditions,
    bookkeeping_states,
    conditions_of,
    estimated_states,
    in_any_mode,
    is_switched_off,
    most_revealing,
    typical_start,
    with_usable_inputs,
)
from kfstream.estimators.linear_system import Floats, operating_point
from kfstream.estimators.riccati import gains_and_rest, steady_covariance
from kfstream.estimators.structure import MOST_GROWTH, modes_where
from kfstream.model.compiled import CompiledModel, Prior

_USUAL_STEP = 0.1
# A filter that needs both this many readings and this long to follow a change is as good as blind to it.
_BLIND_AFTER_READINGS, _BLIND_AFTER_SECONDS = 10_000, 60
_CURE_FOR_BLINDNESS = (
    "That is right only for a true constant. Otherwise raise Q, or learn it with `kfstream fit`."
)


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "nothing"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _decay(change: complex) -> float:
    """The logarithmic decay per step of a mode that is multiplied by 1 + change."""
    return -math.log1p(max(2 * change.real + abs(change) ** 2, 1e-15 - 1)) / 2


def _names_of_errors(model: CompiledModel) -> list[str]:
    """For the estimated states that are the model's own."""
    names = list(model.spec.states)
    for rotation, own in model.spec.rotations.items():
        start = model.spec.states.index(own[0])
        names[start + 1 : start + 4] = [f"{rotation} about {axis}" for axis in "xyz"]
    return [names[index] for index in estimated_states(model) if index < len(names)]


class Check:
    def __init__(self, model: CompiledModel, step: float | None, mode: Prior | None = None) -> None:
        """Of one mode by itself, if that is given."""
        spec, prior = model.spec, typical_start(model, mode or model.default_prior)
        self._priors, self._states = prior.modes or (prior,), _names_of_errors(model)
        self._assumed = not (spec.dynamics.period or step or spec.steady.step)
        self._step = spec.dynamics.period or step or spec.steady.step or _USUAL_STEP
        self._model = with_usable_inputs(model, prior, self._step)
        self._has_other_inputs = self._model is not model
        self._all = in_any_mode([conditions_of(self._model, each, self._step) for each in self._priors])
        self._names = list(model.channels)
        self._on = [
            index
            for index in range(len(self._names))
            if not all(is_switched_off(model, index, each.params) for each in self._priors)
        ]
        self._conditions = [each.with_only(self._on) for each in self._all]
        self._start, self._best = self._conditions[0], most_revealing(self._conditions)
        self._system, self._structure = self._start.systems[0], self._best.structure

    def sections(self) -> dict[str, list[str]]:
        sections = {"Model": list(self._summary())}
        modes = dict(zip(self._model.spec.modes, self._model.default_prior.modes, strict=True))
        # Modes that interact make up for each other's faults. Hypotheses each stand alone.
        if not modes or self._model.spec.switching:
            sections |= self._findings()
        for name, prior in modes.items():
            alone = Check(self._model, self._step, prior)
            if not self._model.spec.switching:
                sections |= {f"Mode {name}: {title}": lines for title, lines in alone._findings().items()}
            elif (P := alone._steady()) is not None and not len(alone._structure.undetectable):
                sections[f"Mode {name}, if it lasted"] = list(alone._covariance(P))
        return sections

    def _steady(self) -> Floats | None:
        is_constant = self._best is self._start and len(self._priors) == 1
        return steady_covariance(self._system, self._structure) if is_constant else None

    def _findings(self) -> dict[str, list[str]]:
        P = self._steady()
        return {
            "What the sensors reveal": list(self._observability()),
            "Steady covariance": list(self._covariance(P)),
            "Will it keep listening?": list(self._blindness(P)),
        }

    def _named(self, chosen: Iterable[bool]) -> list[str]:
        return [state for state, is_chosen in zip(self._states, chosen, strict=False) if is_chosen]

    def _states_in(self, subspace: Floats) -> list[str]:
        return self._named(self._structure.states_in(subspace))

    def _summary(self) -> Iterator[str]:
        model, nonlinear = self._model, self._start.place is not None
        form = "continuous" if model.spec.dynamics.continuous else "discrete"
        yield f"{model.spec.name} is a {'non' * nonlinear}linear, {form} model, filtered by {model.kind}."
        if model.is_uncertain:
            yield "A scaling is feasible for its uncertainty. The figures below are for the nominal model."
        if nonlinear:
            yield f"What follows holds at {self._start.place}; elsewhere it may differ."
        if self._has_other_inputs:
            yield "It has no finite slope at the inputs' starting values, so others are taken."
        elif self._best is self._start and self._start.held:
            yield f"The figures are for {listed(self._start.held)} as the model gives them."
        hint = " (an assumption: give yours with --step)" * self._assumed
        yield f"It takes every sensor to report every {self._step:g} s{hint}."
        sensors = model.spec.sensors
        if off := [name for index, name in enumerate(sensors) if index not in self._on]:
            yield f"With these parameters the `when` of {listed(off)} never holds, so that is left out."
        if paced := [
            name for name in sensors if name not in off and sensors[name].every not in (None, self._step)
        ]:
            yield f"The readings of {listed(paced)} keep their own pace, but are spread evenly over the steps."
        if lossy := [name for name, sensor in model.spec.sensors.items() if sensor.loss]:
            yield f"The figures are for readings of {listed(lossy)} at full weight. A loss makes them larger."
        if model.spec.rotations:
            yield "A rotation's error is three angles about the world's axes, in radians."
        if others := [model.spec.states[index] for index in bookkeeping_states(model)]:
            yield f"Worked out with no variance, and so left out: {listed(others)}."

    def _missed_by(self, sensors: Sequence[int]) -> tuple[list[str], Conditions]:
        best = most_revealing(each.with_only(sensors) for each in self._all)
        return self._named(best.structure.hidden_states()), best

    @cached_property
    def _unused(self) -> list[str]:
        """States that only a sensor which is switched off would reveal. They are no fault of the model."""
        if not 0 < len(self._on) < len(self._names):
            return []
        missed = self._missed_by(range(len(self._names)))[0]
        return [state for state in self._named(self._structure.hidden_states()) if state not in missed]

    def _proviso(self, conditions: Conditions) -> str:
        varying, parts = conditions.varying, []
        if varying:
            parts.append(f"{listed(varying)} {'vary' if varying[1:] else 'varies'} between measurements")
        if conditions.place != self._start.place:
            parts.append("the state moves")
        return " and ".join(parts)

    def _observability(self) -> Iterator[str]:
        names, structure = [self._names[index] for index in self._on], self._structure
        hidden = self._named(structure.hidden_states())
        at_first = [s for s in self._named(self._start.structure.hidden_states()) if s not in hidden]
        if self._unused:
            yield f"With that sensor left out, nothing reveals {listed(self._unused)}."
        if not (hidden := [state for state in hidden if state not in self._unused]):
            proviso = f", if {self._proviso(self._best)}" * bool(at_first)
            yield f"Every {'other ' * bool(self._unused)}state can be observed{proviso}."
        else:
            yield f"WARNING: {listed(hidden)} cannot be observed from {listed(names)}."
            if mixed := [state for state in self._states_in(structure.seen) if state in hidden]:
                yield f"The readings give only a mixture of {listed(mixed)}, and cannot tell them apart."
            yield "Add a sensor that depends on them, or take them out of the model."
        if at_first and self._best.varying:
            yield f"While nothing varies, the readings do not reveal {listed(at_first)}."
        elif at_first:
            yield f"At {self._start.place} the readings miss {listed(at_first)}. That is special to this state."
        sensors = self._model.spec.sensors
        if conditional := [name for name in names if sensors[name].when]:
            always = [index for index in self._on if self._names[index] not in conditional]
            lost = [state for state in self._missed_by(always)[0] if state not in hidden + self._unused]
            yield f"That is while the `when` of {listed(conditional)} holds. " + (
                f"At other times the readings miss {listed(lost)}."
                if lost
                else "The same is true at other times."
            )
        for index, name in zip(self._on, names, strict=True) if len(names) > 1 else ():
            missed, alone = self._missed_by([index])
            verdict = f"cannot observe {listed(missed)}" if missed else "observes every state"
            proviso = "" if missed else self._proviso(alone)
            yield f"{name} alone {verdict}{f', if {proviso}' * bool(proviso)}."

    def _covariance(self, P: Floats | None) -> Iterator[str]:
        structure = self._structure
        growing, unsettled = self._states_in(structure.unbounded), self._states_in(structure.undetectable)
        if growing := [state for state in growing if state not in self._unused]:
            yield f"WARNING: there is none. The uncertainty in {listed(growing)} does not settle."
        if kept := [state for state in unsettled if state not in growing + self._unused]:
            yield f"WARNING: the uncertainty in {listed(kept)} depends on initial.P for ever."
        if not (states := [state for state in self._states if state not in unsettled]):
            return
        if self._best is not self._start:
            yield f"It depends on how {self._proviso(self._best)}. `kfstream replay --plot` shows it for a log."
        elif len(self._priors) > 1:
            yield "It depends on the mode. `kfstream replay --plot` shows it for a log."
        elif P is not None:
            yield from self._figures(P, states)
        elif (growth := structure.growth(structure.settling)) > MOST_GROWTH:
            yield (
                f"WARNING: an error grows about 1e{growth / math.log(10):.0f} times between readings, "
                "so the covariance is lost to rounding. Read the sensors more often."
            )
        else:
            yield (
                "WARNING: the covariance settles in theory, but at this step it is lost to rounding. "
                "Try another step, or states that the sensors read more directly."
            )

    def _figures(self, P: Floats, states: list[str]) -> Iterator[str]:
        index = [self._states.index(state) for state in states]
        rest = gains_and_rest(P, self._system)[1]
        before, after = P[np.ix_(index, index)], rest[np.ix_(index, index)]
        deviations = np.sqrt(np.maximum([np.diag(before), np.diag(after)], 0)).T
        before[np.abs(before) < 1e-13 * np.outer(deviations[:, 0], deviations[:, 0])] = 0  # rounding error
        rows = [
            [s, f"{a:.4g}", f"{b:.4g}", self._model.spec.units.get(s, "")]
            for s, (a, b) in zip(states, deviations, strict=True)
        ]
        rows += self._outputs(index, P, rest)
        yield from _table([["standard deviation", "before a reading", "after it", ""], *rows])
        if len(states) <= 8:
            yield "P before a reading:"
            yield from (
                f"  {line}" for line in _table([[f"{entry: .8g}" for entry in row] for row in before])
            )
        for when, matrix in (("before", before), ("after", after)):
            eigenvalues = np.maximum(np.linalg.eigvalsh(matrix)[::-1], 0)
            yield f"Eigenvalues {when} a reading: {', '.join(f'{value:.6g}' for value in eigenvalues)}"

    def _outputs(self, settled: list[int], *covariances: Floats) -> Iterator[list[str]]:
        """The deviations of each that depends only on states which settle."""
        model, prior = self._model, self._priors[0]
        slopes = model.code.evaluate(
            model.outputs_index, operating_point(model, prior), model.inputs, prior.params
        )
        for name, slope in zip(model.spec.outputs, slopes[1][:, estimated_states(model)], strict=True):
            if np.isfinite(slope).all() and slope.any() and not np.delete(slope, settled).any():
                deviations = (math.sqrt(max(slope @ P @ slope, 0)) for P in covariances)
                yield [name, *(f"{each:.4g}" for each in deviations), model.spec.units.get(name, "")]

    def _blindness(self, P: Floats | None) -> Iterator[str]:
        structure = self._structure
        constant = listed(self._states_in(structure.constant))
        if not len(structure.seen):
            yield "WARNING: the readings do not depend on the state, so the filter is blind from the start."
        elif len(structure.constant) and self._best.varying:  # a regression, whose weights should be constant
            yield f"No noise drives {constant}, so each reading counts for less than the one before."
            yield _CURE_FOR_BLINDNESS
        elif len(structure.constant):
            yield f"WARNING: the filter will go blind to {constant}: with no noise there, its gain falls to zero."
            yield _CURE_FOR_BLINDNESS
        elif P is None:
            yield "Its gain does not fall to zero, but how fast an error fades cannot be said."
        else:
            yield from self._memory(P)

    def _memory(self, P: Floats) -> Iterator[str]:
        seen = self._structure.seen
        into, back = self._structure.coordinates(seen)
        part, taken = self._system.part(into, back), np.zeros((len(seen), len(seen)))
        for K, H in zip(gains_and_rest(into @ P @ into.T, part)[0], part.H, strict=True):
            taken += K @ (H - H @ taken)
        change = part.change - part.F @ taken
        readings = 1 / max(min(map(_decay, np.linalg.eigvals(change))), 1e-300)
        limit = max(_BLIND_AFTER_READINGS, _BLIND_AFTER_SECONDS / self._step)
        if readings <= limit:
            readings = math.ceil(readings)
            yield f"Yes. An error fades within about {readings} reading(s), or {readings * self._step:g} s."
            return
        # The diagonal of the projector onto the slow modes is each state's share in them, in any units.
        right, left = (
            modes_where(each, lambda pole: _decay(pole) * limit < 1) for each in (change, change.T)
        )
        shares = np.abs(np.diag(seen.T @ right.T @ np.linalg.pinv(left @ right.T) @ left @ seen))
        shares = shares[: len(self._states)]
        yield (
            f"WARNING: the filter will go blind to {listed(self._named(shares >= 0.03 * shares.max()))}: "
            f"Q is so small beside R that it needs {readings:.2g} readings to follow a change."
        )
        yield _CURE_FOR_BLINDNESS
