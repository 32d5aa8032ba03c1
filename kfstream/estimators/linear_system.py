"""A model as plain matrices at one point, for designing and analysing a filter."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import ModelError
from kfstream.estimators.discretise import Transition, set_dynamics, span_seconds
from kfstream.model.compiled import CompiledModel, Prior
from kfstream.native.jit import entry
from kfstream.native.structs import Matrix

Floats = NDArray[np.float64]
# Nothing should depend on a change of this relative size in a model's numbers.
LAST_DIGITS = 1e-10


@dataclass(frozen=True)
class LinearSystem:
    """One step, and a reading by each sensor. The states of delays follow the model's own."""

    # The slope and the noise as the model gives them: for each second if it is continuous, else for a step.
    A: Floats
    W: Floats
    H: list[Floats]
    R: list[Floats]
    step: float
    continuous: bool

    @property
    def F(self) -> Floats:
        return self._transition.F if self.continuous else self.A

    @property
    def Q(self) -> Floats:
        return self._transition.Q if self.continuous else self.W

    @property
    def change(self) -> Floats:
        """F - I, with all its digits however short the step."""
        change = self.F - np.eye(len(self.A))
        is_short = self.continuous and np.abs(change.diagonal()).max() < 0.01
        return self.A @ self._transition.Gamma if is_short else change

    def part(self, into: Floats, back: Floats) -> "LinearSystem":
        """In the coordinates `into @ x`, which must not depend on the rest."""
        return replace(self, A=into @ self.A @ back, W=into @ self.W @ into.T, H=[H @ back for H in self.H])

    @cached_property
    def _transition(self) -> Transition:
        transition = Transition(len(self.A), continuous=True, driven=True)
        _discretise.load()(transition.address, self.A, self.W, self.step)
        return transition


@entry
def _discretise(transition: Transition, A: Matrix, W: Matrix, seconds: float) -> None:
    set_dynamics(transition, A, W)
    span_seconds(transition, seconds)


def operating_point(model: CompiledModel, prior: Prior) -> Floats:
    return model.extend(prior)[0] if model.centre is None else model.centre


def within_bounds(model: CompiledModel, x: Floats) -> Floats:
    return np.clip(x, model.space.lower, model.space.upper)


def _slopes_and_noises(
    model: CompiledModel, index: int, x: Floats, inputs: Floats, params: Floats, step: float
) -> list[Floats]:
    """Of one function. An entry that is only rounding error, such as cos(pi/2), is made zero."""
    point = np.concatenate([x, inputs, params])
    shift = LAST_DIGITS * point * np.sin(np.arange(1, len(point) + 1))
    here, above, below = (
        model.code.evaluate(index, within_bounds(model, state), u, values, step)[1:]
        for state, u, values in (
            np.split(moved, [len(x), len(x) + len(inputs)]) for moved in (point, point + shift, point - shift)
        )
    )
    with np.errstate(invalid="ignore"):  # both sides must move, since one does at a kink
        return [
            np.where(100 * np.abs(matrix) < np.minimum(np.abs(up - matrix), np.abs(down - matrix)), 0, matrix)
            for matrix, up, down in zip(here, above, below, strict=True)
        ]


def linear_system(
    model: CompiledModel, prior: Prior, step: float, at: Floats | None = None, inputs: Floats | None = None
) -> LinearSystem:
    """Linearised `at` a state, by default the operating point. A model with a period ignores `step`."""
    x = operating_point(model, prior) if at is None else at
    step = model.spec.dynamics.period or step
    parts = [
        _slopes_and_noises(model, i, x, model.inputs if inputs is None else inputs, prior.params, step)
        for i in range(1 + len(model.channels))
    ]
    for key, matrices in zip(
        ["dynamics", *(f"sensors.{name}" for name in model.channels)], parts, strict=True
    ):
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise ModelError(f"{key}: has no finite slope or noise at the state that it is linearised about")
    (A, W), *sensors = parts
    H, R = [H for H, _ in sensors], [R for _, R in sensors]
    return LinearSystem(A, W, H, R, step, model.spec.dynamics.continuous)
