"""A bank of filters: a Gaussian sum (Alspach and Sorenson, "Nonlinear Bayesian estimation using Gaussian sum
approximations", IEEE Transactions on Automatic Control 17, 1972).

Each member is filtered by itself, and a reading multiplies its weight by the reading's likelihood under it.
The members are a model's `modes`, and the estimate is their mixture. Or they come from an `angle_search`, and the
estimate is the mean of the likeliest, with the covariance about it: the mean of all headings is no heading.
"""

import math

from kfstream.estimators.angle_search import AngleSearch, tidy
from kfstream.estimators.gaussian import Gaussian, assign, gaussian_at
from kfstream.estimators.mixture import Mixture, drop, member, mix, normalise_weights
from kfstream.estimators.modes import Modes, interact, set_params
from kfstream.estimators.sensor import Sensor
from kfstream.estimators.single import Method, predict_one, update_one
from kfstream.estimators.state_space import StateSpace
from kfstream.estimators.symmetry import Search
from kfstream.model.compiled import CompiledModel
from kfstream.native.arrays import copy
from kfstream.native.jit import noinline
from kfstream.native.structs import Matrix, Struct, Vector

_DROPPED_BELOW = math.log(1e-8)
_NEW_LEADER = 1e-6  # in log weight, so that rounding does not choose among equals


class Bank(Struct):
    mixture: Mixture
    search: AngleSearch
    modes: Modes

    def __init__(self, model: CompiledModel, search: Search) -> None:
        super().__init__()
        self.mixture = Mixture(len(model.spec.modes) or search.hypotheses, model.size)
        self.search, self.modes = AngleSearch(search), Modes(model)


@noinline
def summarise(bank: Bank, space: StateSpace, g: Gaussian) -> None:
    for index in range(bank.mixture.count):
        bank.mixture.weights[index] = math.exp(member(bank.mixture, index).log_weight)
    mix(bank.mixture, space, 0, len(bank.modes.params) > 0, g)


@noinline
def give_to_all_modes(bank: Bank, g: Gaussian) -> None:
    """As equally likely."""
    mixture = bank.mixture
    mixture.count = len(bank.modes.params)
    for mode in range(mixture.count):
        assign(g, member(mixture, mode))
        member(mixture, mode).mode, member(mixture, mode).log_weight = mode, -math.log(mixture.count)


@noinline
def predict_all(bank: Bank, method: Method, g: Gaussian, dt: float, periods: int, max_steps: int) -> int:
    """As `predict_one`. The members share the steps, and only the first one's transition is tracked."""
    mixture, modes, dynamics, tracking = bank.mixture, bank.modes, method.dynamics, method.tracking
    share, most = max_steps // mixture.count, 0
    rounds = periods if modes.switches and periods <= share else 1
    copy(dynamics.params, modes.usual_params)
    start = dynamics.step_start
    for round in range(rounds):
        dynamics.step_start = start + round * dt
        if modes.switches:
            interact(modes, mixture, dynamics.space, dt, periods // rounds)
        steps = 0
        for index in range(mixture.count):
            method.tracking = tracking if index == 0 else 0
            set_params(modes, member(mixture, index).mode, dynamics.params)
            steps = max(steps, predict_one(method, member(mixture, index), dt, periods // rounds, share))
        most += steps
    method.tracking = tracking
    set_params(modes, -1, dynamics.params)
    summarise(bank, dynamics.space, g)
    return max_steps + 1 if most > share else most * mixture.count


@noinline
def update_all(
    bank: Bank, method: Method, sensor: Sensor, z: Vector, given_R: Matrix, steady_gains: Matrix
) -> None:
    """As `update_one`, with the NIS of the member that is then the likeliest. `settle` or `undo_all` must follow."""
    mixture, correction, params, best = bank.mixture, method.correction, method.dynamics.params, 0
    copy(params, bank.modes.usual_params)
    for index in range(mixture.count - 1, -1, -1):  # the sensor is left with the first one's innovation
        each = member(mixture, index)
        assign(each, gaussian_at(mixture.kept[index]))
        set_params(bank.modes, each.mode, params)
        update_one(method, each, sensor, z, given_R, steady_gains)
        mixture.nis[index] = correction.nis
        if correction.nis < math.inf:
            each.log_weight += correction.log_likelihood
        else:
            assign(gaussian_at(mixture.kept[index]), each)
            each.log_weight = -math.inf
    set_params(bank.modes, -1, params)
    for index in range(mixture.count):
        if member(mixture, index).log_weight > member(mixture, best).log_weight:
            best = index
    correction.nis, correction.log_likelihood = mixture.nis[best], normalise_weights(mixture)


@noinline
def undo_all(bank: Bank) -> None:
    for index in range(bank.mixture.count):
        assign(gaussian_at(bank.mixture.kept[index]), member(bank.mixture, index))


@noinline
def settle(bank: Bank, space: StateSpace, g: Gaussian, sign_is_known: bool) -> None:
    """After an update: drop, merge and sort the members, and set the estimate."""
    mixture = bank.mixture
    for index in range(-1 if bank.modes.switches else mixture.count - 1, -1, -1):
        if not member(mixture, index).log_weight > _DROPPED_BELOW:
            drop(mixture, index)
    if bank.search.angle >= 0:
        tidy(bank.search, mixture, space, g, sign_is_known)
    if not mixture.count:
        return
    for index in range(1, mixture.count):
        if member(mixture, index).log_weight > member(mixture, 0).log_weight + _NEW_LEADER:
            assign(member(mixture, 0), g)
            assign(member(mixture, index), member(mixture, 0))
            assign(g, member(mixture, index))
    normalise_weights(mixture)
    summarise(bank, space, g)
    if mixture.count == 1 and bank.search.angle >= 0:
        mixture.count = 0
