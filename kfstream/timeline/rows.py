"""Measurements checked against a model and laid out as rows for the kernel."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfstream.checking import read_covariance
from kfstream.errors import MeasurementError, quoted, suggestion
from kfstream.model.compiled import CompiledModel
from kfstream.model.positions import FIX_FIELDS, NONE, Position
from kfstream.protocol.measurements import Block, Measurement
from kfstream.stamps import MAX_STAMP_NS, MAX_STAMP_S, to_ns
from kfstream.timeline.records import MALFORMED, MEASURE, NO_SENSOR, NOTHING, SET_INPUTS
from kfstream.timeline.rules import Rules

Rows = NDArray[np.void]
Written = tuple[bytes, Sequence[float]]  # a row, and its readings by channel
_MOST_SECONDS = float(MAX_STAMP_S)
_OFFSET_TOO_FAR = f"with the sensor's offset, the time is more than {MAX_STAMP_S:.0e} s from zero"
_NAN = struct.pack("d", math.nan)


class RowWriter:
    """Raises MeasurementError for a measurement that does not fit the model."""

    def __init__(self, model: CompiledModel, rules: Rules) -> None:
        self.dtype = rules.reading.dtype
        self._delays = rules.delays
        # By sensor, with a last zero for NO_SENSOR.
        self.offsets = np.array([to_ns(sensor.offset) for sensor in model.spec.sensors.values()] + [0])
        # Nobody sends for a sensor with a `value`.
        self._sensors = {
            name: i for i, (name, each) in enumerate(model.spec.sensors.items()) if not each.value
        }
        self.sensor_names: list[str | None] = [*model.channels, None]  # NO_SENSOR indexes the last
        self._channels = [*model.channels.values(), []]
        self._inputs, self._params = list(model.spec.inputs), list(model.spec.params)
        self._width = width = len(rules.reading.z)
        self._heads = [struct.Struct(f"7q{len(channels)}d").pack for channels in self._channels]
        self._padding = [_NAN * (width - len(channels)) for channels in self._channels]
        self._positions, self._no_fix = rules.earth.positions, _NAN * len(rules.reading.fix)
        no_extras = _NAN * (len(self._inputs) + len(self._params) + width * width) + self._no_fix
        self._tails = [padding + no_extras for padding in self._padding]
        named: list[tuple[str | None, int]] = [
            *self._sensors.items(),
            *((None, index) for index in self._sensors.values() if len(self._sensors) == 1),
        ]
        self._plain = {
            name: (index, [math.nan] * len(self._channels[index]), self._heads[index], self._tails[index])
            for name, index in named
            if not self.offsets[index]
        }

    def plain(
        self, timeline: int, tag: int, t: Any, t_ns: Any, sensor: Any, z: Any, n: Any
    ) -> Written | None:
        """What `measurement` gives, straight from unchecked fields of the commonest types; else None.

        It takes a third of the time. It refuses nothing, so the rules and their messages stay in one place.
        """
        if isinstance(t, float) and t_ns is None and -_MOST_SECONDS <= t <= _MOST_SECONDS:
            t_ns = to_ns(t)
        elif not (t is None and type(t_ns) is int and -MAX_STAMP_NS <= t_ns <= MAX_STAMP_NS):
            return None
        if n is None:
            n = NOTHING
        elif not (type(n) is int and NOTHING < n < -NOTHING):
            return None
        try:
            index, blank, head, tail = self._plain[sensor]
        except (KeyError, TypeError):
            return None
        if type(z) is not list:
            z = blank if z is None else [z]
        for value in z:
            if type(value) is not float:
                return None
        if len(z) != len(blank):
            return None
        return head(timeline, tag, MEASURE, t_ns, 0, index, n, *z) + tail, z

    def sensor_index(self, name: str | None) -> int:
        if name is None:
            if not self._sensors:
                raise MeasurementError(
                    f"z: the model takes no readings, only inputs in u: {', '.join(self._inputs)}"
                )
            if len(self._sensors) > 1:
                raise MeasurementError(f"sensor: is missing; {suggestion('', self._sensors)}")
            return next(iter(self._sensors.values()))
        if name not in self._sensors:
            raise MeasurementError(f"sensor: unknown name {quoted(name)}; {suggestion(name, self._sensors)}")
        return self._sensors[name]

    def measurement(self, timeline: int, tag: int, given: Measurement) -> Written:
        z = given.z
        if given.sensor is None and _is_blank(z) and (given.u or len(self._sensors) != 1):
            sensor, z = NO_SENSOR, None
        else:
            sensor = self.sensor_index(given.sensor)
        fix = self._no_fix
        if sensor in self._positions and type(z) is dict and not z.keys().isdisjoint(FIX_FIELDS):
            z, fix = _apart_from_fix(z, self._channels[sensor], self._positions[sensor])
        values = self._readings(sensor, z)
        counter = NOTHING if given.n is None else given.n
        stamp = given.stamp() + self.offsets.item(sensor)
        if abs(stamp) > MAX_STAMP_NS:
            raise MeasurementError(_OFFSET_TOO_FAR)
        head = self._heads[sensor](timeline, tag, MEASURE, stamp, 0, sensor, counter, *values)
        if given.u is None and given.params is None and given.R is None and fix is self._no_fix:
            return head + self._tails[sensor], values
        named = by_name("u", given.u, self._inputs) + by_name("params", given.params, self._params)
        extras = struct.pack(f"{len(named)}d", *named) + self._noise(sensor, given.R)
        return head + self._padding[sensor] + extras + fix, values

    def request(self, timeline: int, tag: int, kind: int, stamp: int, sensor: int = NO_SENSOR) -> bytes:
        """A row that has only a time."""
        return self._heads[NO_SENSOR](timeline, tag, kind, stamp, 0, sensor, NOTHING) + self._tails[NO_SENSOR]

    def malformed(self, timeline: int, tag: int, count: int) -> bytes:
        """A row that stands for measurements which could not be read, so that the filter's health shows them."""
        return (
            self._heads[NO_SENSOR](timeline, tag, MALFORMED, 0, 0, NO_SENSOR, count) + self._tails[NO_SENSOR]
        )

    def reads_rows_of(self, other: "RowWriter") -> bool:
        """Whether a row means the same to both."""
        return all(
            getattr(self, name) == getattr(other, name)
            for name in ("_sensors", "_channels", "_inputs", "_params", "_positions")
        )

    def blank(self, count: int, timeline: int = 0, sensor: int = NO_SENSOR) -> Rows:
        """Rows with no readings, to be filled in by column."""
        return np.frombuffer(bytearray(self.request(timeline, 0, MEASURE, 0, sensor)) * count, self.dtype)

    def block(self, block: Block) -> Rows:
        """The rows of a block, tagged with their places, but for their timelines."""
        sensor = self.sensor_index(block.sensor)
        count, size = len(block.t_ns), len(self._channels[sensor])
        if len(block.z) != count * size:
            raise MeasurementError(
                f"block: z has {len(block.z)} numbers, but {count} stamps of {size} channel(s) need {count * size}"
            )
        rows = self.blank(count, sensor=sensor)
        rows["stamp"], rows["tag"] = block.t_ns, np.arange(count)
        if self.offsets[sensor]:
            rows["stamp"] += self.offsets[sensor]
            if ((rows["stamp"] < -MAX_STAMP_NS) | (rows["stamp"] > MAX_STAMP_NS)).any():
                raise MeasurementError(f"block: {_OFFSET_TOO_FAR}")
        for channel in range(size):  # NumPy is slow over short rows
            rows["z"][:, channel] = block.z[channel::size]
        return rows

    def moments(self, rows: Rows) -> NDArray[np.int64]:
        """The time that each row describes."""
        return rows["stamp"] - self._delays[rows["sensor"]] if self._delays.any() else rows["stamp"]

    def in_time_order(self, rows: Rows) -> Rows:
        """The rows as a timeline would order them, so that none is late."""
        if self._delays.any() and self._inputs:
            delayed = (self._delays[rows["sensor"]] > 0) & ~np.isnan(rows["u"]).all(axis=1)
            inputs = rows[delayed]
            inputs["kind"], inputs["sensor"], inputs["counter"] = SET_INPUTS, NO_SENSOR, NOTHING
            rows = np.concatenate([rows, inputs])
            rows["u"][: len(delayed)][delayed] = math.nan
        moments, sensors = self.moments(rows), rows["sensor"]
        if (
            (moments[1:] > moments[:-1]) | ((moments[1:] == moments[:-1]) & (sensors[1:] >= sensors[:-1]))
        ).all():
            return rows
        words = rows.view(np.int64).reshape(len(rows), -1)
        return words[np.lexsort((rows["sensor"], moments))].reshape(-1).view(self.dtype)

    def _readings(self, sensor: int, z: Any) -> Sequence[float]:
        channels = self._channels[sensor]
        if type(z) is dict:
            return by_name("z", z, channels, finite=False)
        values = [z] if type(z) is not list else z
        if len(values) != len(channels):
            if _is_blank(z):
                return [math.nan] * len(channels)
            raise MeasurementError(
                f"z: has {len(values)} value(s), but sensor {self.sensor_names[sensor]} "
                f"has {len(channels)}: {', '.join(channels)}"
            )
        return [math.nan if value is None else value for value in values] if None in values else values

    def _noise(self, sensor: int, R: Any) -> bytes:
        if R is None or sensor == NO_SENSOR:
            return _NAN * self._width**2
        size = len(self._channels[sensor])
        padded = np.zeros((self._width, self._width))
        try:
            if type(R) is list and None in R:  # the model's own variance holds for those channels
                padded[:size, :size] = read_covariance([entry or 0.0 for entry in R], size)
                padded[[i for i, entry in enumerate(R) if entry is None]] = math.nan
            else:
                padded[:size, :size] = read_covariance(R, size)
        except ValueError as error:
            raise MeasurementError(f"R: {error}") from None
        return padded.tobytes()


