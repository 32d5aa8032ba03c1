"""The estimator as the timeline sees it, whether it is one filter or a bank:

restart        go back to a prior
predict        move the belief over a gap
update         apply a reading and give its NIS; `accept` or `reject` then keeps or undoes it
pack, unpack   the part of the belief that is seldom there, and so is not in `Moments`
"""

import numpy as np

from kfstream.estimators.angle_search import split_if_lost
from kfstream.estimators.bank import (
    Bank,
    give_to_all_modes,
    predict_all,
    settle,
    summarise,
    undo_all,
    update_all,
)
from kfstream.estimators.gaussian import Gaussian, assign
from kfstream.estimators.mixture import member
from kfstream.estimators.sensor import Sensor
from kfstream.estimators.single import Method, Moments, predict_one, update_one
from kfstream.estimators.symmetry import find_search
from kfstream.estimators.variants.adaptive import adapt
from kfstream.model.compiled import CompiledModel
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import fill
from kfstream.native.structs import Ints, Matrices, Matrix, Struct, Vector

# A gap is integrated in at most this many steps at four states, and fewer at more: about 0.3 s of work.
_MOST_STEPS = 400_000


class Estimator(Struct):
    estimate: Gaussian  # on the x and P of one `Moments`
    kept: Gaussian  # the same before an update
    method: Method
    bank: Bank
    sensors: Ints  # addresses
    tell_sign: Ints  # by sensor: see `symmetry`
    max_steps: int
    most_packed: int  # words

    def __init__(self, model: CompiledModel, moments: Moments, robust_scaling: float) -> None:
        super().__init__()
        n, search = model.size, find_search(model)
        self._model = model  # owns the machine code
        self.estimate, self.kept = Gaussian(n, moments.x, moments.P), Gaussian(n)
        self.method, self.bank = Method(model, moments, robust_scaling), Bank(model, search)
        self._sensors = [Sensor(model, index) for index in range(len(model.channels))]
        self.sensors = np.array([sensor.address for sensor in self._sensors])
        self.tell_sign = np.isin(np.arange(len(self._sensors)), search.tell_sign).astype(np.int64)
        cost = max(16, n * n) * (3 if model.is_uncertain or model.kind == "ukf" else 1)
        self.max_steps = max(1000, _MOST_STEPS * 16 // cost)
        self.most_packed = 2 + n * n + len(self.bank.mixture.members) * (3 + n + 2 * n * n)


@kernel
def restart(est: Estimator, x: Vector, P: Matrix, W: Matrix) -> None:
    g, method = est.estimate, est.method
    for each in (g, method.robust.nominal):
        copy(x, each.x)
        copy(P, each.P)
    copy(W, g.W[: len(W)])
    g.rank, est.bank.mixture.count = len(W), 0
    fill(method.adaptive.noise_scales, 1.0)
    fill(method.adaptive.trends, 0.0)


@noinline
def restart_modes(est: Estimator, x: Matrix, P: Matrices) -> None:
    """After `restart`: give each mode its own prior."""
    give_to_all_modes(est.bank, est.estimate)
    for mode in range(len(x)):
        copy(x[mode], member(est.bank.mixture, mode).x)
        copy(P[mode], member(est.bank.mixture, mode).P)
    summarise(est.bank, est.method.dynamics.space, est.estimate)


@noinline
def _fill_bank(est: Estimator, may_split: bool) -> None:
    bank = est.bank
    if len(bank.modes.params) and not bank.mixture.count and not est.method.tracking:
        give_to_all_modes(bank, est.estimate)
    elif bank.search.angle >= 0 and may_split:
        split_if_lost(bank.search, bank.mixture, est.method.dynamics.space, est.estimate)


@inlined
def predict(est: Estimator, dt: float, periods: int) -> int:
    """See `predict_one`."""
    bank, method = est.bank, est.method
    if len(bank.mixture.members) or bank.search.angle >= 0:
        _fill_bank(est, not method.tracking)
    if bank.mixture.count:
        return predict_all(bank, method, est.estimate, dt, periods, est.max_steps)
    return predict_one(method, est.estimate, dt, periods, est.max_steps)


@inlined
def update(est: Estimator, sensor: Sensor, z: Vector, given_R: Matrix, steady_gains: Matrix) -> float:
    """Returns the NIS. `find_present` must have found a channel."""
    bank, method = est.bank, est.method
    if len(bank.mixture.members) or bank.search.angle >= 0:
        _fill_bank(est, sensor.nonlinear != 0)
    assign(est.estimate, est.kept)
    if bank.mixture.count:
        update_all(bank, method, sensor, z, given_R, steady_gains)
    else:
        update_one(method, est.estimate, sensor, z, given_R, steady_gains)
    return method.correction.nis


@noinline
def update_rarely(est: Estimator, sensor: Sensor, z: Vector, given_R: Matrix, steady_gains: Matrix) -> float:
    """One copy of `update` for all but the usual path."""
    return update(est, sensor, z, given_R, steady_gains)


@inlined
def accept(est: Estimator, sign_is_known: bool) -> None:
    if len(est.bank.mixture.members):
        settle(est.bank, est.method.dynamics.space, est.estimate, sign_is_known)


@noinline
def reject(est: Estimator) -> None:
    assign(est.kept, est.estimate)
    undo_all(est.bank)


@inlined
def adapt_noise(est: Estimator, sensor: Sensor, given_R: Matrix) -> None:
    """Learn from the last update, kept or not."""
    if len(est.method.adaptive.noise_scales):
        adapt(est.method.adaptive, sensor, given_R)


@kernel
def _transfer(values: Vector, words: Vector, at: int, packing: bool) -> int:
    if packing:
        copy(values, words[at : at + len(values)])
    else:
        copy(words[at:], values)
    return at + len(values)


@kernel
def _transfer_all(est: Estimator, words: Vector, packing: bool) -> int:
    """The count of members; the estimate's rank and W; then each member's rank, W, log weight, mode, x and P."""
    bank, at = est.bank.mixture, 1
    if packing:
        words[0] = bank.count
    bank.count = int(words[0])
    for index in range(-1, bank.count):
        g = est.estimate if index < 0 else member(bank, index)
        if packing:
            words[at] = g.rank
        g.rank, at = int(words[at]), at + 1
        for j in range(g.rank):
            at = _transfer(g.W[j], words, at, packing)
        if index >= 0:
            if packing:
                words[at], words[at + 1] = g.log_weight, g.mode
            g.log_weight, g.mode = words[at], int(words[at + 1])
            at = _transfer(g.x, words, at + 2, packing)
            for i in range(len(g.P)):
                at = _transfer(g.P[i], words, at, packing)
    return at


@inlined
def has_extras(est: Estimator) -> bool:
    return est.estimate.rank != 0 or est.bank.mixture.count != 0


@noinline
def pack(est: Estimator, words: Vector) -> int:
    """Returns how many words it took."""
    return _transfer_all(est, words, True)


@noinline
def unpack(est: Estimator, words: Vector) -> None:
    _transfer_all(est, words, False)


def packed_wide(W: Matrix) -> Vector:
    """What `pack` gives for one Gaussian with these rows."""
    return np.concatenate([[0, len(W)], W.ravel()]) if len(W) else np.zeros(0)


def wide_of_packed(words: Vector, n: int) -> Matrix:
    """The estimate's W."""
    rank = int(words[1]) if len(words) else 0
    return words[2 : 2 + rank * n].reshape(rank, n)
