"""Where a linear filter's covariance settles."""

import warnings

import numpy as np
from scipy import linalg

from kfstream.estimators.linear_system import Floats, LinearSystem

_MOST_ITERATIONS = 3000


def gain_and_rest(P: Floats, H: Floats, R: Floats) -> tuple[Floats, Floats]:
    """The Kalman gain, and the covariance that it leaves."""
    S = H @ P @ H.T + R
    scale = np.sqrt(np.abs(np.diag(S))) + (np.diag(S) == 0)  # so that units do not decide what is singular
    K = (P @ H.T / scale) @ np.linalg.pinv(S / np.outer(scale, scale), hermitian=True) / scale
    rest = np.eye(len(P)) - K @ H
    return K, rest @ P @ rest.T + K @ R @ K.T


def _next(P: Floats, F: Floats, Q: Floats, H: Floats, R: Floats) -> Floats:
    return F @ gain_and_rest(P, H, R)[1] @ F.T + Q


def _is_settled(P: Floats, following: Floats, tolerance: float) -> bool:
    variances = np.abs(np.diag(P)) + 1e-12 * np.abs(P).max()
    return bool((np.abs(following - P) <= tolerance * np.sqrt(np.outer(variances, variances))).all())


def solve_riccati(F: Floats, Q: Floats, H: Floats, R: Floats) -> Floats | None:
    """The stabilising predicted covariance, if there is one. R may be indefinite."""
    size = np.abs(Q).max() or 1.0
    rows = np.linalg.norm(H, axis=1)
    rows[rows == 0] = 1
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            scaled = linalg.solve_discrete_are(F.T, H.T / rows, Q / size, R / size / np.outer(rows, rows))
            P: Floats = scaled * size
            # Near the edge of feasibility the solver can return something that is no solution.
            sound = np.linalg.eigvalsh(P)[0] >= -1e-9 * np.abs(P).max() and _is_settled(
                P, _next(P, F, Q, H, R), 1e-7
            )
        except (ValueError, np.linalg.LinAlgError):
            return None
    return P if sound else None


def steady_covariance(system: LinearSystem) -> Floats | None:
    """The predicted covariance when every sensor reports at every step. None if it grows without end."""
    F, Q, H, R = system.F, system.Q, np.vstack(system.H), linalg.block_diag(*system.R)
    if (P := solve_riccati(F, Q, H, R)) is not None:
        return P
    # The solver refuses some cases that do settle, such as states that no noise drives.
    P = Q
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            following = _next(P, F, Q, H, R)
            if not np.abs(following).max() < 1e150:
                return None
            if _is_settled(P, following, 1e-12):
                return following
            P = following
    return None


def seen_subspace(F: Floats, H: Floats) -> Floats:
    """Orthonormal rows that span the combinations of states which H ever reveals."""
    change = F - np.eye(len(F))  # the same subspace, but clearer when the step is short
    basis, fresh = np.zeros((0, len(F))), H
    while len(fresh) and len(basis) < len(F):
        lengths = np.linalg.norm(fresh, axis=1, keepdims=True)
        fresh = fresh / np.where(lengths > 0, lengths, 1)
        for _ in range(2):
            fresh = fresh - fresh @ basis.T @ basis
        _, strengths, directions = np.linalg.svd(fresh, full_matrices=False)
        basis = np.vstack([basis, directions[strengths > 1e-10]])
        fresh = directions[strengths > 1e-10] @ change
        fresh = fresh[np.linalg.norm(fresh, axis=1) > 1e-14 * np.abs(change).max()]
    return basis
