"""Many copies of a system, each with its own noise and its own link, merged into one stream."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from kfstream.errors import quoted
from kfstream_sensors.aqm import Aqm
from kfstream_sensors.cart import Cart
from kfstream_sensors.limits import SettingError, require_within
from kfstream_sensors.link import Link
from kfstream_sensors.sample import Sample


class Arrival(NamedTuple):
    at_ns: int
    id: str
    sample: Sample


@dataclass(frozen=True)
class Fleet:
    system: Aqm | Cart
    link: Link
    model: str
    size: int
    seconds: float | None
    seed: int

    def __post_init__(self) -> None:
        require_within(1, 10_000, fleet=self.size)
        if self.seconds is not None:
            require_within(0.001, 1e9, seconds=self.seconds)
        if not self.model or self.model.startswith("!") or "/" in self.model or not self.model.isprintable():
            raise SettingError(
                f"{quoted(self.model)} cannot be a model's name; give the name alone, with no /"
            )

    @property
    def ids(self) -> list[str]:
        return [f"{self.model}/{member}" for member in range(self.size)]

    def arrivals(self) -> Iterator[Arrival]:
        members = (self._member(member, id) for member, id in enumerate(self.ids))
        return heapq.merge(*members, key=lambda arrival: arrival.at_ns)

    def _member(self, member: int, id: str) -> Iterator[Arrival]:
        # The first member is the run that the plain generators give for this seed.
        seed = f"{self.seed}/{member}" if member else self.seed
        for at_ns, sample in self.link.deliver(self.system.samples(self.seconds, seed), seed):
            yield Arrival(at_ns, id, sample)
