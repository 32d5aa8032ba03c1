"""What the kernels know of a model, and the memory that they work in."""

from itertools import chain

import numpy as np

from kfstream.estimators.discretise import Transition
from kfstream.model.compiled import CompiledModel
from kfstream.model.equations import Function
from kfstream.native.structs import Ints, Matrices, Matrix, Record, Struct, Vector, finder

# A gap is integrated in at most this many steps at four states, and fewer at more: about 0.3 s of work.
_MOST_STEPS = 400_000

# Where the gain comes from.
OPTIMAL, STEADY, LMS, NORMALISED_LMS = range(4)


class Moments(Record):
    """What an estimator carries from step to step. The states of delays follow the model's own."""

    x: Vector
    P: Matrix
    u: Vector  # the inputs, then the delayed ones
    # For `robust`: the course of the nominal model, and a bound on how far the truth strays from it.
    nominal_x: Vector
    nominal_P: Matrix
    # For adaptive noise: the factors on Q and on each channel's R, and each channel's recent innovations.
    noise_scales: Vector
    trends: Vector

    @staticmethod
    def shapes(model: CompiledModel) -> dict[str, tuple[int, ...]]:
        n, channels = model.size, sum(map(len, model.channels.values()))
        nominal, adaptive = n * model.is_uncertain, model.spec.adaptive is not None
        return {
            "x": (n,),
            "P": (n, n),
            "u": model.inputs.shape,
            "nominal_x": (nominal,),
            "nominal_P": (nominal, nominal),
            "noise_scales": ((1 + channels) * adaptive,),
            "trends": (channels * adaptive,),
        }


class Sensor(Struct):
    function: int
    linearised: int  # about the estimator's centre, not its estimate
    unscented: int
    first_channel: int  # among the channels of all sensors
    angles: Ints
    wrapping: Ints  # the angles that jump by a turn within their expression
    gates: Vector  # the largest NIS that is taken, by the number of channels present
    # The channels present are packed into the first rows of these.
    expected: Vector
    innovation: Vector
    H: Matrix
    R: Matrix
    present: Ints
    surprise: Vector  # the innovation in standard deviations
    state_share: Vector  # the part of its variance that comes from P

    def __init__(self, model: CompiledModel, index: int) -> None:
        super().__init__()
        name, spec = list(model.spec.sensors.items())[index]
        channels, function = model.channels[name], model.equations.sensors[index]
        m, nonlinear = len(channels), not model.equations.is_linear(function)
        self.function = model.sensor_addresses[index]
        self.linearised = nonlinear and model.centre is not None
        self.unscented = nonlinear and model.kind == "ukf"
        self.first_channel = sum(len(each.value) for each in model.equations.sensors[:index])
        self.angles = np.array([channels.index(angle) for angle in spec.angles], np.int64)
        self.wrapping = _wrapping(model, function, self.angles)
        self.gates = np.full(m + 1, np.inf)
        if spec.gate is not None:
            from scipy.special import chdtri

            self.gates[1:] = chdtri(np.arange(1, m + 1), 1 - spec.gate)
        self.expected, self.innovation, self.surprise, self.state_share = np.zeros((4, m))
        self.H, self.R = np.zeros((m, model.size)), np.zeros((m, m))
        self.present = np.zeros(m, np.int64)


sensor_at = finder(Sensor)


def _wrapping(model: CompiledModel, function: Function, angles: Ints) -> Ints:
    graph = model.equations.graph
    names = [{graph.operations[node].name for node in graph.reachable([function.value[i]])} for i in angles]
    return np.array([angle for angle, used in zip(angles, names, strict=True) if "atan2" in used], np.int64)


class SigmaPoints(Struct):
    spread: float  # in standard deviations
    centre_weight: float  # beta - alpha^2
    root: Matrix  # of P, lower triangular
    points: Matrix  # the mean plus, then minus, each column of the root
    images: Matrix  # what a function gives for each
    shift: Vector

    def __init__(self, model: CompiledModel) -> None:
        super().__init__()
        spec, n = model.spec.ukf, model.size * (model.kind == "ukf")
        width = max(n, *map(len, model.channels.values()))
        self.spread = spec.alpha * max(n + spec.kappa, 0) ** 0.5
        self.centre_weight = spec.beta - spec.alpha**2
        self.root, self.points = np.zeros((n, n)), np.zeros((2 * n, n))
        self.images, self.shift = np.zeros((2 * n, width)), np.zeros(width)


class Uncertainty(Struct):
    function: int  # zero if there is none
    scaling: float  # for each step, or for each second if continuous
    e: Vector
    E: Matrix
    MM: Matrix  # M M'

    def __init__(self, model: CompiledModel, scaling: float) -> None:
        super().__init__()
        function = model.equations.uncertainty if model.is_uncertain else None
        rows, n = (len(function.value), model.size) if function else (0, 0)
        self.function = model.uncertainty_address if function else 0
        self.scaling = scaling
        self.e, self.E, self.MM = np.zeros(rows), np.zeros((rows, n)), np.zeros((n, n))


