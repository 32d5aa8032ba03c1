"""The three ways into a filter. Each takes a model and measurements, and says how the filter ended."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest

import kfstream

names = (f"case{number}" for number in itertools.count())
RESET = object()


@dataclass
class End:
    t_ns: int
    x: np.ndarray
    P: np.ndarray
    outcomes: Counter
    health: str | None = None

    def is_at(self, x, P):
        assert self.x == pytest.approx(np.array(x, float, ndmin=1), rel=1e-12, abs=1e-30)
        assert pytest.approx(np.array(P, float, ndmin=2), rel=1e-12, abs=1e-30) == self.P
        return True


def in_process(model, measurements, client):
    running = kfstream.Filter(model)
    for measurement in measurements:
        running.reset() if measurement is RESET else running.observe(**measurement)
    estimate = running.estimate
    return End(estimate.t_ns, estimate.x, estimate.P, +Counter(running.outcomes), estimate.health)


def in_replay(model, measurements, client):
    if RESET in measurements:
        pytest.skip("a log has no reset")
    track = kfstream.replay(model, measurements, as_arrived=True)
    (health,) = track.summary["health"]
    return End(track.t_ns[-1], track.x[-1], track.P[-1], +Counter(track.summary["outcomes"]), health)


def on_the_wire(model, measurements, client):
    id = client.put_model(model | {"name": next(names)})
    for measurement in measurements:
        client.reset(id) if measurement is RESET else client.enqueue(id, **measurement)
    client.flush()
    estimate = client.get(id)
    return End(estimate.t_ns, estimate.x, estimate.P, +Counter(client.stats(id)["outcomes"]), estimate.health)
