"""A sensor's reading, held against a Gaussian: the innovation y = z - h(x), with its slope H and its noise R."""

import math

import numpy as np

from kfstream.estimators.calling import NOISE, VALUE, call_model
from kfstream.estimators.dynamics import Dynamics
from kfstream.estimators.gaussian import Gaussian, wide_variance
from kfstream.estimators.state_space import StateSpace, subtract
from kfstream.estimators.variants.unscented import SigmaPoints, draw, fit, space_of_images
from kfstream.model.compiled import CompiledModel, Space
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, noinline
from kfstream.native.linalg import dot
from kfstream.native.structs import IntMatrix, Ints, Matrix, Struct, Vector, finder

_LOSSES = (None, "huber", "cauchy")
_HUBER = _LOSSES.index("huber")
# In standard deviations of the innovation.
_HUBER_KNEE, _CAUCHY_SCALE = 1.345, 1.0


class Sensor(Struct):
    function: int
    condition: int  # the function of `when`, or zero
    loss: int
    value: Vector  # the reading that nobody sends
    holds: Vector  # scratch: the value of `when`
    nonlinear: int
    anchored: int  # it is linearised at `anchor`, not at the estimate
    unscented: int
    first_channel: int  # among the channels of all sensors
    anchor: Vector
    space: StateSpace  # of its readings
    image_space: StateSpace
    sees: IntMatrix  # by channel and state: see `Equations.seen_through`
    expected: Vector
    residual: Vector  # y by channel, with NaN for those that are missing
    offset: Vector  # scratch: x - anchor
    count: int  # of the channels present, which are packed into the first rows of these:
    present: Ints
    innovation: Vector
    H: Matrix
    R: Matrix

    def __init__(self, model: CompiledModel, index: int) -> None:
        super().__init__()
        name, equations, n = list(model.channels)[index], model.equations, model.size
        function, m = equations.sensors[index], len(model.channels[name])
        self.function, self.nonlinear = model.sensor_addresses[index], not equations.is_linear(function)
        self.anchored = self.nonlinear and model.centre is not None
        self.unscented = self.nonlinear and model.kind == "ukf"
        self.first_channel = sum(len(each.value) for each in equations.sensors[:index])
        self.anchor, self.offset = np.zeros(n) if model.centre is None else model.centre.copy(), np.zeros(n)
        space = Space.of(model.channels[name], model.spec.channel_periods(name), {})
        spec, quaternions = (
            model.spec.sensors[name],
            [equations.rotations.quaternion(at) for at in model.space.rotations],
        )
        self.condition = model.code.addresses[model.conditions_index + index] if spec.when else 0
        self.loss, self.value, self.holds = _LOSSES.index(spec.loss), np.array(spec.value or []), np.zeros(1)
        either_sign = [i for i in range(m) if tuple(function.value[i : i + 4]) in quaternions]
        self.space, self.image_space = StateSpace(space, either_sign), space_of_images(model, function, space)
        self.sees = np.array([equations.seen_through([node]) for node in function.value])
        self.expected, self.residual, self.innovation = np.zeros((3, m))
        self.present, self.H, self.R = np.zeros(m, np.int64), np.zeros((m, n)), np.zeros((m, m))


sensor_at = finder(Sensor)


@inlined
def evaluate_sensor(sensor: Sensor, dynamics: Dynamics, x: Vector) -> None:
    """Set the expected reading, H and the model's R at a point, for all channels."""
    call_model(
        sensor.function, x, dynamics.u, dynamics.params, 0.0, NOISE, sensor.expected, sensor.H, sensor.R
    )


@inlined
def _expect(sensor: Sensor, dynamics: Dynamics, sigma: SigmaPoints, g: Gaussian, given_R: Matrix) -> None:
    expected, H, R, m = sensor.expected, sensor.H, sensor.R, len(sensor.expected)
    evaluate_sensor(sensor, dynamics, sensor.anchor if sensor.anchored else g.x)
    if len(dynamics.noise_scales):
        scales = dynamics.noise_scales[1 + sensor.first_channel :]
        for i in range(m):
            for j in range(m):
                R[i, j] *= math.sqrt(scales[i] * scales[j])
    for i in range(m):
        if not math.isnan(given_R[i, i]):  # a channel with a variance of its own, and perhaps covariances
            for j in range(m):
                R[i, j] = R[j, i] = 0.0 if math.isnan(given_R[i, j]) else given_R[i, j]
    if sensor.anchored:
        subtract(dynamics.space, g.x, sensor.anchor, sensor.offset)
        for channel in range(m):
            expected[channel] += dot(sensor.offset, H[channel])
    elif sensor.unscented:
        draw(sigma, dynamics.space, g)
        for i in range(len(sigma.points)):
            call_model(
                sensor.function,
                sigma.points[i],
                dynamics.u,
                dynamics.params,
                0.0,
                VALUE,
                sigma.images[i],
                H,
                R,
            )
        fit(sigma, sensor.image_space, expected, H, R)


@inlined
def is_active(sensor: Sensor, dynamics: Dynamics, x: Vector) -> bool:
    if sensor.condition:
        call_model(
            sensor.condition, x, dynamics.u, dynamics.params, 0.0, VALUE, sensor.holds, sensor.H, sensor.R
        )
    return bool(not sensor.condition or abs(sensor.holds[0]) > 0)


@noinline
def weigh_down(sensor: Sensor, g: Gaussian) -> None:
    """Divide each channel's variance by a weight, from its innovation e in standard deviations.

    Huber's is min(1, knee / |e|), and Cauchy's 1 / (1 + (e / scale)^2).
    """
    for i in range(sensor.count):
        h, R = sensor.H[i], sensor.R
        variance = R[i, i] + wide_variance(g, h)
        for j in range(len(h)):
            variance += h[j] * dot(g.P[j], h)
        e = abs(sensor.innovation[i]) / math.sqrt(variance) if variance > 0 else 0.0
        factor = math.sqrt(
            max(e / _HUBER_KNEE, 1.0) if sensor.loss == _HUBER else 1 + (e / _CAUCHY_SCALE) ** 2
        )
        for j in range(sensor.count):
            R[i, j] *= factor
            R[j, i] *= factor


@inlined
def find_present(sensor: Sensor, z: Vector) -> int:
    """Note which channels are not NaN, and return their number."""
    count = 0
    for channel in range(len(sensor.present)):
        if not math.isnan(z[channel]):
            sensor.present[count] = channel
            count += 1
    sensor.count = count
    return count


@inlined
def innovate(
    sensor: Sensor, dynamics: Dynamics, sigma: SigmaPoints, g: Gaussian, z: Vector, given_R: Matrix
) -> None:
    """Set y, H and R for the channels that `find_present` found."""
    H, R, present, count = sensor.H, sensor.R, sensor.present, sensor.count
    _expect(sensor, dynamics, sigma, g, given_R)
    subtract(sensor.space, z, sensor.expected, sensor.residual)
    for i in range(count):
        sensor.innovation[i] = sensor.residual[present[i]]
    if count < len(present):
        for i in range(count):
            copy(H[present[i]], H[i])
            for j in range(count):
                R[i, j] = R[present[i], present[j]]
