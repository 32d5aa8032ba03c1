"""Values that are no readings: those outside a sensor's `range`, on its `missing` list, or of no weight."""

import math

import numpy as np

from kfstream.checking import IGNORED_VARIANCE
from kfstream.model.compiled import CompiledModel
from kfstream.native.jit import inlined, noinline
from kfstream.native.structs import Ints, Matrices, Matrix, Struct
from kfstream.timeline.records import OUT_OF_RANGE, Reading


class Screen(Struct):
    applies: Ints  # by sensor
    lower: Matrix  # by sensor and channel
    upper: Matrix
    codes: Matrices  # by sensor and channel, padded with NaN

    def __init__(self, model: CompiledModel, most_channels: int) -> None:
        super().__init__()
        sensors = model.spec.sensors
        self.applies = np.array([bool(each.range or each.missing) for each in sensors.values()], np.int64)
        most_codes = max(
            (len(codes) for each in sensors.values() for codes in each.missing.values()), default=0
        )
        shape = len(sensors), most_channels
        self.lower, self.upper = np.full(shape, -math.inf), np.full(shape, math.inf)
        self.codes = np.full((*shape, 2 * most_codes), math.nan)
        for i, (name, sensor) in enumerate(sensors.items()):
            for j, channel in enumerate(model.channels[name]):
                if ends := sensor.range.get(channel, sensor.range.get("")):
                    self.lower[i, j], self.upper[i, j] = ends
                codes = sensor.missing.get(channel, sensor.missing.get("", []))
                with np.errstate(over="ignore"):  # a code such as 99.9 may come as a 32-bit float
                    self.codes[i, j, : 2 * len(codes)] = [*codes, *np.array(codes).astype(np.float32)]


@noinline
def _blank_impossible(screen: Screen, reading: Reading) -> int:
    notes, sensor, z = 0, reading.sensor, reading.z
    for channel in range(len(z)):
        is_bad = z[channel] < screen.lower[sensor, channel] or z[channel] > screen.upper[sensor, channel]
        for code in range(screen.codes.shape[2]):
            is_bad |= z[channel] == screen.codes[sensor, channel, code]
        if is_bad:
            z[channel], notes = math.nan, OUT_OF_RANGE
    return notes


@inlined
def blank_non_readings(screen: Screen, reading: Reading) -> int:
    """Make them missing. Returns the notes."""
    for channel in range(len(reading.z)):
        if reading.R[channel, channel] >= IGNORED_VARIANCE:
            reading.z[channel] = math.nan
    return _blank_impossible(screen, reading) if reading.sensor >= 0 and screen.applies[reading.sensor] else 0
