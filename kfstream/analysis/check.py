"""What can be said of a model before any data: what it can see, how well, and whether it will keep looking."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kfstream.errors import ModelError
from kfstream.estimators.linear_system import Floats, LinearSystem, linear_system, operating_point
from kfstream.estimators.riccati import gain_and_rest, seen_subspace, steady_covariance
from kfstream.model.compiled import CompiledModel

_USUAL_STEP = 0.1
# A filter that needs this many readings to notice a change is as good as blind to it.
_BLIND_AFTER = 10_000
_SUSPICIOUSLY_SURE = 1e-9  # steady variance, as a share of the prior's


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "nothing"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


class Check:
    def __init__(self, model: CompiledModel, step: float | None) -> None:
        self._model, self._states, spec = model, model.spec.states, model.spec
        self._assumed = not (spec.dynamics.period or step or spec.steady.step)
        self._step = spec.dynamics.period or step or spec.steady.step or _USUAL_STEP
        equations = model.equations
        self._nonlinear = not all(map(equations.is_linear, [equations.dynamics, *equations.sensors]))
        self._where = "linearize_at" if model.centre is not None else "the initial state"
        self._nearby = self._system_nearby() if self._nonlinear and model.centre is None else None
        try:
            self._system = linear_system(model, model.default_prior, self._step)
        except ModelError:
            if self._nearby is None:
                raise
            self._system, self._where = (
                self._nearby,
                "a state near the initial one, which itself has no finite slope",
            )

    def sections(self) -> dict[str, list[str]]:
        seen = seen_subspace(self._system.F, np.vstack(self._system.H))
        # What is seen does not depend on what is not, so it settles, or fails to, by itself.
        part = LinearSystem(
            seen @ self._system.F @ seen.T,
            seen @ self._system.Q @ seen.T,
            [H @ seen.T for H in self._system.H],
            self._system.R,
        )
        whole_P, part_P = steady_covariance(self._system), steady_covariance(part) if len(seen) else None
        return {
            "Model": list(self._summary()),
            "What the sensors reveal": list(self._observability(seen)),
            "Steady covariance": list(self._covariance(whole_P, seen, part_P)),
            "Will it keep listening?": list(self._blindness(part, seen, part_P)),
        }

    def _system_nearby(self) -> LinearSystem | None:
        """At a state that is no special case, as rest or the origin often is."""
        model, prior = self._model, self._model.default_prior
        x = operating_point(model, prior)
        x = x + 0.1 * np.random.default_rng(0).uniform(0.5, 1, len(x)) * np.maximum(np.abs(x), 1)
        try:
            return linear_system(model, prior, self._step, x)
        except ModelError:
            return None

    def _revealed(self, seen: Floats) -> list[str]:
        return [
            state for state, column in zip(self._states, seen.T, strict=False) if column @ column > 1 - 1e-8
        ]

    def _least_prior_variance(self) -> float:
        """Not the largest, which may only say that a position is unknown."""
        variances = self._model.default_prior.P.diagonal()
        return float(min(variances[variances > 0], default=0))

    def _involved(self, directions: Floats) -> list[str]:
        weights = np.abs(directions[: len(self._states)]).max(axis=1)
        return [
            state
            for state, weight in zip(self._states, weights, strict=True)
            if weight > 1e-3 * weights.max()
        ]

    def _summary(self) -> Iterator[str]:
        model, dynamics = self._model, self._model.spec.dynamics
        form = "continuous" if dynamics.continuous else "discrete"
        yield f"{model.spec.name} is a {'non' * self._nonlinear}linear, {form} model, filtered by {model.kind}."
        if model.is_uncertain:
            yield "A scaling is feasible for its uncertainty. The figures below are for the nominal model."
        if self._nonlinear:
            yield f"What follows holds at {self._where}; elsewhere it may differ."
        if any("param" in model.equations.graph.uses(sensor.value) for sensor in model.equations.sensors):
            yield "It is for the default parameters: measurements that bring their own may reveal more."
        hint = " (an assumption: give yours with --step)" * self._assumed
        yield f"It takes every sensor to report every {self._step:g} s{hint}."

    def _observability(self, seen: Floats) -> Iterator[str]:
        system, names = self._system, list(self._model.channels)
        revealed = self._revealed(seen)
        hidden = [state for state in self._states if state not in revealed]
        if not hidden:
            yield "Every state can be observed."
        else:
            yield f"WARNING: {_listed(hidden)} cannot be observed from {_listed(names)}."
            if mixed := [
                state for state in hidden if np.abs(seen[:, self._states.index(state)]).sum() > 1e-6
            ]:
                yield f"The readings give only a mixture of {_listed(mixed)}, and cannot tell them apart."
            if self._nearby and not set(hidden) - set(
                self._revealed(seen_subspace(self._nearby.F, np.vstack(self._nearby.H)))
            ):
                yield "That is special to this state: at one nearby, every state can be observed."
            else:
                yield "Add a sensor that depends on them, or take them out of the model."
        for name, H in zip(names, system.H, strict=True) if len(names) > 1 else ():
            alone = self._revealed(seen_subspace(system.F, H))
            missed = [state for state in self._states if state not in alone]
            yield f"{name} alone " + (
                f"cannot observe {_listed(missed)}." if missed else "observes every state."
            )

    def _covariance(self, whole_P: Floats | None, seen: Floats, part_P: Floats | None) -> Iterator[str]:
        states, P = self._states, whole_P
        if whole_P is None:
            states = self._revealed(seen) if part_P is not None else []
            growing = [state for state in self._states if state not in states]
            yield f"WARNING: there is none. The uncertainty in {_listed(growing)} does not settle."
            P = None if part_P is None else seen.T @ part_P @ seen
        if P is None or not states:
            return
        after = P
        for H, R in zip(self._system.H, self._system.R, strict=True):
            after = gain_and_rest(after, H, R)[1]
        index = [self._states.index(state) for state in states]
        before, after = P[np.ix_(index, index)], after[np.ix_(index, index)]
        deviations = np.sqrt(np.maximum([np.diag(before), np.diag(after)], 0)).T
        rows = [
            [s, f"{a:.4g}", f"{b:.4g}", self._model.spec.units.get(s, "")]
            for s, (a, b) in zip(states, deviations, strict=True)
        ]
        yield from _table([["standard deviation", "before a reading", "after it", ""], *rows])
        if len(states) <= 8:
            yield "P before a reading:"
            yield from (
                f"  {line}" for line in _table([[f"{entry: .8g}" for entry in row] for row in before])
            )
        for when, matrix in (("before", before), ("after", after)):
            eigenvalues = np.maximum(np.linalg.eigvalsh(matrix)[::-1], 0)
            yield f"Eigenvalues {when} a reading: {', '.join(f'{value:.6g}' for value in eigenvalues)}"

    def _blindness(self, part: LinearSystem, seen: Floats, P: Floats | None) -> Iterator[str]:
        if not len(seen):
            yield "WARNING: the readings do not depend on the state, so the filter is blind from the start."
            return
        carried, after = np.eye(len(seen)), P
        for H, R in zip(part.H, part.R, strict=True) if after is not None else ():
            K, after = gain_and_rest(after, H, R)  # type: ignore[arg-type]
            carried -= K @ H @ carried
        poles, modes = np.linalg.eig(part.F @ carried)
        slow = np.abs(poles) > math.exp(-1 / _BLIND_AFTER)
        memory = (
            -1 / math.log(max(np.abs(poles).max(), 1e-300)) if np.abs(poles).max() < 1 - 1e-12 else math.inf
        )
        if slow.any():
            outcome = (
                "its gain falls to zero"
                if math.isinf(memory)
                else f"it needs {memory:.2g} readings to follow a change"
            )
            yield (
                f"WARNING: the filter will go blind to {_listed(self._involved(seen.T @ modes[:, slow]))}: "
                f"Q is so small beside R that {outcome}."
            )
            yield "That is right only for a true constant. Otherwise raise Q, or learn it with `kfstream fit`."
        elif P is not None and np.trace(P) < _SUSPICIOUSLY_SURE * self._least_prior_variance():
            yield "WARNING: Q and R are so small that the covariance falls below a billionth of initial.P."
            yield (
                "If the real noise is larger the filter will be overconfident, and with a gate it will go blind. "
                "Check their units (they are variances), or learn them with `kfstream fit`."
            )
        else:
            readings = math.ceil(memory)
            yield f"Yes. An error fades within about {readings} reading(s), or {readings * self._step:g} s."
