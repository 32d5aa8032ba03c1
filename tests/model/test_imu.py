"""The bundled `imu`, on motions that SciPy's rotations simulate."""

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import kfstream
from experiments.attitude import angle_errors
from experiments.common import rms
from marking import first_quick, slow

FIELD, BIAS = np.array([0, 20, -44.0]), np.array([0.01, -0.015, 0.008])
GYRO, ACCEL, MAG = (["gx", "gy", "gz"], ["ax", "ay", "az"], ["mx", "my", "mz"])
UPSIDE_DOWN = Rotation.from_euler("xz", [180, 180], degrees=True)


def waved(seconds=40, rate=100, rest=5, start=UPSIDE_DOWN, seed=0, field=lambda t: FIELD, force=3):
    """A sensor that lies still and is then waved about: its log, and its true attitudes."""
    random = np.random.default_rng(seed)
    t, step = np.arange(seconds * rate) / rate, 1 / rate
    phases = random.uniform(0, 7, (2, 3))

    def strength(t):
        return (1 + np.tanh(2 * (t[:, None] - rest - 2))) / 2 if rest else 1

    def attitude(t):
        return start * Rotation.from_rotvec(strength(t) * np.sin(np.outer(t, [0.9, 1.3, 0.7]) + phases[0]))

    def position(t):
        pace = np.array([3.1, 2.3, 3.7])
        return strength(t) * force / pace**2 * np.sin(np.outer(t, pace) + phases[1])

    acceleration = (position(t) - 2 * position(t - step / 2) + position(t - step)) / (step / 2) ** 2
    readings = [
        (GYRO, (attitude(t - step).inv() * attitude(t)).as_rotvec() / step + BIAS, 0.003),
        (ACCEL, attitude(t - step / 2).inv().apply(acceleration + np.array([0, 0, 9.81])), 0.05),
        (MAG, attitude(t).inv().apply(field(t[:, None])), 0.5),
    ]
    log = {"t": t}
    for names, values, noise in readings:
        log |= zip(names, random.normal(values, noise).T, strict=True)
    return log, attitude(t)


def errors_after(seconds, log, truth, **options):
    """The RMS total and inclination errors from then on."""
    track, later = kfstream.replay("imu", log, **options), log["t"] >= seconds
    return rms(angle_errors(track.x[later, :4], truth[later]), axis=0)


@pytest.mark.parametrize("rate", [10, 100, *slow(33, 1000)])
def test_it_starts_upside_down_at_any_rate(rate):
    assert all(errors_after(2, *waved(rate=rate)) < [2, 1])


@pytest.mark.parametrize("seed", first_quick(range(12), 2))
def test_it_starts_in_motion_at_any_attitude(seed):
    log, truth = waved(rest=0, start=Rotation.random(rng=seed), seed=seed, force=6)
    assert all(errors_after(20, log, truth) < [3, 1.5])


def test_the_unit_of_the_magnetometer_does_not_matter():
    log, _ = waved(10)
    ends = [
        kfstream.replay("imu", log | {m: log[m] * unit for m in MAG}).x[-1, :4] for unit in (1, 1e-6, 1e3)
    ]
    assert ends[1:] == [approx(ends[0], abs=1e-9)] * 2


def test_without_a_magnetometer_the_heading_holds_and_is_said_to_be_unknown():
    log, truth = waved(start=Rotation.from_euler("xy", [100, 40], degrees=True))
    log = {name: column for name, column in log.items() if name not in MAG}
    assert all(errors_after(2, log, truth) < [3, 1])
    track = kfstream.replay("imu", log)
    assert track.outputs_var["yaw"][-1] > 1
    assert track.x[-1, 4:7] == approx(BIAS, abs=1e-3)


def test_a_magnet_is_ignored():
    log, truth = waved(60)
    log["mx"] += 40 * (abs(log["t"] - 30) < 15)
    assert all(errors_after(2, log, truth) < [2, 1])


def test_a_field_that_has_changed_for_good_is_accepted():
    log, truth = waved(120, rate=50, field=lambda t: FIELD + (t < 8) * np.array([10, 10, -20]))
    assert all(errors_after(100, log, truth) < [4, 1])


def test_it_finds_the_attitude_again_after_a_gap():
    log, truth = waved(50)
    kept = abs(log["t"] - 20) > 1.5
    assert all(errors_after(35, {name: log[name][kept] for name in log}, truth[kept]) < [3, 1])


def test_it_finds_the_attitude_again_after_a_turn_that_the_gyroscope_missed():
    log, truth = waved(80, rate=50)
    log["gx"][1000:1005] += 15
    assert all(errors_after(60, log, truth) < [4, 1])
    assert "overconfident" in healths({name: column[:1200] for name, column in log.items()})


def healths(log):
    running, names = kfstream.Filter("imu"), GYRO + ACCEL + MAG
    return [
        running.observe(t=t, u={name: log[name][k] for name in names}).health for k, t in enumerate(log["t"])
    ]


def test_health_is_ok_unless_a_unit_is_wrong():
    log, _ = waved(12, rate=50)
    assert set(healths(log)) == {"ok"}
    assert healths(log | {a: log[a] / 9.81 for a in ACCEL})[-1] == "overconfident"
    assert healths(log | {g: np.degrees(log[g]) for g in GYRO})[-1] == "overconfident"


def test_live_with_a_slow_and_late_magnetometer_in_messages_of_its_own():
    log, truth = waved(20)
    running = kfstream.Filter("imu")
    for k, t in enumerate(log["t"].tolist()):
        if k % 10 == 3:
            running.observe(t=(k - 3) / 100 + 1e-4, u={name: log[name][k - 3] for name in MAG})
        estimate = running.observe(t=t, u={name: log[name][k] for name in GYRO + ACCEL})
    assert (estimate.status, estimate.health) == ("updated", "ok")
    assert all(angle_errors(estimate.x[None, :4], truth[-1])[0] < [2, 1])
    angles = [estimate.outputs[name] for name in ("roll", "pitch", "yaw")]
    assert (Rotation.from_euler("xyz", angles) * truth[-1].inv()).magnitude() < np.radians(2)


def test_smoothing_is_better_than_filtering():
    run = waved(20, rate=50, rest=0)
    assert all(errors_after(7, *run, smooth=True) < errors_after(7, *run))


def test_any_order_of_arrival_gives_the_in_order_result():
    log, _ = waved(3, rest=0)
    ends, late = [], np.argsort(log["t"] + np.random.default_rng(0).uniform(0, 0.05, 300))
    for order in (range(300), late):
        running = kfstream.Filter("imu")
        for k in order:
            running.observe(t=log["t"][k], u={name: log[name][k] for name in GYRO + ACCEL + MAG})
        ends.append(running.estimate.x.tolist())
    assert ends[0] == ends[1]
