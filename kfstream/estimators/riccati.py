"""Where a linear filter's covariance settles."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from kfstream.estimators.linear_system import Floats, LinearSystem
from kfstream.estimators.structure import Structure

_MOST_IMPROVEMENTS = 300
_MOST_DOUBLINGS = 200


def gain_and_rest(P: Floats, H: Floats, R: Floats) -> tuple[Floats, Floats]:
    """The Kalman gain, and the covariance that it leaves."""
    S = H @ P @ H.T + R
    scale = np.sqrt(np.abs(np.diag(S))) + (np.diag(S) == 0)  # so that units do not decide what is singular
    K = (P @ H.T / scale) @ np.linalg.pinv(S / np.outer(scale, scale), hermitian=True) / scale
    rest = np.eye(len(P)) - K @ H
    return K, rest @ P @ rest.T + K @ R @ K.T


def gains_and_rest(P: Floats, system: LinearSystem) -> tuple[list[Floats], Floats]:
    """The gain of each sensor in turn, and the covariance that they leave."""
    gains = []
    for H, R in zip(system.H, system.R, strict=True):
        K, P = gain_and_rest(P, H, R)
        gains.append(K)
    return gains, P


def _next(P: Floats, F: Floats, Q: Floats, H: Floats, R: Floats) -> Floats:
    return F @ gain_and_rest(P, H, R)[1] @ F.T + Q


def _is_settled(P: Floats, following: Floats, tolerance: float) -> bool:
    variances = np.abs(np.diag(P)) + 1e-12 * np.abs(P).max()
    return bool((np.abs(following - P) <= tolerance * np.sqrt(np.outer(variances, variances))).all())


def solve_riccati(F: Floats, Q: Floats, H: Floats, R: Floats) -> Floats | None:
    """SciPy's predicted covariance. R may be indefinite. It cannot tell whether one exists: `Structure` can."""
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


def _left_by_gain(change: Floats, Q: Floats, H: Floats, R: Floats, FK: Floats) -> Floats | None:
    """Where the covariance settles if one gain K is used for ever. None if it does not."""
    total, change = Q + FK @ R @ FK.T, change - FK @ H
    for _ in range(_MOST_DOUBLINGS):
        carried = change + np.eye(len(Q))
        if not np.abs(carried).max() < 1e100:
            break
        total = total + carried @ total @ carried.T
        if np.abs(carried).max() < 1e-9:
            return (total + total.T) / 2 if np.isfinite(total).all() else None
        change = 2 * change + change @ change
    return None


def _guesses(change: Floats, Q: Floats, H: Floats, R: Floats) -> Iterator[Floats]:
    """Gains F K, one of which should give a stable filter."""
    identity = np.eye(len(Q))
    F = change + identity
    if (P := solve_riccati(F, Q, H, R)) is not None:
        yield F @ gain_and_rest(P, H, R)[0]
    # What is stable for a step that changes more is stable for this one, in proportion.
    longer = max(0.1 / (np.abs(change).max() or 1), 1)
    F_longer, unit_R = identity + longer * change, np.diag(np.square(H).sum(axis=1) + ~H.any(axis=1))
    if (P := solve_riccati(F_longer, identity, H, unit_R)) is not None:
        yield F_longer @ gain_and_rest(P, H, unit_R)[0] / longer
    P = Q + np.diag(np.diag(Q) + (np.diag(Q) == 0))
    for _ in range(20 + 2 * len(F)):
        P = _next(P, F, Q, H, R)
    yield F @ gain_and_rest(P, H, R)[0]


def _newton(change: Floats, Q: Floats, H: Floats, R: Floats) -> Floats | None:
    """Hewer's iteration, which falls to the solution from any stable gain. So a guess is never believed."""
    F = change + np.eye(len(Q))
    for guess in _guesses(change, Q, H, R):
        P = _left_by_gain(change, Q, H, R, guess)
        for count in range(_MOST_IMPROVEMENTS):
            better = None if P is None else _left_by_gain(change, Q, H, R, F @ gain_and_rest(P, H, R)[0])
            if P is None or better is None:
                break
            # Rounding may keep it from the finer tolerance.
            if _is_settled(P, better, 1e-11 if count < 8 else 1e-5):
                return better
            P = better
    return None


def steady_covariance(system: LinearSystem, structure: Structure) -> Floats | None:
    """The predicted covariance when every sensor reports at every step, without the modes that the readings
    never settle. It always exists, so None means that floating point cannot hold it.
    """
    into, back = structure.coordinates(structure.settling)
    if not len(into):
        return np.zeros_like(system.F)
    if structure.is_step_too_long():
        return None
    part = system.part(into, back)
    with np.errstate(all="ignore"):
        try:
            P = _newton(part.change, part.Q, np.vstack(part.H), linalg.block_diag(*part.R))
        except np.linalg.LinAlgError:
            return None
    return None if P is None else back @ P @ back.T
