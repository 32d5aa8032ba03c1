"""A network link that loses, delays, repeats and corrupts messages."""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from kfstream_sensors.limits import SettingError, require_within
from kfstream_sensors.sample import NS_PER_SECOND, Sample, Seed, random_stream


@dataclass(frozen=True)
class Link:
    """The link's faults: probabilities for each message, and times in seconds. The default is perfect."""

    loss: float = 0.0
    outage: float = 0.0  # nothing sent in the last `outage` seconds of each `outage_every` arrives
    outage_every: float = 10.0
    delay: float = 0.0
    jitter: float = 0.0  # a further delay, uniform from 0 to this
    duplicates: float = 0.0
    outliers: float = 0.0
    outlier_size: float = 20.0  # in standard deviations of the sensor's noise

    def __post_init__(self) -> None:
        require_within(0, 0.999, loss=self.loss)
        require_within(0, 1, duplicates=self.duplicates, outliers=self.outliers)
        require_within(0, 3600, delay=self.delay, jitter=self.jitter)
        require_within(0, 1e6, outage=self.outage, outlier_size=self.outlier_size)
        require_within(0.001, 1e9, outage_every=self.outage_every)
        if self.outage >= self.outage_every:
            raise SettingError(
                f"an outage of {self.outage:g} s every {self.outage_every:g} s never ends: raise outage-every"
            )

    def deliver(self, samples: Iterable[Sample], seed: Seed = 0) -> Iterator[tuple[int, Sample]]:
        """(arrival time in ns, sample) in order of arrival, from samples in time order. Stamps are kept."""
        random = random_stream(seed, "link")
        cycle_ns = round(self.outage_every * NS_PER_SECOND)
        up_ns = cycle_ns - round(self.outage * NS_PER_SECOND)
        in_flight: list[tuple[int, int, Sample]] = []
        order = itertools.count()

        for sample in samples:
            while in_flight and in_flight[0][0] <= sample.t_ns:
                arrival_ns, _, arrived = heapq.heappop(in_flight)
                yield arrival_ns, arrived
            if sample.t_ns % cycle_ns >= up_ns or random.random() < self.loss:
                continue
            if sample.z is not None and random.random() < self.outliers:
                error = random.choice((-1, 1)) * self.outlier_size * sample.noise
                sample = sample._replace(z=sample.z + error)
            for _ in range(2 if random.random() < self.duplicates else 1):
                transit_ns = round((self.delay + self.jitter * random.random()) * NS_PER_SECOND)
                heapq.heappush(in_flight, (sample.t_ns + transit_ns, next(order), sample))
        for arrival_ns, _, arrived in sorted(in_flight):
            yield arrival_ns, arrived
