import itertools

import numpy as np

import kfstream
from serving import walk


def phases(running, readings, start=1):
    healths = [running.observe(t=t, z=z).health for t, z in enumerate(readings, start)]
    return [health for health, _ in itertools.groupby(healths)]


def walked(count, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    return np.cumsum(random.normal(size=count)) + random.normal(0, noise, count)


def test_a_right_model_stays_ok_through_lone_outliers_and_short_gaps():
    readings = walked(20_000)
    readings[::500] += 1000
    readings[np.random.default_rng(1).random(len(readings)) < 0.05] = np.nan
    assert phases(
        kfstream.Filter(walk("walk", sensors={"y": {"H": [[1]], "R": 1, "gate": 0.9999}})), readings
    ) == ["ok"]


def test_it_coasts_through_an_outage():
    assert phases(kfstream.Filter(walk("walk")), [0] * 10 + [None] * 10 + [0]) == ["ok", "coasting", "ok"]


def test_ticks_between_slow_readings_are_not_coasting():
    running, readings = kfstream.Filter(walk("walk")), ([0] + [None] * 19) * 2
    phases(running, readings)
    assert phases(running, readings * 5, start=41) == ["ok"]


def test_too_much_noise_is_overconfidence_until_it_ends():
    readings = walked(600)
    readings[200:300] += np.random.default_rng(1).normal(0, 4, 100)
    assert phases(kfstream.Filter(walk("walk")), readings) == ["ok", "overconfident", "ok"]


def test_a_lock_out_shows_until_readings_pass_the_gate_again():
    model = walk("walk", dynamics={"A": [[0]], "Q": 0.001}, sensors={"y": {"H": [[1]], "R": 1, "gate": 0.99}})
    assert phases(kfstream.Filter(model), [10] * 30)[-2:] == ["locked_out", "ok"]


def test_a_blind_filter_has_diverged():
    blind = kfstream.Filter(walk("walk", dynamics={"A": [[0]], "Q": 0}))
    assert phases(blind, 5.0 * np.arange(100))[-1] == "diverged"


def test_a_covariance_that_runs_away_unseen_has_diverged():
    model = {
        "states": ["seen", "unseen"],
        "initial": {"x": [0, 0], "P": 1},
        "dynamics": {"period": 1, "F": [[1, 0], [0, 1.2]], "Q": 1},
        "sensors": {"y": {"H": [[1, 0]], "R": 1}},
    }
    assert phases(kfstream.Filter(model), [0] * 120) == ["ok", "diverged"]


def test_the_service_shows_health_in_stats_and_events(service):
    with kfstream.Client(service.address) as client:
        client.put_model(walk("health", stream={"timeout": 0.5}))
        items = client.subscribe("health", events=True)
        events = (
            item
            for item in itertools.islice(iter(lambda: items.get(20), None), 40)
            if isinstance(item, kfstream.Event)
        )
        client.send("health", [{"t": t, "z": 5 * (-1) ** t} for t in range(20)])
        first, second = next(events), next(events)
        assert [(event.kind, event.health) for event in (first, second)] == [
            ("health", "overconfident"),
            ("health", "coasting"),
        ]
        assert client.stats("health")["health"] == "coasting"
        assert client.stats("health")["recent_nis"]["y"] > 2.2
        coasting = client.stats()["health"]["coasting"]
        client.delete("health")
        assert client.stats()["health"]["coasting"] == coasting - 1
        assert sum(client.stats()["health"].values()) == client.stats()["instances"]
