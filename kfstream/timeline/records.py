"""The records that the time rules work on."""

import math

import numpy as np

from kfstream.estimators.design import design_of
from kfstream.estimators.estimator import Estimator, Moments
from kfstream.model.compiled import CompiledModel
from kfstream.native.structs import IntMatrix, Ints, Matrices, Matrix, Record, Struct, Vector, finder
from kfstream.protocol import outcomes
from kfstream.protocol.outcomes import OUTCOMES
from kfstream.stamps import MAX_STAMP_NS, NS, to_ns

NOTHING = -(2**63)  # no time, or no counter
NO_SENSOR = -1  # an empty tick or a change of inputs, which goes before the readings of its time
FOREVER = 2 * MAX_STAMP_NS + 10**18

UPDATED, PREDICTED, REVISED, GATED, TOO_OLD, DUPLICATE, INVALID, HELD = range(len(OUTCOMES))

# What a row asks for.
MEASURE, SET_INPUTS, FORECAST, EXTRAPOLATE, SMOOTH, SMOOTH_ALL = range(6)

# Notes on a result, one bit each.
(
    WAS_HELD,
    BEYOND_WINDOW,
    BEFORE_START,
    BEYOND_HISTORY,
    JUMP_REFUSED,
    NOT_FINITE,
    LOCKED_OUT,
    DIVERGED,
    CLOCK_RESTARTED,
    GAP_CUT,
    HEALTH_CHANGED,
) = (1 << bit for bit in range(11))


class Reading(Record):
    """One measurement, as a row. NaN stands for whatever it does not give."""

    timeline: int  # an address
    tag: int  # the caller's own, returned with the result
    kind: int
    stamp: int
    t: int  # when it applies: the stamp, less the sensor's delay, on the model's grid
    sensor: int
    counter: int
    z: Vector
    u: Vector
    params: Vector
    R: Matrix


class Belief(Moments):
    """All that the next step depends on, so that a rewind can start from any checkpoint."""

    t: int
    work: int  # prediction steps so far
    failures: int  # predictions in a row that were not finite
    lockouts: int
    divergences: int
    cut_gaps: int
    log_likelihood: float
    gated_run: Ints  # by sensor, as are the next three
    nis_sum: Vector
    nis_count: Ints
    # See `health`.
    nis_window: Vector  # the recent NIS for each degree of freedom, less one
    health: int
    overconfident: int
    probation: int
    wild_run: int
    blank_run: int
    readings: int
    last_reading: int
    interval: float
    early_variance: float


class Timeline(Record):
    """One instance. Its history is a ring of rows in time order: a reading, then the belief after it.

    The oldest row is never re-run; at first it holds the prior.
    """

    history: IntMatrix  # a power of two of rows
    steady_gains: Matrix
    head: int
    count: int
    seq: int
    origin: int  # of the grid
    coasting: int  # `coast` is an extrapolation of the newest belief
    too_old_run: int
    health: int  # as last reported
    last_outcome: int  # of the last measurement that gave an estimate, as are the next two
    last_sensor: int
    last_nis: float
    outcomes: Ints  # counts; that of HELD is one while a reading is held
    params: Vector
    prior_x: Vector
    prior_P: Matrix
    held: Ints  # a reading's image
    coast: Ints  # a belief's image, if the model has a timeout


timeline_at = finder(Timeline)


class Results(Struct):
    """What became of each row, and the newest belief after it."""

    count: int
    eventful: int  # how many have notes, or give no estimate
    facts: IntMatrix  # the columns below
    nis: Vector
    x: Matrix
    P: Matrices

    def __init__(self, rows: int, n: int) -> None:
        super().__init__()
        self.facts, self.nis = np.empty((rows, 9), np.int64), np.empty(rows)
        self.x, self.P = np.empty((rows, n)), np.empty((rows, n, n))

    def clear(self) -> None:
        self.count = self.eventful = 0


OUTCOME, NOTES, TAG, SEQ, TIME, STAMP, SENSOR, TIMELINE, HEALTH = range(9)


class Rules(Struct):
    """A model's time rules, and the records that a step works in. Times are in nanoseconds."""

    estimator: Estimator
    reading: Reading
    belief: Belief
    inputs: Vector  # their starting values
    outcomes: Ints  # of all its timelines together
    health_counts: Ints  # how many of them are in each state
    delays: Ints  # by sensor, with a last zero for NO_SENSOR
    delayed_inputs: IntMatrix  # which input, and its delay
    input_column: int  # where the inputs start in a belief's image
    longest_input_delay: int
    shown: int  # the model's own states, without those of delays
    window: int
    retention: int
    max_jump: int
    period: float  # in seconds; zero without a grid
    period_ns: int
    period_fraction: float  # of a nanosecond
    recover: int
    restart_on_clock_jump: int
    max_history: int
    max_rewind_work: int
    keep_all: int
    allowance: int  # steps that may yet be taken before `feed` returns

    def __init__(self, model: CompiledModel, live: bool, keep_all: bool) -> None:
        """Without `live` the rows must come in order of time, and none is ever held.

        With `keep_all` the history is never cut, so that all of it can be smoothed.
        """
        super().__init__()
        spec, stream = model.spec, model.spec.stream
        self.shown, sensors, inputs = len(spec.states), len(spec.sensors), len(spec.inputs)
        m = max(map(len, model.channels.values()))
        self.reading = Reading(z=(m,), u=(inputs,), params=(len(spec.params),), R=(m, m))
        by_sensor = dict.fromkeys(("gated_run", "nis_sum", "nis_count", "nis_window"), (sensors,))
        self.belief = belief = Belief(**Moments.shapes(model), **by_sensor)
        self.estimator = Estimator(model, belief, design_of(model).robust_scaling)
        delayed = [(index, to_ns(seconds)) for index, seconds in model.equations.delays.inputs]
        self.delayed_inputs = np.array(delayed, np.int64).reshape(-1, 2)
        self.input_column = (belief.u.ctypes.data - belief.image.ctypes.data) // 8
        self.longest_input_delay = max((delay for _, delay in delayed), default=0)
        self.inputs = model.inputs
        self.health_counts = np.zeros(len(outcomes.HEALTH), np.int64)
        self.outcomes = np.zeros(len(OUTCOMES), np.int64)
        self.delays = np.array([to_ns(sensor.delay) for sensor in spec.sensors.values()] + [0])

        self.period = period = spec.dynamics.period or 0.0
        self.period_ns = to_ns(period)
        self.period_fraction = period * NS - self.period_ns if self.period_ns / NS != period else 0.0
        window = max(5.0, 10 * period) if stream.window is None else stream.window
        self.window = _span(window) if live else 0
        self.retention = min(self.window + int(self.delays.max()), FOREVER)
        self.max_jump = _span(stream.max_jump or max(3600.0, 100 * period)) if live else FOREVER
        self.recover = stream.recover
        self.restart_on_clock_jump = live and stream.on_clock_jump == "restart"
        self.limit_history(model.limits.history_bytes)
        self.max_rewind_work = self.estimator.max_steps
        self.keep_all, self.allowance = keep_all, FOREVER

    def limit_history(self, most_bytes: int) -> None:
        row_bytes = self.reading.image.nbytes + self.belief.image.nbytes
        self.max_history = 1 << max(4, int(math.log2(most_bytes / row_bytes)))


def _span(seconds: float) -> int:
    return FOREVER if seconds * NS >= FOREVER else to_ns(seconds)
