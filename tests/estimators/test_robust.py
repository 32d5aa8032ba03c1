import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import kfstream
from experiments.textbook import exact_error_covariance
from marking import first_quick, slow
from serving import walk

TEXTBOOK = kfstream.load_model("textbook").to_dict()


@pytest.mark.parametrize(("d", "published"), [(0.3, 8352.8), *slow((-0.3, 551.2), (0, 36.0))])
def test_the_textbook_system(d, published):
    riccati = np.array([[36.020467, -6.04502], [-6.04502, 1.099126]])
    simulated, P = exact_error_covariance("kf", d)
    assert simulated[0, 0] == approx(published, abs=0.05)
    assert approx(riccati, abs=1e-6) == P
    assert d != 0 or simulated == approx(riccati, abs=1e-6)
    simulated, bound = exact_error_covariance("robust", d)
    assert simulated[0, 0] < 60
    assert np.linalg.eigvalsh(bound - simulated).min() > 0


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_P_bounds_the_error_at_every_step_with_inputs_gaps_and_a_changing_mismatch(seed, continuous):
    random, steps, h = np.random.default_rng(seed), 12, 0.1 if continuous else 1
    A = np.array([[-1, 2], [-1, -2]]) if continuous else np.array([[0.5, 0.4], [-0.3, 0.4]])
    M, E, B, H, x0 = (
        np.array([[0.5], [1]]),
        np.array([[0.3, 0.1]]),
        np.array([1, 0]),
        np.array([1, 1]),
        np.array([3, -1]),
    )
    dynamics = {"A": A} if continuous else {"F": A, "period": 1}
    model = kfstream.load_model(
        {
            "filter": "robust",
            "states": ["a", "b"],
            "inputs": {"u": 0},
            "initial": {"t": 0, "x": x0, "P": 4},
            "dynamics": dynamics | {"B": B[:, None], "Q": 0},
            "sensors": {"y": {"H": [H], "R": 0.25}},
            "uncertainty": {"M": M, "E": E},
        }
    )
    mismatch = random.choice([-1, 1], steps) if seed else np.ones(steps)
    inputs, present = random.normal(0, 10, steps), random.random(steps) < 0.7

    def run(start, noise):
        running, x, results = kfstream.Filter(model), x0 + start, []
        for k in range(steps):
            z = H @ x + noise[k] if present[k] else None
            estimate = running.observe(t=k * h, z=z, u={"u": inputs[k]})
            results.append((x - estimate.x, estimate.P))
            true = np.column_stack([A + mismatch[k] * M @ E, B])
            true = linalg.expm(np.vstack([true, np.zeros(3)]) * h)[:2] if continuous else true
            x = true @ [*x, inputs[k]]
        return map(np.array, zip(*results, strict=True))

    # The error is affine in the start and the noise, so these runs give its second moment exactly.
    bias, bounds = run(np.zeros(2), np.zeros(steps))
    parts = [next(run(unit[:2] * 2, unit[2:] / 2)) - bias for unit in np.eye(2 + steps)]
    moments = np.einsum("pki,pkj->kij", [bias, *parts], [bias, *parts])
    assert np.abs(bias).max() > 0.05
    assert np.linalg.eigvalsh(bounds - moments).min() > -1e-9


def test_without_uncertainty_it_is_the_kf():
    estimate = kfstream.Filter(walk("walk", filter="robust")).observe(t=1, z=1)
    assert (estimate.x[0], estimate.P[0, 0]) == approx((2 / 3, 2 / 3))


@pytest.mark.parametrize(
    "model",
    [
        TEXTBOOK | {"uncertainty": {"M": [[0], [10]], "E": [[0, 0.06]]}},
        walk("walk", uncertainty={"M": [[1]], "E": [[0.01]]}),
        walk("walk", dynamics={"A": [[-1]], "Q": 1}, uncertainty={"M": [[1]], "e": ["1.05*level"]}),
    ],
)
def test_it_says_when_no_scaling_is_feasible(model):
    with pytest.raises(kfstream.ModelError, match="no scaling is feasible"):
        kfstream.load_model(model, filter="robust")


def test_a_wandering_position_does_not_rule_out_an_uncertain_drag():
    model = {
        "filter": "robust",
        "states": ["p", "v"],
        "initial": {"x": [0, 0], "P": 1},
        "dynamics": {"rate": ["v", "-v"], "Q": [0, 1]},
        "sensors": {"y": {"h": ["p"], "R": 1}},
        "uncertainty": {"M": [[0], [1]], "e": ["0.9*v"]},
    }
    running = kfstream.Filter(model)
    variances = [running.observe(t=t, z=0).P[0, 0] for t in range(300)]
    assert variances[-1] == approx(variances[-2], rel=1e-3)
    assert variances[-1] < 1
