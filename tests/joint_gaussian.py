"""An independent answer for linear models: condition one large Gaussian on the readings."""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import integrate, linalg, stats


def discretised(A, W, gap):
    """F, the integral of F, and Q, by matrix exponential and quadrature."""
    return _discretised(tuple(map(tuple, A)), tuple(map(tuple, W)), gap)


@cache
def _discretised(A, W, gap):
    A, W = np.array(A), np.array(W)

    def parts(s):
        F = linalg.expm(A * s)
        return np.array([F, F @ W @ F.T])

    Gamma, Q = integrate.quad_vec(parts, 0, gap, epsabs=1e-14, epsrel=1e-13)[0]
    return linalg.expm(A * gap), Gamma, Q


def random_covariance(random, size, rank=None):
    root = random.normal(size=(size, rank or size + 1))
    return root @ root.T / root.shape[1]


def random_case(seed, continuous):
    """A linear model with an input and two sensors, and measurements in time order with some channels missing."""
    random = np.random.default_rng(seed)
    n = int(random.integers(1, 8))
    A = random.normal(size=(n, n)) / n**0.5
    A /= max(1, *np.abs(np.linalg.eigvals(A)))  # faster growth would cost the joint solve its digits
    model = {
        "name": f"random{seed}",
        "states": [f"s{i}" for i in range(n)],
        "inputs": {"u": 0.5},
        "initial": {"t": 0, "x": random.normal(size=n), "P": random_covariance(random, n)},
        "dynamics": {
            "B": random.normal(size=(n, 1)),
            "Q": random_covariance(random, n, int(random.integers(1, n + 1))),
        }
        | ({"A": A - np.eye(n) / 2} if continuous else {"F": 0.8 * A, "period": 0.25}),
        "sensors": {
            name: {"H": random.normal(size=(m, n)), "R": random_covariance(random, m)}
            for name, m in (("a", 3), ("b", 1))
        },
    }
    measurements = []
    for t in np.cumsum(random.choice([0, 0.25, 0.5, 1.75], 10)):
        sensor = str(random.choice(["a", "b"]))
        size = len(model["sensors"][sensor]["H"])
        z = np.where(random.random(size) < 0.25, np.nan, random.normal(size=size))
        measurement = {"t": float(t), "sensor": sensor, "z": z.tolist()}
        if random.random() < 0.3:
            measurement["R"] = random_covariance(random, size).tolist()
        if random.random() < 0.4 and not any(each["t"] == t for each in measurements):
            measurement["u"] = {"u": random.normal()}
        measurements.append(measurement)
    return model, measurements


def solve(model, measurements, times):
    """The mean and covariance at each of `times` given all the measurements, and their log-likelihood."""
    dynamics, n = model["dynamics"], len(model["states"])
    grid = sorted({0, *times, *(each["t"] for each in measurements)})
    means, maps, noises = [model["initial"]["x"]], [np.eye(n, n * len(grid))], [model["initial"]["P"]]
    for index, (before, after) in enumerate(pairwise(grid), 1):
        u = [model["inputs"]["u"], *(m["u"]["u"] for m in measurements if "u" in m and m["t"] <= before)][-1]
        if "A" in dynamics:
            F, Gamma, Q = discretised(dynamics["A"], dynamics["Q"], after - before)
        else:
            steps = round((after - before) / dynamics["period"])
            *powers, F = (np.linalg.matrix_power(dynamics["F"], k) for k in range(steps + 1))
            Gamma, Q = sum(powers), sum(power @ dynamics["Q"] @ power.T for power in powers)
        means.append(F @ means[-1] + Gamma @ dynamics["B"][:, 0] * u)
        maps.append(F @ maps[-1] + np.eye(n, n * len(grid), n * index))
        noises.append(Q)
    mean, P = np.concatenate(means), np.vstack(maps) @ linalg.block_diag(*noises) @ np.vstack(maps).T

    def pick(t):
        return np.eye(n, len(mean), n * grid.index(t))

    H = np.vstack([model["sensors"][m["sensor"]]["H"] @ pick(m["t"]) for m in measurements])
    R = linalg.block_diag(*(m.get("R", model["sensors"][m["sensor"]]["R"]) for m in measurements))
    z = np.concatenate([m["z"] for m in measurements])
    present = ~np.isnan(z)
    H, R, y = H[present], R[np.ix_(present, present)], (z - H @ mean)[present]
    S = H @ P @ H.T + R
    gain = np.linalg.solve(S, H @ P).T
    mean, P = mean + gain @ y, P - gain @ H @ P
    log_likelihood = stats.multivariate_normal(cov=S).logpdf(y)
    return [pick(t) @ mean for t in times], [pick(t) @ P @ pick(t).T for t in times], log_likelihood


def disguised(model):
    """The same linear model, written so that it takes the nonlinear code paths."""
    states, nothing = model["states"], f" + sin({model['states'][0]}) - sin({model['states'][0]})"

    def expressions(rows):
        return [
            " + ".join(f"({entry})*{state}" for entry, state in zip(row, states, strict=True)) + nothing
            for row in rows
        ]

    def rewritten(table, **keys):
        return {
            keys.get(key, key): expressions(value) if key in keys else value for key, value in table.items()
        }

    sensors = {name: rewritten(sensor, H="h") for name, sensor in model["sensors"].items()}
    return model | {"dynamics": rewritten(model["dynamics"], A="rate", F="next"), "sensors": sensors}
