"""The guaranteed-cost filter, for true dynamics that are the nominal ones plus M D e(x), with |D| <= 1.

Let m be the nominal model's course from the prior, X a bound on the second moment of x - m, and E the
slope of e. For any a > 0 with a E X E' < I, the uncertain term in x - m is covered by a reading "E (x - m)
= 0" of variance -1/a before the step, and the noise M M' / a after it (Xie, Soh and de Souza's filter, in
update form). The term in m is a bias no larger than |e(m)|. For any t > 0 it is covered by the factor
1 + t and the noise (1 + 1/t) |e(m)|^2 M M'.

Carrying X along lets each step choose a and t that are feasible, from one scaling found by `design`.
"""

import math

from kfstream.estimators.calling import NOISE, call_model
from kfstream.estimators.estimator import Estimator
from kfstream.estimators.joseph import joseph
from kfstream.native.jit import kernel
from kfstream.native.linalg import add_scaled, dot, transform, wrap_angles


@kernel
def size_up(est: Estimator, dt: float) -> tuple[float, float, float]:
    """For the coming step: 1/a, t, and the multiple of M M' to add."""
    uncertainty, XE = est.uncertainty, est.vectors[0]
    e, E = uncertainty.e, uncertainty.E
    call_model(uncertainty.function, est.nominal_x, est.u, est.params, dt, NOISE, e, E, uncertainty.MM)
    variance = 0.0
    for row in range(len(E)):
        transform(est.nominal_P, E[row], XE)
        variance += max(dot(XE, E[row]), 0.0)
    length = dt if est.continuous else 1.0
    scaling = min(uncertainty.scaling * length, 0.99)
    spread, bias = math.sqrt(variance), math.sqrt(dot(e, e))
    t = scaling * bias / (spread + bias) if bias > 0 else 0.0
    added = (1 + t) * variance / scaling + bias * bias + bias * (spread + bias) / scaling
    return variance / scaling, t, added * length * length


@kernel
def inflate(est: Estimator, inverse_a: float, t: float, is_nominal: bool) -> None:
    """Prepare x and P for the step."""
    E, offset, PE, k = est.uncertainty.E, est.vectors[0], est.vectors[1], est.vectors[2]
    for row in range(len(E) if inverse_a > 0 else 0):
        transform(est.P, E[row], PE)
        s = dot(PE, E[row]) - inverse_a
        if not s < 0:  # only a lock-out, which widens P past X, brings this about
            continue
        for i in range(len(k)):
            k[i] = PE[i] / s
            offset[i] = est.nominal_x[i] - est.x[i]
        if not is_nominal:
            wrap_angles(offset, est.angles)
            add_scaled(est.x, dot(offset, E[row]), k)
        joseph(est.P, k, E[row], -inverse_a, PE, est.vectors[3])
    add_scaled(est.P, t, est.P)
