"""The Rauch-Tung-Striebel step."""

from kfstream.estimators.estimator import Estimator
from kfstream.native.arrays import copy
from kfstream.native.jit import kernel
from kfstream.native.linalg import add_scaled, cholesky, dot, sandwich, solve, transform, wrap_angles


@kernel
def smooth_back(est: Estimator) -> None:
    """Carry the smoothed belief (`other`) back over one prediction, from `kept` through `total_F` to x, P."""
    root, gain, change = est.matrices[1], est.matrices[2], est.vectors[0]
    x, P = est.other_x, est.other_P
    cholesky(est.P, root)
    for i in range(len(x)):
        transform(est.total_F, est.kept_P[i], gain[i])
        solve(root, gain[i])
    copy(x, change)
    add_scaled(change, -1.0, est.x)
    wrap_angles(change, est.angles)
    add_scaled(P, -1.0, est.P)
    sandwich(gain, P, est.kept_P, P, est.scratch)
    for i in range(len(x)):
        x[i] = est.kept_x[i] + dot(change, gain[i])
    wrap_angles(x, est.angles)
