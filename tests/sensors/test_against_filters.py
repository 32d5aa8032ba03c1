"""The simulators and the bundled models are written apart, and must describe the same systems."""

import math

import numpy as np
import pytest
from scipy.stats import chi2, ttest_1samp

import kfstream
from kfstream_sensors import Aqm, Cart

SEEDS = 200
CHECKED_NS = [500_000_000, 1_000_000_000, 1_500_000_000, 2_000_000_000]


def cart_nees(cart, seeds):
    """A row for each seed and a column for each checked time, after all of that time's updates."""
    filter = kfstream.Filter("cart_pendulum")
    rows = []
    for seed in range(seeds):
        filter.reset()
        row = {}
        for sample in cart.samples(2.01, seed):
            estimate = filter.observe(**sample.message())
            if sample.t_ns in CHECKED_NS:
                error = estimate.x - list(sample.truth.values())
                error[2] = math.remainder(error[2], math.tau)
                row[sample.t_ns] = error @ np.linalg.solve(estimate.P, error)
        rows.append(list(row.values()))
    return np.array(rows)


def bounds(seeds):
    """For the mean over seeds at one time: only seeds are independent. 95% for all checked times at once."""
    return np.array(chi2.interval(1 - 0.05 / len(CHECKED_NS), 4 * seeds)) / seeds


@pytest.mark.parametrize(
    "force", [None, pytest.param(1.0, marks=pytest.mark.slow)], ids=["balanced", "pushed"]
)
def test_mean_nees_on_the_cart_is_inside_its_chi_square_bounds(force):
    nees = cart_nees(Cart(force=force, start=None), SEEDS)
    low, high = bounds(SEEDS)
    print(f"mean NEES {nees.mean(axis=0).round(2)}, bounds {low:.2f} to {high:.2f}")
    assert low < nees.mean(axis=0).min()
    assert nees.mean(axis=0).max() < high
    assert ttest_1samp(nees.mean(axis=1), 4).pvalue > 0.01


@pytest.mark.parametrize("process_noise", [pytest.param(0.25, marks=pytest.mark.slow), 2])
def test_the_bounds_notice_the_wrong_process_noise(process_noise):
    low, high = bounds(100)
    assert not low < cart_nees(Cart(start=None, process_noise=process_noise), 100).mean() < high


def test_random_starts_follow_the_models_prior():
    prior = kfstream.Filter("cart_pendulum").estimate
    starts = np.array(
        [list(next(Cart(start=None).samples(seed=seed)).truth.values()) for seed in range(2000)]
    )
    variances = np.diag(prior.P).copy()
    variances[[0, 2]] = 0.01, 0.1  # of the position and the angle, which the model leaves unknown
    whitened = (starts - prior.x) / np.sqrt(variances)
    assert whitened.T @ whitened / len(starts) == pytest.approx(np.eye(4), abs=0.1)


@pytest.mark.parametrize("marking", ["pi", "red"])
def test_the_aqm_filter_recovers_the_queue_and_the_unmeasured_window(marking):
    filter = kfstream.Filter("aqm")
    samples = list(Aqm(marking=marking).samples(100))
    truth = np.array([list(sample.truth.values()) for sample in samples])
    error = np.array([filter.observe(**sample.message()).x for sample in samples]) - truth
    window_rmse, queue_rmse = np.sqrt((error**2).mean(axis=0))
    assert queue_rmse < Aqm.queue_noise / 2
    assert window_rmse < 0.7 * truth[:, 0].std()  # which is the error of the best constant
