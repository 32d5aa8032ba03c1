import numpy as np
import pytest
from pytest import approx

import kfstream
from experiments.learning import NIS_BOUNDS, SETTLED_AT, noise_step
from marking import first_quick
from serving import walk

LOW, HIGH = NIS_BOUNDS


def run(*settings, **factors):
    """The mean NIS and the usual scales, once settled after the step."""
    nis, scales = noise_step(*settings, **factors)
    return nis[SETTLED_AT:].mean(), np.median(scales[SETTLED_AT:], axis=0)


@pytest.mark.parametrize("seed", first_quick(range(3)))
@pytest.mark.parametrize(("Q_factor", "R_factor"), [(1, 10), (10, 1), (1, 0.1), (1, 1)])
def test_a_step_in_the_noise_is_followed_and_put_down_to_the_right_one(seed, Q_factor, R_factor):
    nis, scales = run(True, seed, Q_factor, R_factor)
    assert LOW < nis < HIGH
    assert np.log(scales) == approx(np.log([Q_factor, R_factor]), abs=np.log(2))


def test_without_it_the_nis_stays_out_of_bounds():
    assert run(False, 0, R_factor=10)[0] > 5


def test_the_scales_keep_to_their_bounds():
    assert run({"Q": [1, 1], "R": [0.5, 3]}, 0, R_factor=10)[1] == approx([1, 3], rel=0.02)


def test_a_reading_with_its_own_R_leaves_the_sensors_alone():
    running = kfstream.Filter(walk("walk", adaptive=True))
    for t in range(50):
        running.observe(t=t, z=(-1) ** t, R=4)
    assert running.noise_scales["R"] == {"y": [1]}
