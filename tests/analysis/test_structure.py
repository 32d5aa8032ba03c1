"""Whether a covariance settles follows from the model, not from its last digits or its units."""

import re

import mpmath
import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import kfstream
from kfstream.analysis.check import Check
from kfstream.estimators.linear_system import linear_system
from kfstream.estimators.riccati import steady_covariance
from kfstream.estimators.structure import Structure
from kfstream.loading import compile_model
from kfstream.model.files import bundled_names

CHAIN = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
SPRING = [[0, 1], [-4, 0]]
# A, the diagonal of Q, H, and how many modes are unseen, undetectable, unbounded and constant.
SYSTEMS = {
    "chain": (CHAIN, [0, 0, 1], [[1, 0, 0]], (0, 0, 0, 0)),
    "chain seen in the middle": (CHAIN, [0, 0, 1], [[0, 1, 0]], (1, 1, 1, 0)),
    "chain seen at the end": (CHAIN, [0, 0, 1], [[0, 0, 1]], (2, 2, 2, 0)),
    "chain driven at the start": (CHAIN, [1, 0, 0], [[1, 0, 0]], (0, 0, 0, 2)),
    "two walks summed": ([[0, 0], [0, 0]], [1, 2], [[1, 1]], (1, 1, 1, 0)),
    "walk and constant bias": ([[0, 0], [0, 0]], [1, 0], [[1, 1]], (1, 1, 0, 0)),
    "leak and constant bias": ([[-1, 0], [0, 0]], [1, 0], [[1, 1]], (0, 0, 0, 1)),
    "twin leaks summed": ([[-0.3, 0], [0, -0.3]], [1, 1], [[1, 1]], (1, 0, 0, 0)),
    "unseen leak and walk": (np.diag([-1, -2, 0]), [1, 1, 1], [[1, 0, 0]], (2, 1, 1, 0)),
    "unseen growth": ([[-1, 0], [0, 0.1]], [1, 0], [[1, 0]], (1, 1, 1, 0)),
    "undriven growth": ([[-1, 0], [0, 0.1]], [1, 0], [[1, 1]], (0, 0, 0, 0)),
    "undriven spring": (linalg.block_diag(SPRING, -1), [0, 0, 1], [[1, 0, 1]], (0, 0, 0, 2)),
    "unseen spring": (linalg.block_diag(SPRING, -1), [0, 1, 1], [[0, 0, 1]], (2, 2, 2, 0)),
    "twin springs": (linalg.block_diag(SPRING, SPRING), [0, 1, 0, 1], [[1, 0, 1, 0]], (2, 2, 2, 0)),
    "stiff": (np.diag([-1e3, -1e-3, 0]), [1, 1, 1], [[1, 1, 1]], (0, 0, 0, 0)),
    "nearly constant": ([[0, 0], [0, -1]], [1e-7, 1], [[1, 0], [0, 1]], (0, 0, 0, 0)),
}


def moved(value, random):
    """With every number changed in its last digits."""
    if isinstance(value, dict):
        return {key: moved(entry, random) for key, entry in value.items()}
    if isinstance(value, list):
        return [moved(entry, random) for entry in value]
    return value * (1 + random.uniform(-2e-15, 2e-15)) if type(value) in (int, float) else value


def in_coordinates(name, T, random=None, period=None):
    A, Q, H = (np.array(matrix, float) for matrix in SYSTEMS[name][:3])
    back = np.linalg.inv(T)
    parts = {"A": T @ A @ back, "G": T @ np.diag(Q**0.5), "H": H @ back}
    if period:
        parts["A"] = T @ linalg.expm(A * period) @ back
    parts = {key: matrix.tolist() for key, matrix in parts.items()}
    parts = moved(parts, random) if random else parts
    return {
        "states": list("abcd"[: len(A)]),
        "initial": {"x": [0] * len(A), "P": 1},
        "dynamics": ({"F": parts["A"], "period": period} if period else {"A": parts["A"]})
        | {"G": parts["G"], "Q": 1},
        "sensors": {"y": {"H": parts["H"], "R": 1}},
    }


def rotation(name, random):
    return np.linalg.qr(random.normal(size=np.shape(SYSTEMS[name][0])))[0]


def units(name, random):
    return 10 ** random.uniform(-9, 9, (len(SYSTEMS[name][0]), 1))


def verdicts(model, step):
    """The sentences of the report, without their figures."""
    lines = [line for lines in Check(compile_model(model), step).sections().values() for line in lines]
    return [re.sub(r"\d[\d.e+-]*", "#", line) for line in lines if line.endswith(".")]


def system_of(model, step):
    compiled = compile_model(model)
    return linear_system(compiled, compiled.default_prior, step)


