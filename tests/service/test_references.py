"""Published results, from a running service that is fed with pyzmq and msgpack alone."""

import math

import numpy as np
import pytest
from pytest import approx

from references import lidar_radar_case, nile_measurements, nile_model


def filtered(peer, name, model, measurements):
    assert peer.ask(op="put_model", model=model | {"name": name})["ok"]
    for measurement in measurements:
        peer.publish(name, measurement)
    return [peer.estimate() for _ in measurements]


def test_the_nile(peer, name):
    estimates = filtered(peer, name, nile_model(), nile_measurements())
    assert [estimates[0]["x"][0], estimates[-1]["x"][0]] == approx([1118.3115, 798.3703], abs=5e-5)
    # For a directly seen scalar, the innovation's variance is R^2 / (R - P).
    terms = [e["nis"] + math.log(math.tau * 15099**2 / (15099 - e["P"][0][0])) for e in estimates]
    assert -sum(terms) / 2 == approx(-641.5856, abs=5e-5)


@pytest.mark.parametrize(
    ("log", "bounds"),
    [
        ("obj_pose-laser-radar-synthetic-input.txt", [0.11, 0.11, 0.52, 0.52]),
        ("sample-laser-radar-measurement-data-1.txt", [0.08, 0.08, 0.60, 0.60]),
    ],
)
def test_lidar_and_radar(peer, name, log, bounds):
    model, measurements = lidar_radar_case(log)
    estimates = filtered(peer, name, model, measurements)
    errors = [np.subtract(e["x"], [e["truth"][state] for state in model["states"]]) for e in estimates]
    assert (np.sqrt(np.mean(np.square(errors), axis=0)) <= bounds).all()
