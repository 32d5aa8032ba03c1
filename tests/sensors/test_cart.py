import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kfstream.errors import KfstreamError
from kfstream_sensors import Cart

M, m, length, g = 0.5, 0.2, 0.3, 9.81


def truths(cart, seconds, seed=0):
    by_time = {sample.t_ns: list(sample.truth.values()) for sample in cart.samples(seconds, seed)}
    return np.array(list(by_time)) / 1e9, np.array(list(by_time.values()))


def newton(t, state, force, friction):
    """Newton's laws for the two bodies, with the rod's thrust as a third unknown."""
    _, v, theta, omega = state
    s, c = math.sin(theta), math.cos(theta)
    a, alpha, _ = np.linalg.solve(
        [[M, 0, s], [m, m * length * c, -s], [0, -m * length * s, -c]],
        [force - friction * v, m * length * omega**2 * s, m * length * omega**2 * c - m * g],
    )
    return v, a, omega, alpha


def test_motion_under_a_constant_force_matches_scipy():
    t, x = truths(Cart(force=1.0, process_noise=0), 3)
    exact = solve_ivp(newton, (0, 3), [0, 0, 0.1, 0], t_eval=t, args=(1.0, 0.1), rtol=1e-11, atol=1e-12).y.T
    error = x - exact
    error[:, 2] = np.angle(np.exp(1j * error[:, 2]))
    assert abs(exact[:, 2]).max() > math.pi >= abs(x[:, 2]).max()
    assert abs(error).max() < 1e-3


def test_energy_and_momentum_are_conserved_without_friction():
    _, v, theta, omega = truths(Cart(force=0.0, friction=0, process_noise=0, start=(0, 1, 1, 2)), 20)[1].T
    bob_v = v + length * omega * np.cos(theta)
    energy = (M * v**2 + m * bob_v**2 + m * (length * omega * np.sin(theta)) ** 2) / 2
    assert np.ptp(energy + m * g * length * np.cos(theta)) < 1e-5
    assert np.ptp(M * v + m * bob_v) < 1e-5


def test_the_controller_balances_from_any_start_of_the_prior():
    for seed in range(40):
        _, x = truths(Cart(start=None), 6, seed)
        assert abs(x[-100:, 2]).max() < 0.1
        assert abs(x[-100:, 0]).max() < 1


def test_sensors_have_their_rates_and_noise():
    samples = list(Cart(encoder_rate=30, encoder_noise=0.05, tilt_rate=70).samples(50))
    for sensor, state, count, noise in [("encoder", "x", 1500, 0.05), ("tilt", "theta", 3500, 0.02)]:
        own = [sample for sample in samples if sample.sensor == sensor]
        assert [sample.n for sample in own] == list(range(count))
        assert np.std([sample.z - sample.truth[state] for sample in own]) == pytest.approx(noise, rel=0.06)


def test_every_change_of_force_is_reported_even_between_readings():
    samples = list(Cart(encoder_rate=10, tilt_rate=0).samples(1))
    assert [sample.t_ns for sample in samples] == list(range(0, 10**9, 10**7))
    assert set(samples[1].message()) == {"t_ns", "u", "truth", "n"}


def test_the_truth_depends_on_the_seed_and_not_on_the_sensors():
    truth = truths(Cart(), 1, seed=1)[1]
    assert np.array_equal(truth, truths(Cart(tilt_rate=5, encoder_noise=1), 1, seed=1)[1])
    assert not np.array_equal(truth, truths(Cart(), 1, seed=2)[1])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"tilt_rate": 101}, "tilt-rate"),
        ({"force": math.nan}, "force"),
        ({"tilt_rate": 0, "encoder_rate": 0}, "at least"),
        ({"start": (0, 0)}, "start"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(KfstreamError, match=cause):
        Cart(**settings)
