"""A pendulum on a cart, with an encoder and a tilt sensor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from kfstream_sensors.limits import SettingError, require_within
from kfstream_sensors.sample import NS_PER_SECOND, SLOWEST_RATE, Gauge, Sample, Seed, random_stream, steps

State = tuple[float, float, float, float]

_STEPS_PER_SECOND = 100
_SUBSTEPS = 2
_GRAVITY = 9.81

# These two are what the bundled model states.
_PRIOR_VARIANCES = (0.01, 0.01, 0.1, 0.1)
_NOISE_DENSITIES = (1e-3, 1e-2)

# The balancing controller. Near upright its four poles lie around -3 rad/s.
_LEAN_GAINS = (64.0, 16.0)
_TRAVEL_GAINS = (1.5, 2.0)
_MOST_LEAN = 0.3
_MOST_FORCE = 50.0
_PATROL_METRES = 0.5
_PATROL_SECONDS = 10.0


@dataclass(frozen=True, kw_only=True)
class Cart:
    """The system's settings, in SI units. The defaults are those of the bundled `cart_pendulum` model."""

    states: ClassVar = ("x", "v", "theta", "omega")
    sensors: ClassVar = ("encoder", "tilt")
    inputs: ClassVar = ("force",)

    force: float | None = None  # a constant push; None lets the controller balance the rod
    start: State | None = (0.0, 0.0, 0.1, 0.0)  # None draws it from the model's prior
    process_noise: float = 1.0  # times the model's Q
    encoder_rate: float = 100.0  # 0 switches a sensor off
    encoder_noise: float = 0.01
    tilt_rate: float = 50.0
    tilt_noise: float = 0.02
    cart_mass: float = 0.5
    bob_mass: float = 0.2
    length: float = 0.3
    friction: float = 0.1

    def __post_init__(self) -> None:
        require_within(-100, 100, force=self.force or 0)
        require_within(0, 100, process_noise=self.process_noise)
        require_within(0, 100, encoder_noise=self.encoder_noise, tilt_noise=self.tilt_noise)
        require_within(0, _STEPS_PER_SECOND, encoder_rate=self.encoder_rate, tilt_rate=self.tilt_rate)
        require_within(0.05, 100, cart_mass=self.cart_mass, length=self.length)
        require_within(0, 10, bob_mass=self.bob_mass, friction=self.friction)
        if max(self.encoder_rate, self.tilt_rate) < SLOWEST_RATE:
            raise SettingError(f"encoder-rate or tilt-rate must be at least {SLOWEST_RATE} Hz")
        if self.start is not None and len(self.start) != len(self.states):
            raise SettingError(f"start must hold {', '.join(self.states)}")
        for value in self.start or ():
            require_within(-100, 100, start=value)

    def samples(self, seconds: float | None = None, seed: Seed = 0) -> Iterator[Sample]:
        """The messages of one run, in time order from 0."""
        encoder = Gauge("encoder", self.encoder_rate, self.encoder_noise, _STEPS_PER_SECOND, seed)
        tilt = Gauge("tilt", self.tilt_rate, self.tilt_noise, _STEPS_PER_SECOND, seed)
        gauss = random_stream(seed, "cart").gauss
        x, v, theta, omega = self.start or (gauss(0, math.sqrt(variance)) for variance in _PRIOR_VARIANCES)
        h = 1 / (_STEPS_PER_SECOND * _SUBSTEPS)
        # White noise of density Q, held for h seconds, has variance Q / h.
        cart_shake, rod_shake = (math.sqrt(self.process_noise * Q / h) for Q in _NOISE_DENSITIES)

        for step in steps(seconds, _STEPS_PER_SECOND):
            theta = _wrapped(theta)
            state = (x, v, theta, omega)
            force = self._balance(step / _STEPS_PER_SECOND, state) if self.force is None else self.force
            u = {"force": force}
            truth = dict(zip(self.states, state, strict=True))
            encoder_due, tilt_due = encoder.due(step), tilt.due(step)
            if encoder_due:
                yield encoder.sample(step, x + encoder.error(), u, truth)
            if tilt_due:
                yield tilt.sample(step, _wrapped(theta + tilt.error()), u, truth)
            if self.force is None and not (encoder_due or tilt_due):
                yield Sample(step * NS_PER_SECOND // _STEPS_PER_SECOND, None, None, u, truth, step)
            for _ in range(_SUBSTEPS):
                state = self._runge_kutta(state, h, force, gauss(0, cart_shake), gauss(0, rod_shake))
            x, v, theta, omega = state

    def _runge_kutta(
        self, state: State, h: float, force: float, cart_noise: float, rod_noise: float
    ) -> State:
        x, v, theta, omega = state
        dx = dv = dtheta = domega = 0.0
        for ahead, weight in ((0, h / 6), (h / 2, h / 3), (h / 2, h / 3), (h, h / 6)):
            stage_theta = state[2] + ahead * dtheta
            dx, dtheta = state[1] + ahead * dv, state[3] + ahead * domega
            dv, domega = self._accelerations(dx, stage_theta, dtheta, force)
            dv += cart_noise
            domega += rod_noise
            x += weight * dx
            v += weight * dv
            theta += weight * dtheta
            omega += weight * domega
        return x, v, theta, omega

    def _accelerations(self, v: float, theta: float, omega: float, force: float) -> tuple[float, float]:
        """Lagrange's equations, solved by Cramer's rule:

        (M + m) x'' + m l cos(theta) theta'' = force - b v + m l omega^2 sin(theta)
        cos(theta) x'' +            l theta'' = g sin(theta)
        """
        sin, cos = math.sin(theta), math.cos(theta)
        mass, moment = self.cart_mass + self.bob_mass, self.bob_mass * self.length
        push = force - self.friction * v + moment * omega * omega * sin
        topple = _GRAVITY * sin
        determinant = mass * self.length - moment * cos * cos
        return (
            (push * self.length - moment * cos * topple) / determinant,
            (mass * topple - cos * push) / determinant,
        )

    def _balance(self, t: float, state: State) -> float:
        """The force that keeps the rod up while the cart patrols. Feedback linearisation, on the truth."""
        x, v, theta, omega = state
        if math.cos(theta) < 0.1:
            return 0.0  # fallen: the cart has no leverage on a level rod
        target = _PATROL_METRES * math.sin(math.tau * t / _PATROL_SECONDS)
        lean = _clipped((_TRAVEL_GAINS[0] * (target - x) - _TRAVEL_GAINS[1] * v) / _GRAVITY, _MOST_LEAN)
        wanted = _LEAN_GAINS[0] * (lean - theta) - _LEAN_GAINS[1] * omega
        # The rod's acceleration is affine in the force.
        unforced = self._accelerations(v, theta, omega, 0)[1]
        per_newton = self._accelerations(v, theta, omega, 1)[1] - unforced
        return _clipped((wanted - unforced) / per_newton, _MOST_FORCE)


def _wrapped(angle: float) -> float:
    return math.remainder(angle, math.tau)


def _clipped(value: float, most: float) -> float:
    return max(-most, min(most, value))
