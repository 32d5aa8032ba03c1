"""Adaptive noise: factors on Q and on each channel's R that follow the innovations.

Two things tell them apart. Innovations of the wrong size move both, each by its share of their variance.
Innovations that keep their sign mean that the gain is too low, so Q rises against R; and the reverse if
they alternate. Both are terms of the likelihood's gradient.
"""

import math

from kfstream.estimators.estimator import Estimator, Sensor
from kfstream.native.jit import apart, inlined
from kfstream.native.linalg import dot, transform
from kfstream.native.structs import Matrix

# In standard deviations. One outlier, gated or not, can then move a factor only a little.
_LARGEST_SURPRISE = 4.0


@apart
def weigh_innovations(est: Estimator, sensor: Sensor, count: int) -> None:
    """Note what `adapt` needs, between `innovate` and the update."""
    for channel in range(count):
        transform(est.P, sensor.H[channel], est.vectors[0])
        from_state = max(dot(est.vectors[0], sensor.H[channel]), 0.0)
        variance = from_state + sensor.R[channel, channel]
        surprise = sensor.innovation[channel] / math.sqrt(variance) if variance > 0 else math.nan
        sensor.surprise[channel] = math.copysign(min(abs(surprise), _LARGEST_SURPRISE), surprise)
        sensor.state_share[channel] = from_state / variance


@inlined
def _move(est: Estimator, index: int, evidence: float) -> None:
    bounds = est.noise_bounds[min(index, 1)]
    moved = est.noise_scales[index] * math.exp(est.adaptation_rate * evidence)
    est.noise_scales[index] = min(max(moved, bounds[0]), bounds[1])


@apart
def adapt(est: Estimator, sensor: Sensor, count: int, given_R: Matrix) -> None:
    Q_is_free = est.noise_bounds[0, 0] < est.noise_bounds[0, 1]
    R_is_free = est.noise_bounds[1, 0] < est.noise_bounds[1, 1]
    for row in range(count):
        channel, surprise, share = (
            sensor.first_channel + sensor.present[row],
            sensor.surprise[row],
            sensor.state_share[row],
        )
        if not 0 <= share <= 1:
            continue
        excess = surprise * surprise - 1
        # The trend has unit variance, and remembers as long as the filter does.
        persistence = surprise * est.trends[channel] / 2 if Q_is_free else 0.0
        est.trends[channel] = (1 - share) * est.trends[channel] + math.sqrt(share * (2 - share)) * surprise
        _move(est, 0, (share * excess + persistence) / count)
        if R_is_free and math.isnan(given_R[sensor.present[row], sensor.present[row]]):
            _move(est, 1 + channel, (1 - share) * excess - share * persistence)
