"""A model as plain matrices at one point, for designing and analysing a filter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kfstream.errors import ModelError
from kfstream.estimators.discretise import Transition, set_dynamics, span_seconds
from kfstream.model.compiled import CompiledModel, Prior
from kfstream.native.jit import entry
from kfstream.native.structs import Matrix

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class LinearSystem:
    """One step, and a reading by each sensor. The states of delays follow the model's own."""

    F: Floats
    Q: Floats
    H: list[Floats]
    R: list[Floats]


@entry
def _discretise(transition: Transition, A: Matrix, W: Matrix, seconds: float) -> None:
    set_dynamics(transition, A, W)
    span_seconds(transition, seconds)


def operating_point(model: CompiledModel, prior: Prior) -> Floats:
    return model.extend(prior)[0] if model.centre is None else model.centre


def linear_system(model: CompiledModel, prior: Prior, step: float, at: Floats | None = None) -> LinearSystem:
    """Linearised `at` a state, by default the operating point. A model with a period ignores `step`."""
    x = operating_point(model, prior) if at is None else at
    step = model.spec.dynamics.period or step
    parts = [
        model.code.evaluate(i, x, model.inputs, prior.params, step)[1:]
        for i in range(1 + len(model.channels))
    ]
    for key, matrices in zip(
        ["dynamics", *(f"sensors.{name}" for name in model.channels)], parts, strict=True
    ):
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise ModelError(f"{key}: has no finite slope or noise at the state that it is linearised about")
    (F, Q), *sensors = parts
    if model.spec.dynamics.continuous:
        transition = Transition(model.size, continuous=True, driven=False)
        _discretise.load()(transition.address, F, Q, step)
        F, Q = transition.F, transition.Q
    return LinearSystem(F, Q, [H for H, _ in sensors], [R for _, R in sensors])
