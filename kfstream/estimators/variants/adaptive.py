"""Adaptive noise: factors on Q and on each channel's R that follow the innovations.

Two things tell them apart. Innovations of the wrong size move both, each by its share of their variance.
Innovations that keep their sign mean that the gain is too low, so Q rises against R; and the reverse if
they alternate. Both are terms of the likelihood's gradient. With e the innovation in standard deviations,
a the share of its variance that comes from P, and p half of e times the trend of earlier ones:

    log Q += rate (a (e^2 - 1) + p)        log R += rate ((1 - a) (e^2 - 1) - a p)

The rule is our own. That whiteness tells Q from R is from Mehra, "On the identification of variances and
adaptive Kalman filtering", IEEE Transactions on Automatic Control 15, 1970.
"""

import math

import numpy as np

from kfstream.estimators.gaussian import Gaussian, wide_variance
from kfstream.estimators.sensor import Sensor
from kfstream.model.compiled import CompiledModel
from kfstream.native.jit import inlined, noinline
from kfstream.native.linalg import dot, transform
from kfstream.native.structs import Matrix, Struct, Vector

# In standard deviations. One outlier, gated or not, can then move a factor only a little.
_LARGEST_INNOVATION = 4.0


class Adaptive(Struct):
    rate: float
    bounds: Matrix  # the least and the most factor, for Q and for R
    noise_scales: Vector  # empty without adaptive noise
    trends: Vector  # each channel's recent innovations
    # For each channel present in the last reading.
    standardised: Vector  # its innovation, in standard deviations
    state_share: Vector  # the part of that variance which comes from P
    Ph: Vector  # scratch

    def __init__(self, model: CompiledModel, noise_scales: Vector, trends: Vector) -> None:
        super().__init__()
        self.noise_scales, self.trends, self.Ph = noise_scales, trends, np.zeros(model.size)
        self.standardised, self.state_share = np.zeros((2, len(trends)))
        if spec := model.spec.adaptive:
            self.rate, self.bounds = 1 / spec.memory, np.array([spec.Q, spec.R])


@noinline
def standardise(adaptive: Adaptive, g: Gaussian, sensor: Sensor) -> None:
    """Note what `adapt` needs, between `innovate` and the correction."""
    for row in range(sensor.count):
        transform(g.P, sensor.H[row], adaptive.Ph)
        from_state = max(dot(adaptive.Ph, sensor.H[row]), 0.0)
        variance = from_state + sensor.R[row, row]
        size = sensor.innovation[row] / math.sqrt(variance) if variance > 0 else math.nan
        adaptive.standardised[row] = math.copysign(min(abs(size), _LARGEST_INNOVATION), size)
        # A reading of what was unknown says nothing about the noise.
        adaptive.state_share[row] = math.nan if wide_variance(g, sensor.H[row]) else from_state / variance


@inlined
def _move(adaptive: Adaptive, index: int, evidence: float) -> None:
    bounds = adaptive.bounds[min(index, 1)]
    moved = adaptive.noise_scales[index] * math.exp(adaptive.rate * evidence)
    adaptive.noise_scales[index] = min(max(moved, bounds[0]), bounds[1])


@noinline
def adapt(adaptive: Adaptive, sensor: Sensor, given_R: Matrix) -> None:
    Q_is_free = adaptive.bounds[0, 0] < adaptive.bounds[0, 1]
    R_is_free = adaptive.bounds[1, 0] < adaptive.bounds[1, 1]
    trends = adaptive.trends
    for row in range(sensor.count):
        own, innovation, share = sensor.present[row], adaptive.standardised[row], adaptive.state_share[row]
        channel = sensor.first_channel + own
        if not 0 <= share <= 1:
            continue
        excess = innovation * innovation - 1
        # The trend has unit variance, and remembers as long as the filter does.
        persistence = innovation * trends[channel] / 2 if Q_is_free else 0.0
        trends[channel] = (1 - share) * trends[channel] + math.sqrt(share * (2 - share)) * innovation
        _move(adaptive, 0, (share * excess + persistence) / sensor.count)
        if R_is_free and math.isnan(given_R[own, own]):
            _move(adaptive, 1 + channel, (1 - share) * excess - share * persistence)
