import math

import numpy as np
import pytest

from kfstream import Estimate, load_model
from kfstream_clients.demo import view
from kfstream_clients.demo.scenes import Scene
from kfstream_clients.demo.score import Score


def answer(t_ns, status, x, reading_t_ns, z, true_x, sensor="encoder"):
    truth = dict.fromkeys(["x", "v", "theta", "omega"], true_x)
    return Estimate("cart", 0, t_ns, np.full(4, x), np.eye(4), status, sensor, 0, reading_t_ns, [z], truth)


@pytest.fixture
def score():
    model = load_model("cart_pendulum").to_dict()
    return Score(Scene("Cart", "cart", (), model, {"encoder": "x", "tilt": "theta"}))


def test_a_late_reading_and_its_estimate_are_each_held_to_the_truth_of_their_own_time(score):
    score.add(answer(2, "updated", x=21, reading_t_ns=2, z=23, true_x=20))
    score.add(answer(2, "revised", x=19, reading_t_ns=1, z=13, true_x=10))
    assert (score.estimated["x"].value, score.raw["x"].value) == (1, 3)
    assert score.estimated["x"].count == score.raw["x"].count == 2


def test_a_gated_reading_counts_for_the_estimate_but_not_among_the_accepted(score):
    score.add(answer(1, "updated", x=1, reading_t_ns=1, z=2, true_x=0))
    score.add(answer(2, "gated", x=7, reading_t_ns=2, z=14, true_x=0))
    assert (score.estimated["x"].value, score.raw["x"].value, score.accepted["x"].value) == (5, 10, 2)
    assert score.estimated["theta"].value is None


def test_a_state_is_not_scored_while_it_is_unknown(score):
    first = answer(1, "updated", x=1, reading_t_ns=1, z=2, true_x=0)
    first.P[1, 1] = math.inf
    score.add(first)
    assert (score.estimated["v"].count, score.estimated["omega"].count) == (0, 1)
    assert "v=? " in view.line(score)


def test_angles_wrap(score):
    score.add(answer(1, "updated", x=-3.1, reading_t_ns=1, z=-3, true_x=3.1, sensor="tilt"))
    assert score.estimated["theta"].value == pytest.approx(math.tau - 6.2)
    assert score.raw["theta"].value == pytest.approx(math.tau - 6.1)
