"""A model's modes as the members of a bank: one filter for each, with its own parameters.

Without switching they are hypotheses, and hopeless ones are dropped. With it they interact (Blom and Bar-Shalom,
"The interacting multiple model algorithm for systems with Markovian switching coefficients", IEEE Transactions
on Automatic Control 33, 1988). Before each prediction, with M the chance of going from mode i to mode j:

    w_j <- sum of M_ij w_i, and member j <- the mixture of the members i with weights M_ij w_i / w_j
"""

import math

import numpy as np

from kfstream.estimators.discretise import Transition, set_dynamics, span_periods, span_seconds
from kfstream.estimators.gaussian import assign, gaussian_at
from kfstream.estimators.mixture import Mixture, member, mix
from kfstream.estimators.state_space import StateSpace
from kfstream.model.compiled import CompiledModel
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.structs import Matrix, Struct, Vector


class Modes(Struct):
    params: Matrix  # by mode: NaN where it leaves one alone
    usual_params: Vector  # of the present step
    switches: int
    by_dwell: int
    generator: Matrix  # M for one period, or with `dwell` its rate of change
    no_noise: Matrix
    transition: Transition  # its F is M for a gap

    def __init__(self, model: CompiledModel) -> None:
        super().__init__()
        spec, count = model.spec.switching, len(model.spec.modes)
        self.params, self.usual_params = model.mode_params, np.zeros(len(model.spec.params))
        self.switches, self.by_dwell = spec is not None, bool(spec and spec.dwell)
        self.no_noise = self.generator = np.zeros((count, count))
        if spec and spec.dwell:
            rates = np.array([1 / (spec.dwell.get(name) or spec.dwell[""]) for name in model.spec.modes])
            self.generator = rates[:, None] * (1 - count * np.eye(count)) / (count - 1)
        elif spec and spec.matrix:
            self.generator = np.array(spec.matrix) / np.sum(spec.matrix, axis=1, keepdims=True)
        self.transition = Transition(count, self.by_dwell, driven=False)


@inlined
def set_params(modes: Modes, mode: int, params: Vector) -> None:
    """Those of one mode, or with -1 the usual ones again."""
    if len(modes.params):
        copy(modes.usual_params, params)
        for i in range(len(params) if mode >= 0 else 0):
            if not math.isnan(modes.params[mode, i]):
                params[i] = modes.params[mode, i]


@kernel
def _span(modes: Modes, dt: float, periods: int) -> None:
    transition = modes.transition
    if math.isnan(transition.gap):
        set_dynamics(transition, modes.generator, modes.no_noise)
    if modes.by_dwell and transition.gap != dt * periods:
        span_seconds(transition, dt * periods)
    elif not modes.by_dwell and transition.gap != periods:
        span_periods(transition, periods)


@noinline
def interact(modes: Modes, mixture: Mixture, space: StateSpace, dt: float, periods: int) -> None:
    _span(modes, dt, periods)
    M, weights = modes.transition.F, mixture.weights
    for j in range(mixture.count):
        total, mixed = 0.0, gaussian_at(mixture.kept[j])
        for i in range(mixture.count):
            weights[i] = max(M[member(mixture, i).mode, member(mixture, j).mode], 0.0) * math.exp(
                member(mixture, i).log_weight
            )
            total += weights[i]
        for i in range(mixture.count):
            weights[i] = weights[i] / total if total > 0 else 1.0 * (i == j)
        mix(mixture, space, j, True, mixed)
        mixed.log_weight = math.log(total)
    for j in range(mixture.count):
        assign(gaussian_at(mixture.kept[j]), member(mixture, j))
