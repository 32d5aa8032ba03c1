"""A model's time rules and checks on readings, as the kernels read them."""

import math

import numpy as np

from kfstream.estimators.design import design_of
from kfstream.estimators.estimator import Estimator
from kfstream.estimators.single import Moments
from kfstream.estimators.smooth import Smoother
from kfstream.model.compiled import CompiledModel
from kfstream.model.positions import Positions
from kfstream.native.structs import IntMatrix, Ints, Matrix, Struct, Vector
from kfstream.protocol.outcomes import HEALTH, OUTCOMES
from kfstream.stamps import NS, to_ns
from kfstream.timeline.fixes import TANGENT_WORDS, Earth
from kfstream.timeline.records import FOREVER, Belief, Reading
from kfstream.timeline.screening import Screen


class Checks(Struct):
    """For `sensor_checks`."""

    has_gate: Ints  # by sensor
    limits: Matrix  # by sensor and number of channels: the largest NIS that agrees with the estimate
    vouches: IntMatrix  # whether sensor i sees all the states that sensor j reads
    related: IntMatrix  # whether they see any state in common
    # Nonlinear dynamics may never come back from a state that a wild reading has thrown them to.
    is_fragile: int
    most_growth: float  # for `widen`
    pulls: Matrix  # scratch

    def __init__(self, model: CompiledModel, most_channels: int) -> None:
        super().__init__()
        gates, equations = [sensor.gate for sensor in model.spec.sensors.values()], model.equations
        self.has_gate = np.array([gate is not None for gate in gates], np.int64)
        channels = np.arange(most_channels + 1).clip(1)
        # Without a gate, about one reading in a million is past this by chance.
        self.limits = np.tile(20.0 + 4 * channels, (len(gates), 1))
        for sensor, gate in enumerate(gates):
            if gate is not None:
                from scipy.special import chdtri

                self.limits[sensor] = chdtri(channels, 1 - gate)
        sees = np.array([equations.seen_through(each.value) for each in equations.sensors], np.int64)
        reads = [
            np.isin(np.arange(model.size), list(equations.graph.states_in(each.value)))
            for each in equations.sensors
        ]
        others = 1 - np.eye(len(gates), dtype=np.int64)
        self.related = others * (sees @ sees.T > 0)
        self.vouches = self.related * ((1 - sees) @ np.array(reads, np.int64).T == 0)
        self.is_fragile = model.centre is None and not equations.is_linear(equations.dynamics)
        self.most_growth = 9.0 if self.is_fragile else math.inf
        self.pulls = np.zeros((2, model.size))


class Start(Struct):
    """For `starting`."""

    places: IntMatrix  # of each value that first() names: see `Equations.firsts`
    prior_functions: Ints  # the model's own, then each mode's
    past_function: int
    # Scratch.
    x: Vector
    params: Vector

    def __init__(self, model: CompiledModel) -> None:
        super().__init__()
        self.places = np.array(model.equations.firsts, np.int64).reshape(-1, 2)
        self.prior_functions = np.array(model.code.addresses[model.prior_index : model.conditions_index])
        self.past_function, self.params = (
            model.code.addresses[model.past_index],
            np.zeros(len(model.spec.params)),
        )
        self.x = np.zeros(model.size)


