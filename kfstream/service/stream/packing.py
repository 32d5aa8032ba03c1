"""Estimates as they go on the wire."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgpack
import numpy as np

from kfstream.native.structs import Matrix, Vector
from kfstream.protocol.estimates import FORMS, Form, echoed
from kfstream.protocol.measurements import Block, Measurement
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.stamps import NS
from kfstream.timeline import records as r
from kfstream.timeline.records import Results
from kfstream.timeline.results import optional_values

# What an estimate repeats of its measurement: the readings by channel, and its other fields if it has any.
Echo = tuple[Sequence[float], dict[str, Any] | None]
_ECHOED = [name for name, form in FORMS.items() if form is Form.ECHO]
_STATUSES, _HEALTHS = (np.array(list(map(msgpack.packb, words))) for words in (OUTCOMES, HEALTH))
_PACKED_ZERO = msgpack.packb(0.0)
_MAP_HEADERS = [msgpack.Packer().pack_map_header(count) for count in range(31)]
_LARGEST_SMALL_MAP = _MAP_HEADERS[15][0]
_BIN_32 = b"\xc6"
_MOST_BYTES_AT_ONCE = 1 << 16


def echo_of(z: Sequence[float], measurement: Measurement) -> Echo:
    given = measurement.__dict__
    return z, {name: given[name] for name in _ECHOED if given[name] is not None} or None


def _joined(first: bytes, second: bytes) -> bytes:
    """Two packed maps as one. Up to 15 entries, a map's first byte holds their count."""
    if first[0] > _LARGEST_SMALL_MAP or second[0] > _LARGEST_SMALL_MAP:
        return msgpack.packb(msgpack.unpackb(first) | msgpack.unpackb(second))  # type: ignore[no-any-return]
    return b"".join((_MAP_HEADERS[(first[0] & 15) + (second[0] & 15)], first[1:], second[1:]))


class EstimatePacker:
    """One model's estimates as msgpack.

    Making lists of x and P, only to pack them, would take a third of the service's time. Packed floats have
    a fixed size, so NumPy writes them straight into copies of one packed example.
    """

    def __init__(self, states: int, sensor_names: Sequence[str | None]) -> None:
        self._packer = msgpack.Packer(buf_size=1024)
        self._pack, self._states, self._sensor_names = self._packer.pack, states, sensor_names
        self._example = self._pack({"x": [0.0] * states, "P": [[0.0] * states] * states})
        self._make_room(1)

    def _make_room(self, rows: int) -> None:
        n, size = self._states, len(self._example)
        self._bytes, row = bytearray(self._example * rows), len(self._pack([0.0] * n))
        x_at = self._example.index(_PACKED_ZERO) + 1
        P_at = size - (n - 1) * row - n * len(_PACKED_ZERO) + 1
        self._x = np.ndarray((rows, n), ">f8", self._bytes, x_at, (size, len(_PACKED_ZERO)))
        self._P = np.ndarray((rows, n, n), ">f8", self._bytes, P_at, (size, row, len(_PACKED_ZERO)))

    def moments_of(self, x: Vector, P: Matrix, out: Results, index: int) -> bytes:
        """A result's x, P and optional fields, as a packed map."""
        values = {"x": x.tolist(), "P": P.tolist()}
        return self._pack(values | optional_values(out, index) if out.optional else values)  # type: ignore[no-any-return]

    def moments(self, out: Results) -> Iterator[bytes]:
        """`moments_of` each result."""
        packed = self._states_and_covariances(out)
        if out.with_optional_values:
            return (
                _joined(each, self._pack(optional_values(out, index))) for index, each in enumerate(packed)
            )
        return packed

    def _states_and_covariances(self, out: Results) -> Iterator[bytes]:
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
        t_ns = metadata[r.TIME]
        fields = {
            "id": id,
            "seq": metadata[r.SEQ],
            "t": t_ns / NS,
            "t_ns": t_ns,
            "status": OUTCOMES[metadata[r.OUTCOME]],
            "sensor": self._sensor_names[metadata[r.SENSOR]],
            "nis": nis if nis == nis else None,
            "health": HEALTH[metadata[r.HEALTH]],
        }
        if echo is not None:
            fields["reading_t_ns"], fields["z"] = metadata[r.STAMP], echoed(echo[0])
            if echo[1]:
                fields |= echo[1]
        return _joined(self._pack(fields), moments)

    def block(self, id: str, sensor: int, block: Block, out: Results, rows: Any) -> bytes:
        """The estimate block for some rows of the results."""
        metadata, z, keys = out.metadata[rows], block.z.reshape(len(block.t_ns), -1), block.keys
        if out.eventful or len(metadata) != len(z):  # else each row of the block has its estimate
            tags = metadata[:, r.TAG]
            z, keys = z[tags], keys and [keys[tag] for tag in tags.tolist()]
        plain: dict[str, Any] = {} if keys is None else {"keys": keys}
        plain |= {"id": id, "sensor": self._sensor_names[sensor]}
        arrays = {
            "seq": metadata[:, r.SEQ].copy(),
            "t_ns": metadata[:, r.TIME].copy(),
            "x": out.x[rows],
            "P": out.P[rows],
            "nis": out.nis[rows],
            "reading_t_ns": metadata[:, r.STAMP].copy(),
            "z": z,
        }
        for name, names in out.optional.items() if out.with_optional_values else ():
            columns = [column.tobytes() for column in getattr(out, name)[rows].T]
            plain[name] = dict(zip(names, columns, strict=True)) if names else columns[0]
        parts = [self._packer.pack_map_header(len(plain) + len(arrays) + 2), self._pack(plain)[1:]]
        for key, array in arrays.items():  # the packer would copy each of them three times more
            parts += self._pack(key), _BIN_32 + array.nbytes.to_bytes(4, "big"), array.data
        for key, words, column in (("status", _STATUSES, r.OUTCOME), ("health", _HEALTHS, r.HEALTH)):
            packed = words[metadata[:, column]].tobytes().translate(None, b"\0")  # NumPy pads them with zeros
            parts += self._pack(key), self._packer.pack_array_header(len(metadata)), packed
        return b"".join(parts)
