"""Estimates as they go on the wire."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgpack
import numpy as np

from kfstream.native.structs import Matrix, Vector
from kfstream.protocol.estimates import Estimate, echoed
from kfstream.protocol.measurements import Block, Measurement
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.stamps import NS
from kfstream.timeline import records as r
from kfstream.timeline.records import Results

# What an estimate repeats of its measurement: the readings by channel, and its other fields if it has any.
Echo = tuple[Sequence[float], dict[str, Any] | None]
_ECHOED = ("truth", "u", "R", "params", "n")
_STATUSES, _HEALTHS = (np.array(list(map(msgpack.packb, words))) for words in (OUTCOMES, HEALTH))
_PACKED_ZERO = msgpack.packb(0.0)
_BIN_32 = b"\xc6"
_PLACEHOLDERS = len(msgpack.packb({"x": None, "P": None})) - 1
_MOST_BYTES_AT_ONCE = 1 << 16


def echo_of(z: Sequence[float], measurement: Measurement) -> Echo:
    given = measurement.__dict__
    return z, {name: given[name] for name in _ECHOED if given[name] is not None} or None


class EstimatePacker:
    """One model's estimates as msgpack.

    Making lists of x and P, only to pack them, would take a third of the service's time. Packed floats have
    a fixed size, so NumPy writes them straight into copies of one packed example.
    """

    def __init__(self, states: int, sensor_names: Sequence[str | None]) -> None:
        self._packer = msgpack.Packer(buf_size=1024)
        self._pack, self._states, self._sensor_names = self._packer.pack, states, sensor_names
        self._example = self.moments_of(np.zeros(states), np.zeros((states, states)))
        self._make_room(1)

    def _make_room(self, rows: int) -> None:
        n, size = self._states, len(self._example)
        self._bytes, row = bytearray(self._example * rows), len(self._pack([0.0] * n))
        x_at = self._example.index(_PACKED_ZERO) + 1
        P_at = size - (n - 1) * row - n * len(_PACKED_ZERO) + 1
        self._x = np.ndarray((rows, n), ">f8", self._bytes, x_at, (size, len(_PACKED_ZERO)))
        self._P = np.ndarray((rows, n, n), ">f8", self._bytes, P_at, (size, row, len(_PACKED_ZERO)))

    def moments_of(self, x: Vector, P: Matrix) -> bytes:
        return self._pack({"x": x.tolist(), "P": P.tolist()})[1:]  # type: ignore[no-any-return]

    def moments(self, out: Results) -> Iterator[bytes]:
        """`moments_of` each result."""
        size, end = len(self._example), out.count
        most = max(1, _MOST_BYTES_AT_ONCE // size)
        for first in range(0, end, most):
            rows = min(most, end - first)
            if rows > len(self._x):
                self._make_room(min(2 * rows, most))
            self._x[:rows], self._P[:rows] = out.x[first : first + rows], out.P[first : first + rows]
            packed = self._bytes
            for at in range(0, rows * size, size):
                yield packed[at : at + size]  # type: ignore[misc]

    def pack(self, id: str, metadata: list[int], moments: bytes, nis: float, echo: Echo | None) -> bytes:
        outcome, _, _, seq, t_ns, stamp, sensor, _, health, _, _ = metadata
        fields = {
            "id": id,
            "seq": seq,
            "t": t_ns / NS,
            "t_ns": t_ns,
            "status": OUTCOMES[outcome],
            "sensor": self._sensor_names[sensor],
            "nis": nis if nis == nis else None,
            "health": HEALTH[health],
        }
        if echo is not None:
            fields["reading_t_ns"], fields["z"] = stamp, echoed(echo[0])
            if echo[1]:
                fields |= echo[1]
        fields["x"] = fields["P"] = None
        return self._pack(fields)[:-_PLACEHOLDERS] + moments  # type: ignore[no-any-return]

    def block(self, id: str, sensor: int, block: Block, out: Results, rows: Any) -> bytes:
        """The estimate block for some rows of the results."""
        metadata, z, keys = out.metadata[rows], block.z.reshape(len(block.t_ns), -1), block.keys
        if out.eventful or len(metadata) != len(z):  # else each row of the block has its estimate
            tags = metadata[:, r.TAG]
            z, keys = z[tags], keys and [keys[tag] for tag in tags.tolist()]
        plain = {"id": id, "sensor": self._sensor_names[sensor]} | ({} if keys is None else {"keys": keys})
        arrays = {
            "seq": metadata[:, r.SEQ].copy(),
            "t_ns": metadata[:, r.TIME].copy(),
            "x": out.x[rows],
            "P": out.P[rows],
            "nis": out.nis[rows],
            "reading_t_ns": metadata[:, r.STAMP].copy(),
            "z": z,
        }
        parts = [self._packer.pack_map_header(len(plain) + len(arrays) + 2), self._pack(plain)[1:]]
        for key, array in arrays.items():  # the packer would copy each of them three times more
            parts += self._pack(key), _BIN_32 + array.nbytes.to_bytes(4, "big"), array.data
        # These words come packed already, each padded with zeros.
        for key, words in (
            ("status", _STATUSES[metadata[:, r.OUTCOME]]),
            ("health", _HEALTHS[metadata[:, r.HEALTH]]),
        ):
            parts += (
                self._pack(key),
                self._packer.pack_array_header(len(words)),
                words.tobytes().translate(None, b"\0"),
            )
        return b"".join(parts)


def reply_fields(estimate: Estimate) -> dict[str, Any]:
    named = {
        name: getattr(estimate, name)
        for name in ("id", "seq", "t", "t_ns", "status", "sensor", "nis", "health")
    }
    return named | {"x": estimate.x.tolist(), "P": estimate.P.tolist()}
