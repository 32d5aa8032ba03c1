"""Every bundled model, over random paces and failing sensors: `ok` must mean right, and a fault must end."""

import itertools
import logging
import math

import numpy as np
import pytest

import kfstream
from kfstream.model.files import bundled_names
from marking import slow
from scenarios import bundled, deviations, paced, scenario

# While health is ok, no state is further off than this many deviations for longer than a fault takes to show.
MOST_DEVIATIONS, TIMES_TO_NOTICE = 6, 3
# After a fault, it is ok and right again within this many readings of each sensor.
TIMES_TO_RECOVER = 150
FAULT = range(50, 90)
# The nonlinear systems cannot be followed at just any pace.
PACES = {
    "aqm": ["kilohertz", "50 Hz", "gaps"],
    "battery": ["50 Hz", "1 Hz", "irregular", "gaps"],
    "cart_pendulum": ["kilohertz", "50 Hz"],
    "vehicle": ["50 Hz", "1 Hz", "irregular", "gaps"],
    "textbook": ["1 Hz"],
}
# Those with a rotation are driven by an IMU, and have simulations of their own.
SIMULATED = [name for name in bundled_names() if "rotations" not in bundled(name).to_dict()]
ANY_PACE = ["kilohertz", "irregular", "hours", "any", "weekdays", "monthly"]


@pytest.fixture(autouse=True)
def _no_log(caplog):
    caplog.set_level(logging.ERROR)


def worst_deviation(name, estimate, truth, sensors):
    courses = [truth]
    if name == "vehicle" and not {"speedometer", "compass"} & set(sensors):  # nothing tells forward from back
        courses.append(truth * [1, 1, 1, -1, 1] + [0, 0, math.pi, 0, 0])
    return min(deviations(name, estimate, course).max() for course in courses)


def check_one(name, fault, seed):
    random = np.random.default_rng([seed, *f"{name} {fault}".encode()])
    pace, gate, sensors = random.choice(PACES.get(name, ANY_PACE)), [None, 0.999][seed % 2], None
    if name == "vehicle":
        sensors = ["gps", *(each for each in ("speedometer", "gyro", "compass") if random.random() < 0.5)]
    times = paced(pace, FAULT.stop + TIMES_TO_RECOVER + 10, random)
    run = scenario(name, times, random, fault, FAULT if fault else range(0), sensors)
    running, is_ok, is_right = kfstream.Filter(bundled(name, gate)), [], []
    for measurements, truth in zip(run.readings, run.truth, strict=True):
        estimate = [running.observe(**each) for each in measurements][-1]
        is_ok.append(estimate.health == "ok")
        is_right.append(
            estimate.status == "held" or worst_deviation(name, estimate, truth, sensors) < MOST_DEVIATIONS
        )
    is_ok, is_right, case = np.array(is_ok), np.array(is_right), (name, fault, seed, pace, sensors)
    assert running.outcomes["too_old"] == 0, case
    assert (
        max((len(list(each)) for bad, each in itertools.groupby(is_ok & ~is_right) if bad), default=0)
        <= TIMES_TO_NOTICE
    ), case
    # A linear filter with no gate is the plain Kalman filter: it forgets wild readings only at its own pace.
    # And `seasonal` takes a season to forget a stuck sensor, which was all that it had.
    is_slow = (name, fault) == ("seasonal", "stuck")
    if not (is_slow or (fault == "wild" and gate is None and bundled(name).filter == "kf")):
        assert np.convolve((is_ok & is_right)[FAULT.stop :], np.ones(10)).max() == 10, case
    if not fault:
        assert (is_ok.mean() > 0.8, running.outcomes["invalid"]) == (True, 0), case


@pytest.mark.parametrize("fault", [None, "stuck", "dead", "wild"])
@pytest.mark.parametrize("name", SIMULATED)
def test_ok_means_right_and_it_recovers(name, fault, request):
    for seed in range(40 if request.config.getoption("--long") else 2):
        check_one(name, fault, seed)


@pytest.mark.parametrize("name", SIMULATED)
def test_any_order_of_arrival_gives_the_in_order_result_through_a_fault(name):
    random = np.random.default_rng(list(name.encode()))
    for fault in ("stuck", "wild"):
        times = paced("1 Hz" if name == "textbook" else "50 Hz", 100, random)
        in_order = list(itertools.chain(*scenario(name, times, random, fault, range(40, 70)).readings))
        arrival = np.argsort(
            [each["t"] for each in in_order]
            + random.uniform(0, 0.3 + 4 * (name == "textbook"), len(in_order))
        )
        ends = []
        for measurements in (in_order, [in_order[index] for index in arrival]):
            running = kfstream.Filter(bundled(name, 0.999))
            for each in measurements:
                running.observe(**each)
            ends.append(
                (
                    running.estimate.x.tolist(),
                    running.estimate.P.tolist(),
                    running.estimate.health,
                    running.sensors,
                )
            )
        assert ends[0] == ends[1]
        assert running.outcomes["revised"] > 10


def drive(heading, rate, sensors, random, speed=12.0, smooth=False):
    t = np.arange(0, 60 if rate == 1 else 8, 1 / rate)
    true = {"east": speed * math.cos(heading) * t + 4e5, "north": speed * math.sin(heading) * t}
    true |= {"speedometer": speed, "gyro": 0, "compass": heading}
    noise = {"east": 3, "north": 3, "speedometer": 0.3, "gyro": 0.03, "compass": 0.1}
    log = {name: true[name] + random.normal(0, noise[name], len(t)) for name in ("east", "north", *sensors)}
    track = kfstream.replay(bundled("vehicle"), log | {"t": t}, smooth=smooth)
    later = slice(0 if smooth else len(t) // 3, None)
    position = np.hypot(track.x[:, 0] - true["east"], track.x[:, 1] - true["north"])[later]
    raw = np.hypot(log["east"] - true["east"], log["north"] - true["north"])[later]
    assert position @ position < raw @ raw
    assert np.cos(track.x[later, 2] - heading).mean() > 0.9
    assert (track.x[later, 3] * speed > 0).all()


@pytest.mark.parametrize("rate", [1, *slow(50)])
@pytest.mark.parametrize(
    "sensors",
    [
        pytest.param(each, marks=() if size in (0, 3) else pytest.mark.slow)
        for size in range(4)
        for each in itertools.combinations(("speedometer", "gyro", "compass"), size)
    ],
)
def test_the_vehicle_finds_every_heading(sensors, rate):
    random = np.random.default_rng(0)
    for degrees in range(0, 360, 5 if rate == 1 else 45):
        drive(math.radians(degrees), rate, sensors, random)
    for degrees in (100, 180, 290):
        drive(math.radians(degrees), rate, sensors, random, smooth=True)


def test_the_vehicle_still_reverses_and_reckons_without_gps():
    drive(2.0, 1, ("speedometer", "gyro"), np.random.default_rng(0), speed=-6.0)
    track = kfstream.replay(
        "vehicle", {"t": np.arange(11), "speedometer": np.full(11, 5), "gyro": np.zeros(11)}
    )
    assert (track.x[-1, :2], track.P[-1, 0, 0]) == (pytest.approx([50, 0], abs=0.1), math.inf)
