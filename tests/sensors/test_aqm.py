import numpy as np
import pytest

from kfstream.errors import KfstreamError
from kfstream_sensors import Aqm
from kfstream_sensors.aqm import Bottleneck

N, C, R = 60, 3750, 0.246


def run(seconds, **settings):
    samples = Aqm(**settings).samples(seconds)
    return np.array([(s.truth["W"], s.truth["q"], s.u["p"], s.z) for s in samples]).T


def test_the_published_equilibrium_holds():
    link = Bottleneck(N)
    for _ in range(160 * 30):
        link.advance(0.008461, N)
    assert link.window == pytest.approx(15.375, abs=0.001)
    assert link.queue == pytest.approx(175, abs=0.05)


def response(frequency):
    """q/p at one frequency, by a small sine on p and a least-squares fit once the start has died away."""
    link = Bottleneck(N)
    t = np.arange(160 * 60) / 160
    queue = []
    for middle in t + 1 / 320:
        queue.append(link.queue)
        link.advance(link.resting_probability + 1e-6 * np.sin(frequency * middle), N)
    basis = np.column_stack([np.sin(frequency * t), np.cos(frequency * t), np.ones_like(t)])
    in_phase, quadrature, _ = np.linalg.lstsq(basis[4000:], queue[4000:])[0]
    return complex(in_phase, quadrature) / 1e-6


@pytest.mark.parametrize("frequency", [0.2, 0.5, 2, 8])
def test_small_signals_follow_the_linearised_plant(frequency):
    s = 1j * frequency
    lag = np.exp(-s * R)
    window = s + N / (R**2 * C) * (1 + lag)
    exact = -117187.5 * lag / (window * (s + 1 / R) + N / R * (1 - lag) / (R**2 * C))
    # The usual form neglects the delay of W and q inside the window's equation, which holds below 1/R.
    usual = -117187.5 * lag / ((s + 0.5288) * (s + 4.065))
    measured = response(frequency)
    assert measured == pytest.approx(exact, rel=0.002)
    if frequency < 1 / R:
        assert measured == pytest.approx(usual, rel=0.05)


def test_pi_returns_the_queue_to_its_target_after_a_change_of_load():
    W, q, _, _ = run(300, flows=(60, 90), flows_every=150, process_noise=0)
    change = len(q) // 2
    assert q[change:].max() > 400
    assert q[[change - 1, -1]] == pytest.approx(200, abs=0.5)
    assert W[[change - 1, -1]] == pytest.approx((R * C + 25) / np.array([60, 90]), rel=0.001)


def test_red_settles_where_its_ramp_meets_the_flows():
    _, q, p, _ = run(200, marking="red", process_noise=0)
    assert p[-1] == pytest.approx(0.1 * (q[-1] - 150) / 550, rel=0.001)
    assert p[-1] == pytest.approx(2 * (N / (R * C + q[-1] - 175)) ** 2, rel=0.001)


def test_the_buffer_fills_drops_and_empties():
    W, q, p, _ = run(30, marking="red", flows=(60, 400, 10), flows_every=10)
    assert (q.min(), q.max()) == (0, 800)
    assert W.min() >= 1
    assert 0.1 < p.max() <= 1  # past the top of RED's ramp: these are drops


def test_readings_have_their_rate_and_noise():
    _, q, _, z = run(50, queue_rate=100, queue_noise=5)
    assert len(z) == 5000
    assert np.std(z - q) == pytest.approx(5, rel=0.04)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"marking": "RED"}, "did you mean 'red'"), ({"flows": (60, 0)}, "flows"), ({"flows": 60}, "tuple")],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(KfstreamError, match=cause):
        Aqm(**settings)