class Rules(Struct):
    """With the records that a step works in. Times are in nanoseconds."""

    estimator: Estimator
    smoother: Smoother
    screen: Screen
    checks: Checks
    start: Start
    earth: Earth
    reading: Reading
    belief: Belief
    notes: int  # on the last step
    inputs: Vector  # their starting values
    timeouts: Ints  # by input, if any has one
    looking_back: Ints  # the inputs with applies = "before"
    constants: IntMatrix  # for each sensor with a `value`: its index, and its `every` or zero
    has_only_constants: int
    omits_constants: int  # from the likelihood, as `fit` needs
    no_R: Matrix
    outputs_function: int
    output_slopes: Matrix  # scratch
    outcomes: Ints  # of all its timelines together
    health_counts: Ints  # how many of them are in each state
    delays: Ints  # by sensor, with a last zero for NO_SENSOR
    delayed_inputs: IntMatrix  # which input, and its delay
    input_column: int  # where the inputs start in a belief's image
    expiry_column: int
    given_column: int  # and in a reading's
    longest_input_delay: int
    shown: int  # the model's own states, without those of delays
    window: int
    retention: int
    max_jump: int
    learns_pace: int
    period: float  # in seconds; zero without a grid
    period_ns: int
    period_fraction: float  # of a nanosecond
    months: int  # in a period that follows the calendar
    recover: int
    restart_on_clock_jump: int
    restart_if_unconfirmed: int
    max_history: int
    max_history_with_extras: int
    max_rewind_work: int
    keep_all: int
    allowance: int  # steps that may yet be taken before `feed` returns

    def __init__(self, model: CompiledModel, live: bool, keep_all: bool, positions: Positions) -> None:
        """Without `live` the rows must come in order of time, and none is ever held.

        With `keep_all` the history is never cut, so that all of it can be smoothed.
        """
        super().__init__()
        spec, stream = model.spec, model.spec.stream
        self.sensor_names = list(spec.sensors)
        self.shown, m = len(spec.states), max(map(len, model.channels.values()))
        self.reading = Reading(
            z=(m,), u=(len(spec.inputs),), params=(len(spec.params),), R=(m, m), fix=(3 * bool(positions),)
        )
        self.earth = Earth(spec, positions, live)
        timeouts = [each.timeout for each in spec.inputs.values()]
        self.timeouts = np.array([to_ns(each or 0) for each in timeouts if any(timeouts)], np.int64)
        self.belief = belief = _new_belief(model, len(self.timeouts), TANGENT_WORDS * bool(positions))
        self.estimator = Estimator(model, belief, design_of(model).robust_scaling)
        self.smoother, self.screen = Smoother(model.size), Screen(model, m)
        self.checks, self.start = Checks(model, m), Start(model)
        delayed = [(index, to_ns(seconds)) for index, seconds in model.equations.delays.inputs]
        self.delayed_inputs = np.array(delayed, np.int64).reshape(-1, 2)
        self.input_column, self.expiry_column = belief.offset("u"), belief.offset("expiries")
        self.given_column = self.reading.offset("u")
        self.longest_input_delay = max((delay for _, delay in delayed), default=0)
        self.inputs = model.inputs
        self.looking_back = np.flatnonzero([each.applies == "before" for each in spec.inputs.values()])
        self.constants = np.array(
            [
                (i, to_ns(each.every or spec.dynamics.period or 0))
                for i, each in enumerate(spec.sensors.values())
                if each.value
            ],
            np.int64,
        ).reshape(-1, 2)
        self.has_only_constants, self.no_R = (
            len(self.constants) == len(spec.sensors),
            np.full((m, m), math.nan),
        )
        self.outputs_function = model.code.addresses[model.outputs_index]
        self.output_slopes = np.zeros((len(spec.outputs), model.size))
        self.health_counts, self.outcomes = np.zeros(len(HEALTH), np.int64), np.zeros(len(OUTCOMES), np.int64)
        self.delays = np.array([to_ns(sensor.delay) for sensor in spec.sensors.values()] + [0])

        self.period = period = spec.dynamics.period or 0.0
        self.period_ns, self.months = to_ns(period), spec.dynamics.months
        self.period_fraction = period * NS - self.period_ns if self.period_ns / NS != period else 0.0
        window = max(5.0, 10 * period) if stream.window is None else stream.window
        self.window = _span(window) if live else 0
        self.retention = min(self.window + int(self.delays.max()), FOREVER)
        self.max_jump = _span(stream.max_jump or max(3600.0, 100 * period)) if live else FOREVER
        self.learns_pace = live and stream.max_jump is None
        self.recover = stream.recover
        self.restart_on_clock_jump = live and stream.on_clock_jump == "restart"
        self.restart_if_unconfirmed = self.learns_pace and "on_clock_jump" not in stream.model_fields_set
        self.limit_history(model.limits.history_bytes)
        self.max_rewind_work = self.estimator.max_steps
        self.keep_all, self.allowance = keep_all, FOREVER

    def limit_history(self, most_bytes: int) -> None:
        row_bytes = self.reading.image.nbytes + self.belief.image.nbytes
        self.max_history, self.max_history_with_extras = (
            1 << max(4, int(math.log2(most_bytes / each)))
            for each in (row_bytes, row_bytes + 8 * self.estimator.most_packed)
        )


def _new_belief(model: CompiledModel, expiries: int, tangent: int) -> Belief:
    sensors, channels = len(model.channels), sum(map(len, model.channels.values()))
    by_sensor = ["nis_sum", "nis_count", "outliers", "nis_window", "probations", "has_fitted", "standing"]
    by_sensor += ["gated_run", "steady_run", "refusals", "repeats", "noisiness"]
    if_several = ("heard_t", "usual_gap", "heard_at", "run_began_at", "jumped_at", "agreed_run")
    return Belief(
        **Moments.shapes(model),
        tangent=(tangent,),
        expiries=(expiries,),
        **dict.fromkeys(by_sensor, (sensors,)),
        **dict.fromkeys(("last_z", "last_residual"), (channels,)),
        **dict.fromkeys(if_several, (sensors * (sensors > 1),)),
    )


def _span(seconds: float) -> int:
    return FOREVER if seconds * NS >= FOREVER else to_ns(seconds)
