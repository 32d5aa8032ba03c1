"""What the kernels know of a model, and the memory that they work in."""

from itertools import chain

import numpy as np

from kfstream.estimators.discretise import Transition
from kfstream.model.compiled import CompiledModel
from kfstream.native.structs import Ints, Matrices, Matrix, Struct, Vector, finder

# A gap is integrated in at most this many steps at four states, and fewer at more: about 0.3 s of work.
_MOST_STEPS = 400_000


class Sensor(Struct):
    function: int
    linearised: int  # about the estimator's centre, not its estimate
    angles: Ints
    gates: Vector  # the largest NIS that is taken, by the number of channels present
    # The channels present are packed into the first rows of these.
    expected: Vector
    innovation: Vector
    H: Matrix
    R: Matrix
    present: Ints

    def __init__(self, model: CompiledModel, index: int, linearised: bool) -> None:
        super().__init__()
        name, spec = list(model.spec.sensors.items())[index]
        channels = model.channels[name]
        m, n = len(channels), len(model.spec.states)
        self.function = model.sensor_addresses[index]
        self.linearised = linearised and not model.equations.is_linear(model.equations.sensors[index])
        self.angles = np.array([channels.index(angle) for angle in spec.angles], np.int64)
        self.gates = np.full(m + 1, np.inf)
        if spec.gate is not None:
            from scipy.special import chdtri

            self.gates[1:] = chdtri(np.arange(1, m + 1), 1 - spec.gate)
        self.expected, self.innovation = np.zeros(m), np.zeros(m)
        self.H, self.R = np.zeros((m, n)), np.zeros((m, m))
        self.present = np.zeros(m, np.int64)


sensor_at = finder(Sensor)


class Estimator(Struct):
    # The belief that the kernels work on, in place, and the inputs and parameters of this step.
    x: Vector
    P: Matrix
    u: Vector
    params: Vector

    dynamics: int
    continuous: int
    linear: int  # the dynamics are, or are linearised about the centre
    stepwise: int  # a longer gap takes more steps
    fixed: int  # their Jacobian and noise are constants
    driven: int  # they have a term that is not proportional to the state
    max_step: float
    max_steps: int
    angles: Ints
    centre: Vector
    sensors: Ints  # addresses

    transition: Transition
    f: Vector
    J: Matrix
    Q: Matrix
    vectors: Matrix  # scratch
    matrices: Matrices  # scratch

    # Of the last update.
    nis: float
    channels: int
    log_likelihood: float

    def __init__(self, model: CompiledModel, x: Vector, P: Matrix, u: Vector) -> None:
        super().__init__()
        spec, equations, n = model.spec, model.equations, len(x)
        graph, dynamics = equations.graph, equations.dynamics
        self.x, self.P, self.u = x, P, u
        self.params = np.zeros(len(spec.params))
        self.centre = np.zeros(n)
        linearised = model.kind == "kf" and equations.centre is not None
        if linearised:
            self.centre = np.array([graph.value(node) for node in equations.centre or ()])

        self.dynamics = model.dynamics_address
        self.continuous = spec.dynamics.continuous
        self.linear = linearised or equations.is_linear(dynamics)
        self.stepwise = not self.linear and (spec.dynamics.continuous or spec.dynamics.period is not None)
        self.fixed = graph.uses(chain(*dynamics.jacobian, *dynamics.noise)) <= {"state"}
        offset = model.code.evaluate(0, self.centre, model.inputs, model.default_prior.params)[0]
        self.driven = bool(linearised or graph.uses(dynamics.value) - {"state"} or offset.any())
        self.max_step = spec.dynamics.max_step
        self.max_steps = max(1000, _MOST_STEPS * 16 // max(16, n * n))
        self.angles = np.array([spec.states.index(angle) for angle in spec.angles], np.int64)

        self._model = model  # owns the machine code
        self._sensors = [Sensor(model, index, linearised) for index in range(len(spec.sensors))]
        self.sensors = np.array([sensor.address for sensor in self._sensors])
        self.transition = Transition(n, spec.dynamics.continuous, self.driven)
        self.f, self.J, self.Q = np.zeros(n), np.zeros((n, n)), np.zeros((n, n))
        self.vectors, self.matrices = np.zeros((4, n)), np.zeros((6, n, n))
