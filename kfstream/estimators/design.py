"""What `steady` and `robust` work out before the first reading."""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from kfstream.errors import ModelError
from kfstream.estimators.linear_system import Floats, linear_system, operating_point
from kfstream.model.compiled import CompiledModel, Prior


@dataclass(frozen=True)
class Design:
    steady_gains: Floats  # for the model's own parameters
    robust_scaling: float


_designs: WeakKeyDictionary[CompiledModel, Design] = WeakKeyDictionary()


def design_of(model: CompiledModel) -> Design:
    """Raises ModelError if the model's kind of filter does not exist for it."""
    if model not in _designs:
        gains = _steady_gains(model, model.default_prior) if model.kind == "steady" else np.zeros((0, 0))
        _designs[model] = Design(gains, _robust_scaling(model) if model.is_uncertain else 0.0)
    return _designs[model]


def steady_gains(model: CompiledModel, prior: Prior) -> Floats:
    """A row for each channel; none unless the filter is `steady`."""
    if model.kind != "steady" or np.array_equal(prior.params, model.default_prior.params):
        return design_of(model).steady_gains
    return _steady_gains(model, prior)


def _steady_gains(model: CompiledModel, prior: Prior) -> Floats:
    from kfstream.estimators.riccati import gains_and_rest, steady_covariance
    from kfstream.estimators.structure import Structure

    step = model.spec.dynamics.period or model.spec.steady.step
    if step is None:
        raise ModelError(
            "filter: the gain of steady is for one interval between readings, and this model has no period. "
            "Give the interval in seconds: [steady] step = 0.1"
        )
    system = linear_system(model, prior, step)
    structure = Structure([system])
    if len(structure.unbounded):
        raise ModelError(
            "filter: there is no steady gain, as the covariance never settles; `kfstream check` says why"
        )
    P = steady_covariance(system, structure)
    if P is None:
        raise ModelError(
            f"filter: the steady gain for a step of {step:g} s is lost to rounding; `kfstream check` says why"
        )
    gains = np.vstack([K.T for K in gains_and_rest(P, system)[0]])
    if not gains.any():
        raise ModelError(
            "filter: the steady gain is zero, so every reading would be ignored; raise Q, or use kf"
        )
    return np.ascontiguousarray(gains)


def _robust_scaling(model: CompiledModel) -> float:
    """The scaling of `estimators.robust` with the least steady bound on the error."""
    from scipy import linalg, optimize

    from kfstream.estimators.riccati import gain_and_rest, solve_riccati
    from kfstream.estimators.structure import Structure

    spec, prior = model.spec.dynamics, model.default_prior
    if not spec.continuous and spec.period is None:
        raise ModelError("filter: robust needs continuous dynamics or a period")
    length = spec.max_step if spec.continuous else 1.0
    system = linear_system(model, prior, spec.max_step)
    _, E, MM = model.code.evaluate(
        model.uncertainty_index, operating_point(model, prior), model.inputs, prior.params
    )
    if not (np.isfinite(E).all() and np.isfinite(MM).all() and E.any() and MM.any()):
        raise ModelError(
            "uncertainty: M, or the slope by the states, is zero or not finite at the initial state"
        )
    MM = MM * length**2
    H, R = np.vstack(system.H), linalg.block_diag(*system.R)
    widened = replace(system, W=system.W + MM * (np.trace(system.W) / np.trace(MM) or 1))
    by_sensors, by_uncertainty = Structure([widened]), Structure([replace(widened, H=[E])])
    into, back = by_uncertainty.coordinates(by_uncertainty.seen)
    # What counts is that the scaling is feasible for the uncertainty, also if Q is zero.
    Q = system.Q if np.any(into @ system.Q @ into.T) else system.Q + MM
    shown = len(model.spec.states)

    def share(log_a: float) -> float:
        """a trace(E X E') at the steady X: feasible if under one."""
        a, seen_E = math.exp(log_a), E @ back
        X = solve_riccati(into @ system.F @ back, into @ (Q + MM / a) @ into.T, seen_E, -np.eye(len(E)) / a)
        return math.inf if X is None else float(a * np.trace(seen_E @ X @ seen_E.T))

    def cost(log_a: float) -> float:
        a, P = math.exp(log_a), None
        into, back = by_sensors.coordinates(by_sensors.settling)
        if not len(by_sensors.unbounded):
            P = solve_riccati(
                into @ system.F @ back,
                into @ (Q + MM / a) @ into.T,
                np.vstack([H, E]) @ back,
                linalg.block_diag(R, -np.eye(len(E)) / a),
            )
        if P is None:
            return math.log(share(log_a) / a)
        return math.log(np.trace(gain_and_rest(back @ P @ back.T, H, R)[1][:shown, :shown]) + 1e-300)

    # At the low end the uncertainty dwarfs Q, so what fails there fails everywhere.
    low = math.log(np.trace(MM) / np.trace(Q)) - 18
    stable = by_sensors.growth(np.eye(model.size)) <= 1e-5 * length
    stable &= by_uncertainty.growth(by_uncertainty.seen) < 0
    if not (stable and share(low) < 1):
        raise ModelError(
            "filter: no scaling is feasible for robust: within the declared uncertainty the system may be "
            "unstable, so no bound on the error exists. Shrink [uncertainty], or use another filter with a larger Q"
        )
    feasible, infeasible = low, low + 60
    while infeasible - feasible > 0.01:
        middle = (feasible + infeasible) / 2
        feasible, infeasible = (middle, infeasible) if share(middle) < 1 else (feasible, middle)
    # At the very edge X would settle too slowly.
    best = optimize.minimize_scalar(cost, bounds=(low - 1, feasible - 0.05), options={"xatol": 0.02})
    return share(best.x) / length