def counts(structure):
    unseen = len(structure.units) - len(structure.seen)
    return unseen, len(structure.undetectable), len(structure.unbounded), len(structure.constant)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_modes_are_counted_right_in_any_coordinates(name):
    random = np.random.default_rng(0)
    for period, step in [(None, 1e-9), (None, 1e6), (1e-3, 1), (0.7, 1)]:
        T = units(name, random) * rotation(name, random)
        structure = Structure([system_of(in_coordinates(name, T, random, period), step)])
        assert counts(structure) == SYSTEMS[name][3], (period, step)


def assert_steadfast(name, seed, steps):
    random = np.random.default_rng(seed)
    for T in (np.eye(len(SYSTEMS[name][0])), rotation(name, random)):
        for step in steps:
            changed = in_coordinates(name, units(name, random) * T, random)
            assert verdicts(changed, step) == verdicts(in_coordinates(name, T), step), (step, T)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_verdicts_hold_in_other_units_and_last_digits(name):
    assert_steadfast(name, 0, [0.3])


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_verdicts_hold_at_any_step(name):
    for seed in range(3):
        assert_steadfast(name, seed, [1e-9, 1e-6, 1e-3, 20, 1e3, 1e5, 1e8])


@pytest.mark.parametrize("name", bundled_names())
@pytest.mark.slow
def test_the_verdicts_on_a_bundled_model_hold_in_other_last_digits(name):
    source, random = kfstream.load_model(name).to_dict(), np.random.default_rng(0)
    model = kfstream.load_model(source)
    changed = kfstream.load_model(
        source | moved({key: source.get(key, {}) for key in ("params", "initial")}, random)
    )
    for step in (1e-6, 0.1, 1e4):
        assert verdicts(changed, moved(step, random)) == verdicts(model, step), step


@pytest.mark.parametrize("name", ["two walks summed", "unseen spring", "undriven spring", "undriven growth"])
def test_steady_has_a_gain_unless_an_error_is_unbounded(name):
    random = np.random.default_rng(1)
    for _ in range(3):
        model = in_coordinates(name, units(name, random) * rotation(name, random), random, 0.5)
        if SYSTEMS[name][3][2]:
            with pytest.raises(kfstream.ModelError, match="never settles"):
                kfstream.load_model(model, filter="steady")
        else:
            assert kfstream.Filter(model | {"filter": "steady"}).observe(t=0, z=1).x.any()


@pytest.mark.parametrize(("read", "feasible"), [(0, False), (2, True)])
def test_robust_needs_its_uncertainty_to_read_only_what_decays(read, feasible):
    name, random, gains = "unseen leak and walk", np.random.default_rng(2), []
    for _ in range(3):
        T = rotation(name, random)
        E = 0.1 * T.T[[2 - read]]
        model = in_coordinates(name, T, random) | {"filter": "robust"}
        model["uncertainty"] = {"M": T[:, [0]].tolist(), "E": E.tolist()}
        if feasible:
            running = kfstream.Filter(model)
            gains.append(T.T @ [running.observe(t=t, z=t) for t in range(3)][-1].x)
            assert gains[-1] == approx(gains[0], abs=1e-3)
        else:
            with pytest.raises(kfstream.ModelError, match="no scaling is feasible"):
                kfstream.load_model(model)


@pytest.mark.parametrize("step", [1e-7, 1, 50])
@pytest.mark.parametrize("name", ["chain", "twin leaks summed", "undriven growth", "stiff"])
@pytest.mark.slow
def test_the_covariance_is_that_of_doubling_in_a_hundred_digits(name, step):
    random = np.random.default_rng(3)
    system = system_of(in_coordinates(name, np.diag(units(name, random)[:, 0])), step)
    P = steady_covariance(system, Structure([system]))
    with mpmath.workdps(100):
        identity, H = mpmath.eye(len(P)), mpmath.matrix(system.H[0])
        F, G = identity + mpmath.matrix(system.change), H.T * H
        X = mpmath.matrix(system.Q) + mpmath.mpf("1e-60") * identity
        for _ in range(50):
            rest = (identity + X * G) ** -1
            F, G, X = F * rest * F, G + F.T * G * rest * F, X + F * rest * X * F.T
    exact = np.array(X.tolist(), float)
    sizes = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert P / sizes == approx(exact / sizes, abs=1e-5)


def test_a_spring_that_is_read_once_in_each_swing_hides_its_speed():
    model = {
        "states": ["p", "v"],
        "initial": {"x": [0, 0], "P": 1},
        "dynamics": {"rate": ["v", "-(2*pi)**2*p"], "Q": [0, 1]},
        "sensors": {"y": {"h": ["p"], "R": 1}},
    }
    assert "WARNING: v cannot be observed from y." in verdicts(model, 1)
    assert "Every state can be observed." in verdicts(model, 0.9)
