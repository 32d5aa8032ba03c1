"""Which angle of a model needs an `angle_search`, and whether a length goes with it.

A heading and a speed give the same motion as the opposite heading and the negative speed. Readings of
position cannot tell the two apart, so the filter takes the positive length until a sensor that can is heard.
"""

import math
from dataclasses import dataclass
from itertools import chain

import numpy as np

from kfstream.model.compiled import CompiledModel

HYPOTHESES = 8
_TRIALS = 3


@dataclass(frozen=True)
class Search:
    angle: int = -1
    period: float = 0.0
    hypotheses: int = 0
    length: int = -1
    tell_sign: tuple[int, ...] = ()  # the sensors that can


def find_search(model: CompiledModel) -> Search:
    """For the first angle that starts unknown and that the model is not linear in."""
    equations, periods = model.equations, model.space.periods
    functions = [equations.dynamics, *equations.sensors]
    curved = equations.graph.states_in(chain(*(row for each in functions for row in each.jacobian)))
    angles = [state for state in equations.unknown if periods[state] and state in curved]
    turns = [state for state in equations.unknown for start in model.space.rotations if 0 < state - start < 4]
    if model.spec.modes or model.centre is not None or not angles + turns:
        return Search()
    if turns:
        return Search(turns[0], math.tau, HYPOTHESES)
    angle = angles[0]
    if model.kind not in ("ekf", "ukf") and (model.kind != "robust" or model.is_uncertain):
        return Search(
            angle, periods[angle]
        )  # with no likelihood to choose by, it only gets a finite variance
    unbounded = np.isinf(model.space.lower) & np.isinf(model.space.upper)
    for length in sorted(state for state in curved if unbounded[state] and not periods[state]):
        if _is_symmetric(model, 0, angle, length):
            sensors = range(len(equations.sensors))
            tell_sign = tuple(each for each in sensors if not _is_symmetric(model, 1 + each, angle, length))
            return Search(angle, periods[angle], HYPOTHESES, length, tell_sign)
    return Search(angle, periods[angle], HYPOTHESES)


def _is_symmetric(model: CompiledModel, function: int, angle: int, length: int) -> bool:
    """Tried at a few points that are no special cases. Function 0 is the dynamics, and the sensors follow."""
    random, n = np.random.default_rng(0), model.size
    signs, half_turn = np.where(np.arange(n) == length, -1, 1), np.eye(n)[angle] * model.space.periods / 2
    for _ in range(_TRIALS):
        x = model.space.nearest(random.uniform(0.5, 1.5, n))
        u, params = (
            values + random.uniform(0.01, 0.1, len(values)) * (np.abs(values) + (values == 0))
            for values in (model.inputs, model.default_prior.params)
        )
        value, _, noise = model.code.evaluate(function, x, u, params, 1.0)
        mirrored, _, mirrored_noise = model.code.evaluate(function, signs * x + half_turn, u, params, 1.0)
        if function == 0:
            value = signs * value + half_turn * (not model.spec.dynamics.continuous)
            noise = np.outer(signs, signs) * noise
        if not (np.allclose(mirrored, value, 1e-9, 0) and np.allclose(mirrored_noise, noise, 1e-9, 0)):
            return False
    return True
