"""What a simulated sensor says, and when."""

import itertools
import math
import random
from collections.abc import Iterable
from typing import Any, NamedTuple

from kfstream_sensors.limits import require_within

NS_PER_SECOND = 10**9
SLOWEST_RATE = 0.01

Seed = int | str


class Sample(NamedTuple):
    """One message. Without a `sensor` it only reports that the input has changed."""

    t_ns: int
    sensor: str | None
    z: float | None
    u: dict[str, float]
    truth: dict[str, float]
    n: int
    noise: float = 0.0  # the standard deviation of z's error; it is not sent

    def message(self) -> dict[str, Any]:
        """The measurement with the wire's keys, which are also those of `Filter.observe`."""
        reading = {} if self.sensor is None else {"sensor": self.sensor, "z": [self.z]}
        return {"t_ns": self.t_ns, **reading, "u": self.u, "truth": self.truth, "n": self.n}


def random_stream(seed: Seed, purpose: str) -> random.Random:
    """A stream for each purpose, so that changing a sensor or the link leaves the truth as it was."""
    return random.Random(f"{seed}/{purpose}")


def steps(seconds: float | None, steps_per_second: int) -> Iterable[int]:
    """The numbers of the steps from time 0 up to but excluding `seconds`; endless for None."""
    if seconds is None:
        return itertools.count()
    require_within(0, 1e9, seconds=seconds)
    return range(math.ceil(round(seconds * steps_per_second, 6)))


class Gauge:
    """A sensor with white Gaussian error, read on the first simulation step at or after each due time."""

    def __init__(self, name: str, rate: float, noise: float, steps_per_second: int, seed: Seed) -> None:
        self._name = name
        self._rate = rate
        self._noise = noise
        self._steps_per_second = steps_per_second
        self._random = random_stream(seed, name)
        self._count = 0

    def due(self, step: int) -> bool:
        return self._rate > 0 and step * self._rate >= self._count * self._steps_per_second

    def error(self) -> float:
        return self._random.gauss(0, self._noise)

    def sample(self, step: int, z: float, u: dict[str, float], truth: dict[str, float]) -> Sample:
        self._count += 1
        t_ns = step * NS_PER_SECOND // self._steps_per_second
        return Sample(t_ns, self._name, z, u, truth, self._count - 1, self._noise)
