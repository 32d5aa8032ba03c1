"""Estimates and events, as Python programs see them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.stamps import NS


@dataclass(slots=True, eq=False)
class Estimate:
    """The belief of one filter at one time.

    `status` is the outcome of the measurement that caused it. `reading_t_ns`, `z`, `truth`, `u`, `R`, `params`
    and `n` are that measurement's own; after a late one they are older than `t`.
    The time is None until a filter has one.
    """

    id: str
    seq: int
    t_ns: int | None
    x: NDArray[np.float64]
    P: NDArray[np.float64]
    status: str
    sensor: str | None = None
    nis: float | None = None
    reading_t_ns: int | None = None
    z: list[float | None] | None = None
    truth: dict[str, float | None] | None = None
    health: str | None = None
    u: dict[str, float | None] | None = None
    R: Any = None
    params: dict[str, float | None] | None = None
    n: int | None = None

    @property
    def t(self) -> float | None:
        """The time in seconds."""
        return None if self.t_ns is None else self.t_ns / NS


@dataclass(frozen=True, slots=True)
class Event:
    """A refusal or a warning about one id. `count` is how many like it this one stands for."""

    id: str
    kind: str
    message: str
    count: int = 1
    t_ns: int | None = None
    health: str | None = None  # the new one, if the kind is `health`


def echoed(z: Sequence[float]) -> list[float | None] | None:
    """Readings as an estimate repeats them."""
    for value in z:
        if value != value:
            return [value if value == value else None for value in z]
    return list(z) or None


def read_estimate(fields: dict[str, Any]) -> Estimate:
    optional = map(
        fields.get, ("sensor", "nis", "reading_t_ns", "z", "truth", "health", "u", "R", "params", "n")
    )
    x, P = np.array(fields["x"]), np.array(fields["P"])
    return Estimate(fields["id"], fields["seq"], fields["t_ns"], x, P, fields["status"], *optional)


def read_estimates(fields: dict[str, Any]) -> Iterator[Estimate]:
    """Each estimate of a message: one, or the rows of a block."""
    if not isinstance(fields["t_ns"], bytes):
        yield read_estimate(fields)
        return
    t_ns, seq, stamps = (
        np.frombuffer(fields[key], "<i8").tolist() for key in ("t_ns", "seq", "reading_t_ns")
    )
    x, z = (np.frombuffer(fields[key], "<f8").reshape(len(t_ns), -1) for key in ("x", "z"))
    P = np.frombuffer(fields["P"], "<f8").reshape(*x.shape, -1)
    for row, nis in enumerate(np.frombuffer(fields["nis"], "<f8").tolist()):
        id = f"{fields['id']}/{fields['keys'][row]}" if "keys" in fields else fields["id"]
        belief = t_ns[row], x[row].copy(), P[row].copy(), fields["status"][row]
        reading = (
            fields["sensor"],
            nis if nis == nis else None,
            stamps[row],
            echoed(z[row].tolist()),
        )
        yield Estimate(id, seq[row], *belief, *reading, health=fields["health"][row])


def read_event(fields: dict[str, Any]) -> Event:
    return Event(*(fields.get(key) for key in ("id", "kind", "message", "count", "t_ns", "health")))  # type: ignore[arg-type]
