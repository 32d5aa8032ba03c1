"""Simulated systems for the bundled models, read at any pace by sensors that may fail."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import expm

import kfstream
from kfstream.loading import compile_model

DAY = 86400.0


@cache
def bundled(name, gate=None):
    source = kfstream.load_model(name).to_dict()
    if gate:
        source["sensors"] = {key: sensor | {"gate": gate} for key, sensor in source["sensors"].items()}
    return kfstream.load_model(source)


def paced(pace, count, random):
    """Stamps from an epoch that is not round."""
    gaps = {
        "kilohertz": lambda: np.full(count, 0.001),
        "50 Hz": lambda: np.full(count, 0.02),
        "1 Hz": lambda: np.ones(count),
        "irregular": lambda: random.exponential(0.3, count) + 0.001,
        "hours": lambda: random.exponential(7200, count) + 1,
        "any": lambda: 10 ** random.uniform(-3, 4, count),
        "weekdays": lambda: DAY * np.resize([1, 1, 1, 1, 3], count),
        "monthly": lambda: DAY * np.resize([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], count),
        "gaps": lambda: np.where(random.random(count) < 0.02, 3.0, 0.05),
    }[pace]()
    return 1_000_000_007 + np.round(np.cumsum(gaps), 3)


def _noise(covariance, random):
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale * (vectors @ (np.sqrt(values.clip(0)) * random.normal(size=len(values))))


def true_states(name, times, random):
    """A course that the model itself could take. Its start is far from the prior wherever that is unknown."""
    model = compile_model(bundled(name))
    prior = model.default_prior
    unknown = np.isinf(prior.P.diagonal())
    x = prior.x + np.where(
        unknown, 0, np.sqrt(np.where(unknown, 0, prior.P.diagonal())) / 10
    ) * random.normal(size=len(unknown))
    for index in np.flatnonzero(unknown):
        far = {"theta": 3.0, "heading": 3.0, "q": 100.0}.get(model.spec.states[index], 5e6)
        x[index] += random.uniform(-far, far)
    if name == "vehicle":
        x[3] = random.uniform(5, 15)
    if name == "battery":
        x[0] = random.uniform(0.3, 0.9)
    x, states = model.with_past(x, prior.params)[0], []
    for gap in np.diff(times, prepend=times[0]):
        x = _moved(model, x, gap, random)
        states.append(x)
    return np.array(states)


def _moved(model, x, gap, random):
    def parts(at):
        return model.code.evaluate(0, at, model.inputs, model.default_prior.params, gap)

    if period := model.spec.dynamics.period:
        for _ in range(round(gap / period)):
            x = parts(x)[0] + _noise(parts(x)[2], random)
    elif not model.spec.dynamics.continuous:
        x = model.space.nearest(parts(x)[0] + _noise(parts(x)[2], random))
    elif model.spec.name == "seasonal":  # by Van Loan's method
        _, A, W = parts(x)
        blocks = expm(gap * np.block([[-A, W], [0 * A, A.T]]))
        F = blocks[len(x) :, len(x) :].T
        x = F @ x + _noise(F @ blocks[: len(x), len(x) :], random)
    elif model.equations.is_linear(model.equations.dynamics):  # chains of integrators, in closed form
        _, A, W = parts(x)
        powers = [np.linalg.matrix_power(A, k) / math.factorial(k) for k in range(3)]
        Q = sum(
            a @ W @ b.T * gap ** (i + j + 1) / (i + j + 1)
            for i, a in enumerate(powers)
            for j, b in enumerate(powers)
        )
        x = sum(each * gap**k for k, each in enumerate(powers)) @ x + _noise(Q, random)
    else:
        steps = math.ceil(gap / min(model.spec.dynamics.max_step, 0.1))
        for _ in range(steps):
            h = gap / steps
            k1, _, W = parts(x)
            k2 = parts(x + h / 2 * k1)[0]
            k3 = parts(x + h / 2 * k2)[0]
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + parts(x + h * k3)[0])
            x = x + np.sqrt(W.diagonal() * h) * random.normal(size=len(x))
    return x


@dataclass
class Scenario:
    times: np.ndarray
    truth: np.ndarray  # by time and state
    readings: list  # for each time, its measurements


def scenario(name, times, random, fault=None, during=range(0), sensors=None):
    """One sensor, chosen at random, is `stuck`, `dead`, `wild` or `offset` at the times with these indices."""
    model = compile_model(bundled(name))
    states, names = true_states(name, times, random), list(model.channels)
    reach = np.abs(np.diff(states[:, 0])).max() * model.equations.is_linear(model.equations.dynamics)
    faulty, last, readings = random.choice(sensors or names), {}, []
    for index, (t, x) in enumerate(zip(times, states, strict=True)):
        readings.append([])
        for sensor in sensors or names:
            z, _, R = model.code.evaluate(
                1 + names.index(sensor), x, model.inputs, model.default_prior.params
            )
            z = z + np.sqrt(R.diagonal()) * random.normal(size=len(z))
            if sensor == faulty and index in during:
                far = np.sqrt(R.diagonal()) + reach
                z = {
                    "stuck": last[sensor],
                    "dead": z * np.nan,
                    "wild": z + 300 * far * random.normal(size=len(z)),
                    "offset": z + 25 * far,
                }[fault]
            last[sensor] = z
            readings[-1].append({"t": float(t), "sensor": str(sensor), "z": z.tolist()})
            if name == "battery":  # it waits for its first current
                readings[-1][-1]["u"] = {"current": 0.0}
    return Scenario(times, states[:, : len(model.spec.states)], readings)


def deviations(name, estimate, truth):
    """Each state's error, in the filter's own standard deviations."""
    error = estimate.x - truth
    for state, period in compile_model(bundled(name)).spec.state_periods.items():
        index = bundled(name).states.index(state)
        error[index] = math.remainder(error[index], period)
    # A float cannot hold a position of 1e15 m to within a metre.
    return np.abs(error) / np.sqrt(estimate.P.diagonal() + (1e-14 * truth) ** 2 + 1e-300)
