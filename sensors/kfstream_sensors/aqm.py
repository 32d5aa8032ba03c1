"""A router's queue under TCP load: the delayed fluid model of Misra, Gong and Towsley."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from kfstream.errors import quoted, suggestion
from kfstream_sensors.limits import SettingError, require_within
from kfstream_sensors.sample import SLOWEST_RATE, Gauge, Sample, Seed, random_stream, steps

_STEPS_PER_SECOND = 160  # the PI controller's rate
_STEP = 1 / _STEPS_PER_SECOND

_CAPACITY = 3750.0  # packets/s
_BUFFER = 800.0
_START_QUEUE = 175.0
_PROPAGATION = 0.246 - _START_QUEUE / _CAPACITY
_NOISE_DENSITIES = (0.5, 200.0)  # of the window and the queue, packets^2/s


class Bottleneck:
    """The flows and the queue, which start at rest. With round trip R = q/C + Tp:

    W' = 1/R - W(t) W(t-R) p(t-R) / (2 R(t-R))        q' = N W/R - C
    """

    def __init__(self, flows: float) -> None:
        self.queue = _START_QUEUE
        self.window = _round_trip(self.queue) * _CAPACITY / flows
        self.resting_probability = min(1.0, 2 / self.window**2)
        # W p / R, the rate of marks that one flow earned, over each past step; the newest is first.
        depth = math.ceil(_round_trip(_BUFFER) / _STEP) + 2
        resting = self.window * self.resting_probability / _round_trip(self.queue)
        self._marks = deque([resting] * depth, maxlen=depth)

    def with_overflow(self, p: float, flows: float) -> float:
        """The probability of a mark or, when the buffer is full, a drop."""
        if self.queue < _BUFFER:
            return p
        offered = flows * self.window / _round_trip(self.queue)
        return p + (1 - p) * max(0.0, 1 - _CAPACITY / offered)

    def advance(self, p: float, flows: float, window_kick: float = 0, queue_kick: float = 0) -> None:
        """One step of the midpoint rule, with p held."""
        dW, dq = self._rates(self.window, self.queue, flows, _STEP / 2)
        window, queue = _bounded(self.window + dW * _STEP / 2, self.queue + dq * _STEP / 2)
        dW, dq = self._rates(window, queue, flows, _STEP)
        self._marks.appendleft(window * p / _round_trip(queue))
        self.window, self.queue = _bounded(
            self.window + dW * _STEP + window_kick, self.queue + dq * _STEP + queue_kick
        )

    def _rates(self, window: float, queue: float, flows: float, since_newest: float) -> tuple[float, float]:
        """`since_newest` is the time from the middle of the last finished step."""
        round_trip = _round_trip(queue)
        whole, part = divmod((round_trip - since_newest) / _STEP, 1)
        marks = (1 - part) * self._marks[int(whole)] + part * self._marks[int(whole) + 1]
        return 1 / round_trip - window * marks / 2, flows * window / round_trip - _CAPACITY


def _round_trip(queue: float) -> float:
    return queue / _CAPACITY + _PROPAGATION


def _bounded(window: float, queue: float) -> tuple[float, float]:
    return max(1.0, window), max(0.0, min(_BUFFER, queue))


class Red:
    """Random early detection: the probability ramps up with a slow average of the queue."""

    _LOW, _HIGH, _TOP_PROBABILITY, _POLE = 150.0, 700.0, 0.1, 0.005

    def __init__(self, p: float) -> None:
        self._average = self._LOW + (self._HIGH - self._LOW) * min(1, p / self._TOP_PROBABILITY)

    def probability(self, queue: float) -> float:
        self._average += self._POLE * _STEP * (queue - self._average)
        if self._average > self._HIGH:
            return 1.0
        return max(0.0, self._TOP_PROBABILITY * (self._average - self._LOW) / (self._HIGH - self._LOW))


class Pi:
    """The proportional-integral controller of Hollot, Misra, Towsley and Gong."""

    _TARGET, _A, _B = 200.0, 1.822e-5, 1.816e-5

    def __init__(self, p: float) -> None:
        self._p = p
        self._last_error = _START_QUEUE - self._TARGET

    def probability(self, queue: float) -> float:
        error = queue - self._TARGET
        self._p = max(0.0, min(1.0, self._p + self._A * error - self._B * self._last_error))
        self._last_error = error
        return self._p


_MARKERS: dict[str, type[Red | Pi]] = {"pi": Pi, "red": Red}


@dataclass(frozen=True, kw_only=True)
class Aqm:
    """The system's settings, in packets and seconds. The defaults suit the bundled `aqm` model."""

    states: ClassVar = ("W", "q")
    sensors: ClassVar = ("queue",)
    inputs: ClassVar = ("p",)

    marking: str = "pi"
    flows: tuple[int, ...] = (60,)  # the load takes each in turn, then starts over
    flows_every: float = 20.0
    process_noise: float = 1.0  # scales both noise densities
    queue_rate: float = 40.0
    queue_noise: float = 20.0

    def __post_init__(self) -> None:
        if self.marking not in _MARKERS:
            raise SettingError(
                f"unknown marking {quoted(self.marking)}: {suggestion(self.marking, _MARKERS)}"
            )
        if not isinstance(self.flows, tuple | list) or not self.flows:
            raise SettingError("flows must be a tuple of one or more numbers, such as (60,)")
        for flows in self.flows:
            require_within(1, 900, flows=flows)  # with more, a window of one packet is already too much
        require_within(_STEP, 1e9, flows_every=self.flows_every)
        require_within(0, 100, process_noise=self.process_noise)
        require_within(SLOWEST_RATE, _STEPS_PER_SECOND, queue_rate=self.queue_rate)
        require_within(0, 1e4, queue_noise=self.queue_noise)

    def samples(self, seconds: float | None = None, seed: Seed = 0) -> Iterator[Sample]:
        """The messages of one run, in time order from 0."""
        gauge = Gauge("queue", self.queue_rate, self.queue_noise, _STEPS_PER_SECOND, seed)
        gauss = random_stream(seed, "aqm").gauss
        window_shake, queue_shake = (math.sqrt(self.process_noise * Q * _STEP) for Q in _NOISE_DENSITIES)
        link = Bottleneck(self.flows[0])
        marker = _MARKERS[self.marking](link.resting_probability)

        for step in steps(seconds, _STEPS_PER_SECOND):
            flows = self.flows[int(step / (self.flows_every * _STEPS_PER_SECOND)) % len(self.flows)]
            p = link.with_overflow(marker.probability(link.queue), flows)
            if gauge.due(step):
                truth = {"W": link.window, "q": link.queue}
                yield gauge.sample(step, link.queue + gauge.error(), {"p": p}, truth)
            link.advance(p, flows, gauss(0, window_shake), gauss(0, queue_shake))
