"""The claims of the comparison page, on fewer seeds."""

import pytest
from pytest import approx

from experiments import aqm, cart, pendulum
from experiments.common import rms


def test_balanced_the_three_filters_are_close():
    rmse = {kind: rms(errors, (0, 1)) for kind, errors in cart.errors(None, seeds=2).items()}
    assert rmse["kf"] == approx(rmse["ekf"], rel=0.02)
    assert rmse["ukf"] == approx(rmse["ekf"], rel=0.02)


def test_under_a_constant_force_the_ekf_is_five_times_better_than_the_kf():
    rmse = {kind: rms(errors, (0, 1)) for kind, errors in cart.errors(cart.FORCE, seeds=2).items()}
    assert (5 * rmse["ekf"] <= rmse["kf"]).all()
    assert rmse["ekf"][0] < 0.009


@pytest.mark.parametrize("flows", [(60,), (60, 120)])
@pytest.mark.slow
def test_the_delay_aware_filter_beats_the_delay_blind_one(flows):
    rmse = aqm.delay_rmse(flows, seeds=4)
    assert (rmse["Delay-aware"] < rmse["Delay-blind"]).all()


@pytest.mark.parametrize("flows", [42, 78])
@pytest.mark.slow
def test_robust_finds_the_window_better_when_the_number_of_flows_is_wrong(flows):
    rmse = aqm.mismatch_rmse(flows, seeds=1)
    assert 2 * rmse["robust"][0] < rmse["kf"][0]


@pytest.mark.skipif(not pendulum.RECORDING.exists(), reason="the pendulum's recording is not in ../shared")
def test_the_ekf_recovers_a_real_pendulums_rate():
    errors = pendulum.rate_errors()
    assert errors["EKF"] == approx(0.05, abs=0.005)
    assert errors["Differencing"] == approx(2.8, abs=0.05)
