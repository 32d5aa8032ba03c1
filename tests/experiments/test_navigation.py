"""The targets on real recordings."""

import pytest
from pytest import approx

from experiments import navigation
from references import SHARED

DATA = SHARED / "data"
pytestmark = pytest.mark.skipif(not DATA.exists(), reason="the public logs are not in ../shared")


@pytest.mark.slow
@pytest.mark.parametrize(("wheels", "heading", "most"), [(0, 200, 2.9), (1, 100, 1.7)])
def test_ins_bridges_the_outages(wheels, heading, most):
    assert navigation.outage_error(DATA, wheels, heading) < most


def test_a_cauchy_loss_halves_the_error_among_buildings():
    assert navigation.ranges_error(DATA, "cauchy") < 16
    assert navigation.ranges_error(DATA, None) > 30


@pytest.mark.slow
def test_the_robot_ends_at_its_mark():
    assert navigation.bag_miss(DATA) < navigation.BAG_TOLERANCE


def test_on_the_drone_modes_beat_any_single_filter_as_filterpys_do():
    (single, peers_single), (modes, peers_modes) = navigation.drone_errors(DATA).values()
    assert (single, modes) == approx((peers_single, peers_modes), abs=1e-9)
    assert modes < single
