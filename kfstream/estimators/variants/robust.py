"""The guaranteed-cost filter, for true dynamics that are the nominal ones plus M D e(x), with |D| <= 1.

Let m be the nominal model's course from the prior, X a bound on the second moment of x - m, and E the
slope of e. For any a > 0 with a E X E' < I, the uncertain term in x - m is covered by a reading "E (x - m)
= 0" of variance -1/a before the step, and the noise M M' / a after it (Xie, Soh and de Souza's filter, in
update form). The term in m is a bias no larger than |e(m)|. For any t > 0 it is covered by the factor
1 + t and the noise (1 + 1/t) |e(m)|^2 M M'.

Carrying X along lets each step choose a and t that are feasible, from one scaling found by `design`.

Xie, Soh and de Souza, "Robust Kalman filtering for uncertain discrete-time systems", IEEE Transactions on
Automatic Control 39, 1994.
"""

import math

import numpy as np

from kfstream.estimators.calling import NOISE, call_model
from kfstream.estimators.dynamics import Dynamics
from kfstream.estimators.gaussian import Gaussian
from kfstream.estimators.joseph import joseph
from kfstream.estimators.state_space import add, subtract
from kfstream.model.compiled import CompiledModel
from kfstream.native.jit import kernel
from kfstream.native.linalg import dot, scale, transform
from kfstream.native.structs import Matrix, Struct, Vector


class Robust(Struct):
    function: int  # zero unless the filter is robust, with an uncertainty
    scaling: float  # for each step, or for each second if continuous
    nominal: Gaussian  # m and X
    e: Vector
    E: Matrix
    MM: Matrix  # M M'
    # Scratch.
    offset: Vector
    PE: Vector
    gain: Vector
    rest: Vector

    def __init__(self, model: CompiledModel, scaling: float, nominal_x: Vector, nominal_P: Matrix) -> None:
        super().__init__()
        function = model.equations.uncertainty if model.is_uncertain else None
        rows, n = (len(function.value), model.size) if function else (0, 0)
        self.function = model.uncertainty_address if function else 0
        self.scaling, self.nominal = scaling, Gaussian(n, nominal_x, nominal_P)
        self.e, self.E, self.MM = np.zeros(rows), np.zeros((rows, n)), np.zeros((n, n))
        self.offset, self.PE, self.gain, self.rest = np.zeros((4, n))


@kernel
def choose_scalings(robust: Robust, dynamics: Dynamics, dt: float) -> tuple[float, float, float]:
    """For the coming step: 1/a, t, and the multiple of M M' to add."""
    e, E, nominal = robust.e, robust.E, robust.nominal
    call_model(robust.function, nominal.x, dynamics.u, dynamics.params, dt, NOISE, e, E, robust.MM)
    variance = 0.0
    for row in range(len(E)):
        transform(nominal.P, E[row], robust.PE)
        variance += max(dot(robust.PE, E[row]), 0.0)
    length = dt if dynamics.continuous else 1.0
    scaling = min(robust.scaling * length, 0.99)
    spread, bias = math.sqrt(variance), math.sqrt(dot(e, e))
    t = scaling * bias / (spread + bias) if bias > 0 else 0.0
    added = (1 + t) * variance / scaling + bias * bias + bias * (spread + bias) / scaling
    return variance / scaling, t, added * length * length


@kernel
def inflate(robust: Robust, dynamics: Dynamics, g: Gaussian, inverse_a: float, t: float) -> None:
    """Prepare the estimate, or the nominal course, for the step."""
    E, offset, PE, k = robust.E, robust.offset, robust.PE, robust.gain
    for row in range(len(E) if inverse_a > 0 else 0):
        transform(g.P, E[row], PE)
        s = dot(PE, E[row]) - inverse_a
        if not s < 0:  # only a lock-out, which widens P past X, brings this about
            continue
        subtract(dynamics.space, robust.nominal.x, g.x, offset)
        innovation = dot(offset, E[row])
        for i in range(len(k)):
            k[i] = PE[i] / s
            offset[i] = innovation * k[i]
        add(dynamics.space, g.x, offset)
        joseph(g.P, k, E[row], -inverse_a, PE, robust.rest)
    scale(g.P, 1 + t)
