"""Updates whose gain does not come from P: `steady` and `lms`. P follows the error that the gain leaves."""

from kfstream.estimators.estimator import NORMALISED_LMS, STEADY, Estimator, Sensor
from kfstream.native.arrays import copy
from kfstream.native.jit import apart
from kfstream.native.linalg import add_scaled, dot, fill, sandwich, set_identity, wrap_angles
from kfstream.native.structs import Matrix


@apart
def apply_fixed_gain(est: Estimator, sensor: Sensor, count: int, steady_gains: Matrix) -> None:
    """Set `other_x` and `other_P` from what `innovate` prepared."""
    K, H, R, n = est.gain, sensor.H, sensor.R, len(est.x)
    step = est.lms_step
    if est.gain_rule == NORMALISED_LMS:
        power = est.lms_floor
        for channel in range(count):
            power += dot(H[channel], H[channel])
        step = step / power if power > 0 else 0.0
    for channel in range(count):
        if est.gain_rule == STEADY:
            copy(steady_gains[sensor.first_channel + sensor.present[channel]], K[channel])
        else:
            fill(K[channel], 0.0)
            add_scaled(K[channel], step, H[channel])

    # The channels share one innovation vector, so Joseph's form is taken over all of them at once.
    rest, noise = est.matrices[1], est.matrices[2]
    set_identity(rest)
    fill(noise, 0.0)
    copy(est.x, est.other_x)
    for channel in range(count):
        add_scaled(est.other_x, sensor.innovation[channel], K[channel])
        for i in range(n):
            add_scaled(rest[i], -K[channel, i], H[channel])
            for other in range(count):
                add_scaled(noise[i], K[channel, i] * R[channel, other], K[other])
    sandwich(rest, est.P, noise, est.other_P, est.scratch)
    wrap_angles(est.other_x, est.angles)
