"""The records that the time rules work on."""

from typing import Self

import numpy as np

from kfstream.estimators.single import Moments
from kfstream.native.structs import IntMatrix, Ints, Matrices, Matrix, Record, Struct, Vector, finder
from kfstream.protocol.outcomes import OUTCOMES
from kfstream.stamps import MAX_STAMP_NS

NOTHING = -(2**63)  # no time, or no counter
NO_SENSOR = -1  # an empty tick or a change of inputs, which goes before the readings of its time
FOREVER = 2 * MAX_STAMP_NS + 10**18

UPDATED, PREDICTED, REVISED, GATED, TOO_OLD, DUPLICATE, INVALID, HELD = range(len(OUTCOMES))

# What a row asks for.
MEASURE, SET_INPUTS, MALFORMED, EXTRAPOLATE, FORECAST, SMOOTH, SMOOTH_ALL, BEGIN = range(8)

# What is thought of a sensor. A frozen one repeats its reading but is still used; the last three are set aside.
SOUND, SILENT, FROZEN, STUCK, IGNORED, ERRATIC = range(6)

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
    REANCHORED,
    OUT_OF_RANGE,
    OUTLIER,
    ROUNDING,
    SENSOR_CHANGED,
    STRAY_FIX,
    RELOCATED,
) = (1 << bit for bit in range(18))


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
    # If the model takes positions: latitude, longitude and altitude. Their channels in z say only if they are there.
    fix: Vector


class Belief(Moments):
    """All that the next step depends on, so that a rewind can start from any checkpoint."""

    t: int
    began: int  # the filter's first time
    work: int  # prediction steps so far
    failures: int  # predictions in a row that were not finite
    lockouts: int
    widenings: int
    divergences: int
    cut_gaps: int
    log_likelihood: float
    extra_words: int  # in its row of the timeline's `extras`
    starting: int  # a value that first() names has not come
    sign_is_known: int  # see `estimators.symmetry`
    tangent: Vector  # if the model takes positions: see `fixes`
    expiries: Ints  # by input, if any has a timeout: when it goes back to its start
    nis_sum: Vector  # by sensor
    nis_count: Ints
    outliers: Ints  # that were applied
    # See `sensor_checks`. By sensor:
    standing: Ints
    gated_run: Ints  # readings in a row that disagreed with the estimate
    steady_run: Ints  # the last of those, that were off by about as much
    refusals: Ints  # readings in a row that were gated or not finite
    repeats: Ints  # readings in a row that equalled the one before
    noisiness: Ints
    # By channel, among those of all sensors:
    last_z: Vector
    last_residual: Vector
    # By sensor, if there are several. An "at" is a count of `readings`.
    heard_t: Ints
    usual_gap: Vector
    heard_at: Ints
    run_began_at: Ints  # its present run: of disagreeing if it is in use, of agreeing if it is set aside
    jumped_at: Ints
    agreed_run: Ints
    sensor_changes: int
    changed_sensor: int
    # See `health`.
    nis_window: Vector  # by sensor, as are the next two: the recent NIS for each degree of freedom, less one
    probations: Ints
    has_fitted: Ints
    on_probation: int
    health: int
    overconfident: int
    wild_run: int
    blank_run: int
    refused_run: int
    recovered_at: int
    readings: int
    last_reading: int
    interval: float
    early_variance: float


class Timeline(Record):
    """One instance. Its history is a ring of rows in time order: a reading, then the belief after it.

    The oldest row is never re-run; at first it holds the prior.
    """

    history: IntMatrix  # a power of two of rows
    extras: Matrix  # for each of them, and last for `coast`: what the estimator packs
    steady_gains: Matrix
    head: int
    count: int
    seq: int
    origin: int  # of the grid
    coasting: int  # `coast` is an extrapolation of the newest belief
    too_old_run: int
    # See `jumps`.
    pace: float
    last_gap: float
    doubted: int
    unconfirmed: int
    # Measurements in a row that never reached the history: of any sensor, and of each if there are several.
    turned_away: int
    turned_away_by_sensor: Ints
    sensors_turned_away: int  # those with a long run
    # See `starting`.
    waits: int
    started_at: int
    firsts: Vector
    first_order: IntMatrix
    health: int  # as last reported
    last_outcome: int  # of the last measurement that gave an estimate, as are the next two
    last_sensor: int
    last_nis: float
    outcomes: Ints  # counts; that of HELD is one while a reading is held
    params: Vector
    prior_x: Vector
    prior_P: Matrix
    prior_W: Matrix
    prior_rank: int
    mode_x: Matrix  # the prior of each mode
    mode_P: Matrices
    held: Ints  # a reading's image
    coast: Ints  # a belief's image, if the model has a timeout


timeline_at = finder(Timeline)
# Fields that only some models have, each with the keys of its map, or with none for a plain number.
OptionalFields = dict[str, list[str]]


class Results(Struct):
    """What became of each row, and the newest belief after it.

    An optional field of `Estimate` is a `Matrix` of the same name here. It has no rows unless it was allocated.
    """

    count: int
    eventful: int  # how many have notes, or give no estimate
    with_optional_values: int  # how many have any
    metadata: IntMatrix  # the columns below
    nis: Vector
    x: Matrix
    P: Matrices
    outputs: Matrix
    outputs_var: Matrix
    modes: Matrix
    latitude: Matrix
    longitude: Matrix
    altitude: Matrix
    metres: Matrix  # the z of a measurement with a fix, else NaN

    def __init__(self, rows: int, n: int) -> None:
        super().__init__()
        self.metadata, self.nis = np.empty((rows, len(_COLUMNS)), np.int64), np.empty(rows)
        self.x, self.P = np.empty((rows, n)), np.empty((rows, n, n))
        self.optional: OptionalFields = {}

    def with_optional(self, fields: OptionalFields) -> Self:
        """Allocate these fields too, so that the kernel fills them."""
        self.optional = fields
        for name, keys in fields.items():
            field = getattr(type(self), name)  # fails for a name that the kernel cannot see
            field.__set__(self, np.full((len(self.nis), len(keys) or 1), np.nan))
        return self

    def clear(self) -> None:
        self.count = self.eventful = self.with_optional_values = 0


_COLUMNS = range(11)
OUTCOME, NOTES, TAG, SEQ, TIME, STAMP, SENSOR, TIMELINE, HEALTH, CHANGED_SENSOR, STANDING = _COLUMNS