def _is_blank(z: Any) -> bool:
    values = z.values() if type(z) is dict else z if type(z) is list else [z]
    return all(value is None or value != value for value in values)


def _apart_from_fix(
    z: dict[str, Any], channels: list[str], position: Position
) -> tuple[dict[str, Any], bytes]:
    """The readings by channel, with zero in those that the fix is to fill; and the fix."""
    given = {name: z[name] for name in FIX_FIELDS if name in z and name not in channels}
    latitude, longitude, altitude = by_name("z", given, FIX_FIELDS)
    if ("latitude" in given) != ("longitude" in given):
        raise MeasurementError("z: should have both latitude and longitude, or neither")
    if abs(latitude) > 90 or abs(longitude) > 360:
        raise MeasurementError("z: the latitude or longitude is not in degrees")
    if latitude == longitude == 0:  # a receiver's way to say that it has no fix
        latitude = altitude = math.nan
    filled = [] if math.isnan(latitude + longitude) else [position.east, position.north]
    filled += [] if math.isnan(altitude) or position.vertical == NONE else [position.vertical]
    if twice := [channels[index] for index in filled if z.get(channels[index]) is not None]:
        raise MeasurementError(f"z: gives {twice[0]} both in metres and as a fix")
    rest = {name: value for name, value in z.items() if name not in given}
    fix = struct.pack("3d", latitude + 0 * longitude, longitude, altitude)
    return rest | {channels[index]: 0.0 for index in filled}, fix


def by_name(
    field: str, given: Mapping[str, float | None] | None, names: Sequence[str], finite: bool = True
) -> list[float]:
    """A map's values in the order of `names`, with NaN for those left out."""
    values = [math.nan] * len(names)
    for name, value in (given or {}).items():
        if name not in names:
            raise MeasurementError(f"{field}: unknown name {quoted(name)}; {suggestion(name, names)}")
        if value is not None:
            if finite and math.isinf(value):
                raise MeasurementError(f"{field}.{name}: should be a finite number")
            values[names.index(name)] = value
    return values
