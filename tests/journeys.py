"""A walk and a drive, as an IMU and a GPS receiver would log them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

TICK = 0.001


@dataclass
class Journey:
    log: dict
    t: np.ndarray
    position: np.ndarray  # of the antenna
    attitude: Rotation

    def errors(self, track):
        """For each estimate: the position's in metres, and the attitude's in degrees."""
        at = np.round(track.t / TICK).astype(int)
        turn = Rotation.from_quat(track.x[:, 6:10], scalar_first=True) * self.attitude[at].inv()
        return track.x[:, :3] - self.position[at], np.degrees(turn.magnitude())


def _wander(t, random, size, period):
    rates, phases = 2 * np.pi / period * random.uniform(0.5, 1.5, (3, 1)), random.uniform(0, 7, (3, 1))
    return size * np.sin(rates * t + phases).sum(axis=0) / 1.5**0.5


def journey(kind, seed, *, rate=100, noise=0.01, fixes=4, rest=0, seconds=120, antenna=0.05, outage=(0, 0)):
    """`kind` is "walk" or "drive". It starts in motion, or after `rest` seconds. The IMU faces any way."""
    random, t = np.random.default_rng(seed), np.arange(round(seconds / TICK)) * TICK
    going = (1 + np.tanh(t - rest - 3)) / 2 if rest else np.ones(len(t))
    moved = np.cumsum(going) * TICK
    course = random.uniform(0, 7) + _wander(moved, random, 1.0, 40)
    if kind == "walk":
        speed = going * (1.3 + 0.15 * np.sin(11 * t))
        climb = going * 0.2 * np.cos(11 * t)
        swaying = [
            _wander(moved, random, size, 8) + _wander(moved, random, 0.04, 1) for size in (0.7, 0.15, 0.15)
        ]
        body, mount = [course + swaying[0], *swaying[1:]], Rotation.random(random_state=seed)
    else:
        speed = going * (12 + _wander(moved, random, 3, 40))
        slope = _wander(moved, random, 0.03, 30)
        climb, body = speed * np.tan(slope), [course, slope, 0 * t]
        mount = Rotation.from_euler("ZYX", [random.uniform(0, 7), *random.normal(0, 0.1, 2)])
    attitude = Rotation.from_euler("ZYX", np.transpose(body)) * mount
    velocity = np.transpose([speed * np.cos(course), speed * np.sin(course), -climb])
    position = (np.cumsum(velocity, axis=0) - velocity / 2) * TICK + attitude.apply(
        random.normal(0, antenna, 3)
    )

    each = round(1 / rate / TICK)
    stamps = np.arange(each, len(t), each)
    gained = np.cumsum(attitude.inv().apply(np.gradient(velocity, TICK, axis=0) - [0, 0, 9.8]), axis=0)
    imu = np.hstack(
        [
            (attitude[stamps - each].inv() * attitude[stamps]).as_rotvec() * rate,
            (gained[stamps] - gained[stamps - each]) / each,
        ]
    )
    imu = imu * random.normal(1, 0.003, 6) + random.normal(0, [0.005] * 3 + [0.08] * 3)
    imu += random.normal(0, [3e-4] * 3 + [5e-3] * 3, imu.shape) * rate**0.5
    fixed = np.arange(3, len(t), round(1 / fixes / TICK))
    fixed = fixed[(t[fixed] < outage[0]) | (t[fixed] >= outage[1])]
    rows = np.full((len(stamps) + len(fixed), 10), np.nan)
    rows[:, 0], rows[: len(stamps), 1:7] = t[np.concatenate([stamps, fixed])], imu
    rows[len(stamps) :, 7:] = position[fixed] + random.normal(0, noise, (len(fixed), 3)) * [1, 1, 2]
    names = ["t", "gx", "gy", "gz", "ax", "ay", "az", "north", "east", "down"]
    return Journey(dict(zip(names, rows[np.argsort(rows[:, 0])].T, strict=True)), t, position, attitude)