class Estimator(Struct):
    # The arrays of one `Moments`, which the kernels change in place.
    x: Vector
    P: Matrix
    u: Vector
    nominal_x: Vector
    nominal_P: Matrix
    noise_scales: Vector
    trends: Vector
    params: Vector  # of this step

    dynamics: int
    continuous: int
    linear: int  # the dynamics are, or are linearised about the centre
    unscented: int
    stepwise: int  # a longer gap takes more steps
    fixed: int  # their Jacobian and noise are constants
    noise_varies: int  # so a state, an input or a measurement's params could make it no covariance
    driven: int  # they have a term that is not proportional to the state
    max_step: float
    max_steps: int
    angles: Ints
    wrapping: Ints
    centre: Vector
    sensors: Ints  # addresses
    sigma: SigmaPoints
    uncertainty: Uncertainty
    gain_rule: int
    lms_step: float
    lms_floor: float
    adaptation_rate: float
    noise_bounds: Matrix  # the least and the most, for Q and for R

    transition: Transition
    f: Vector
    J: Matrix
    Q: Matrix
    step_F: Matrix  # the transition of one nonlinear step, and the noise that it adds
    step_Q: Matrix
    kept_x: Vector  # the belief before an update, or before the prediction that is being smoothed
    kept_P: Matrix
    other_x: Vector  # the belief after a fixed gain, or the smoothed one
    other_P: Matrix
    tracking: int  # whether to multiply each step's transition into `total_F`
    total_F: Matrix
    gain: Matrix  # a row for each channel present
    vectors: Matrix  # scratch
    matrices: Matrices  # scratch
    scratch: Matrix  # for `sandwich`

    # Of the last update.
    nis: float
    channels: int
    log_likelihood: float

    def __init__(self, model: CompiledModel, moments: Moments, robust_scaling: float) -> None:
        super().__init__()
        for name in Moments.shapes(model):
            setattr(self, name, getattr(moments, name))
        n = model.size
        self.params = np.zeros(len(model.spec.params))
        self._model = model  # owns the machine code
        self._set_dynamics(model)
        self._set_gain_and_noise(model)
        self._sensors = [Sensor(model, index) for index in range(len(model.channels))]
        self.sensors = np.array([sensor.address for sensor in self._sensors])
        self.sigma, self.uncertainty = SigmaPoints(model), Uncertainty(model, robust_scaling)
        self.transition = Transition(n, self.continuous, self.driven)
        self.f, self.kept_x, self.other_x = np.zeros((3, n))
        self.J, self.Q, self.step_F, self.step_Q, self.kept_P, self.other_P, self.total_F = np.zeros(
            (7, n, n)
        )
        self.gain = np.zeros((max(map(len, model.channels.values())), n))
        self.vectors, self.matrices = np.zeros((4, n)), np.zeros((4, n, n))
        self.scratch = np.zeros((2 * n, n))

    def _set_dynamics(self, model: CompiledModel) -> None:
        spec, equations, n = model.spec, model.equations, model.size
        graph, dynamics = equations.graph, equations.dynamics
        self.centre = np.zeros(n) if model.centre is None else model.centre
        self.dynamics = model.dynamics_address
        self.continuous = spec.dynamics.continuous
        self.linear = model.centre is not None or equations.is_linear(dynamics)
        self.unscented = model.kind == "ukf"
        has_steps = spec.dynamics.continuous or spec.dynamics.period is not None
        self.stepwise = has_steps and (model.is_uncertain or not self.linear)
        self.noise_varies = bool(graph.uses(chain(*equations.covariances["dynamics.Q"])))
        self.fixed = self.linear and graph.uses(chain(*dynamics.jacobian, *dynamics.noise)) <= {"state"}
        offset = model.code.evaluate(0, self.centre, model.inputs, model.default_prior.params)[0]
        self.driven = bool(model.centre is not None or graph.uses(dynamics.value) - {"state"} or offset.any())
        # The hidden states of a delay move fast, and a longer Runge-Kutta step would be unstable on them.
        self.max_step = min(
            spec.dynamics.max_step, equations.delays.shortest / (2 * spec.dynamics.delay_order)
        )
        cost = max(16, n * n) * (3 if model.is_uncertain or self.unscented else 1)
        self.max_steps = max(1000, _MOST_STEPS * 16 // cost)
        self.angles = np.array([spec.states.index(angle) for angle in spec.angles], np.int64)
        self.wrapping = _wrapping(model, dynamics, self.angles[: 0 if self.continuous else None])

    def _set_gain_and_noise(self, model: CompiledModel) -> None:
        lms, adaptive = model.spec.lms, model.spec.adaptive
        self.gain_rule = {"steady": STEADY, "lms": NORMALISED_LMS if lms.normalized else LMS}.get(
            model.kind, OPTIMAL
        )
        self.lms_step, self.lms_floor = lms.mu, lms.epsilon
        if adaptive is not None:
            self.adaptation_rate = 1 / adaptive.memory
            self.noise_bounds = np.array([adaptive.Q, adaptive.R])
