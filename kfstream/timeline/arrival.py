"""What becomes of a measurement when it arrives: held, refused or applied, and counted once."""

import math

from kfstream.estimators.gaussian import assign
from kfstream.native.arrays import copy, prefetch
from kfstream.native.jit import entry, inlined, kernel, noinline
from kfstream.native.linalg import fill
from kfstream.native.structs import IntMatrix, Ints
from kfstream.timeline import records as r
from kfstream.timeline.derived import has_optional, show_covariance, show_optional
from kfstream.timeline.grid import snap
from kfstream.timeline.health import COASTING, health_of, note_arrival
from kfstream.timeline.history import forget, insert, is_duplicate, precedes, repeats
from kfstream.timeline.inputs import has_inputs
from kfstream.timeline.jumps import confirms, is_jump, note_time
from kfstream.timeline.records import NOTHING, Reading, Results, Timeline, timeline_at
from kfstream.timeline.ring import (
    BELIEF_T,
    ROW_COUNTER,
    ROW_SENSOR,
    ROW_STAMP,
    ROW_T,
    belief_word,
    load_belief,
    load_from,
    prefetch_ends,
    row_at,
    store_belief,
    store_in,
)
from kfstream.timeline.rules import Rules
from kfstream.timeline.screening import blank_non_readings
from kfstream.timeline.smoothing import advance_to, smooth_before, start_smoothing
from kfstream.timeline.starting import begin_at_prior, wait_again
from kfstream.timeline.step import return_to_prior

ROW_TIMELINE, ROW_TAG, _ROW_KIND = map(Reading.column, ("timeline", "tag", "kind"))
# One arrival can add this many rows: itself and a held one, each with its inputs apart.
ROOM = 4
_TIMELINE_WORDS = Timeline.size + 16  # with its outcomes, and a few parameters


@inlined
def _write_result(
    rules: Rules, line: Timeline, row: Ints, outcome: int, notes: int, nis: float, out: Results
) -> None:
    """Count the outcome and write a result with the loaded belief."""
    if row[_ROW_KIND] == r.MEASURE:
        line.outcomes[outcome] += 1
        rules.outcomes[outcome] += 1
        if outcome <= r.GATED:
            line.last_outcome, line.last_sensor, line.last_nis = outcome, row[ROW_SENSOR], nis
    index, belief = out.count, rules.belief
    if row[_ROW_KIND] <= r.EXTRAPOLATE:
        line.seq += outcome <= r.GATED
        # A measurement that gives no estimate does not end a silence.
        timed_out = row[_ROW_KIND] == r.EXTRAPOLATE or (
            line.health == COASTING and outcome > r.GATED and not belief.failures
        )
        health = health_of(belief, line, timed_out)
        if health != line.health and (row[_ROW_KIND] != r.EXTRAPOLATE or outcome <= r.GATED):
            rules.health_counts[line.health] -= 1
            rules.health_counts[health] += 1
            line.health = health
            notes |= r.HEALTH_CHANGED
    out.count += 1
    out.eventful += outcome > r.GATED or notes != 0
    metadata = out.metadata[index]
    metadata[r.OUTCOME], metadata[r.NOTES], metadata[r.TAG], metadata[r.SEQ] = (
        outcome,
        notes,
        row[ROW_TAG],
        line.seq,
    )
    metadata[r.TIME], metadata[r.STAMP], metadata[r.SENSOR] = belief.t, row[ROW_STAMP], row[ROW_SENSOR]
    metadata[r.TIMELINE], metadata[r.HEALTH] = row[ROW_TIMELINE], line.health
    metadata[r.CHANGED_SENSOR], metadata[r.STANDING] = (
        belief.changed_sensor,
        belief.standing[belief.changed_sensor],
    )
    out.nis[index] = nis
    copy(belief.x, out.x[index])
    show_covariance(rules, out.P[index])
    if has_optional(rules, out):
        show_optional(rules, line, row, out, index)


@noinline
def _report(rules: Rules, line: Timeline, row: Ints, outcome: int, notes: int, out: Results) -> None:
    """A result with no NIS."""
    _write_result(rules, line, row, outcome, notes, math.nan, out)


@inlined
def _moment(rules: Rules, row: Ints) -> int:
    return row[ROW_STAMP] - rules.delays[row[ROW_SENSOR]]  # type: ignore[no-any-return]


@inlined
def _load_reading(rules: Rules, line: Timeline, row: Ints) -> None:
    copy(row, rules.reading.image)
    rules.reading.t = snap(rules, line.origin, _moment(rules, row))


@inlined
def _why_too_old(rules: Rules, line: Timeline) -> int:
    reading, oldest, now = rules.reading, row_at(line, 0), rules.belief.t
    if oldest[ROW_SENSOR] < r.NO_SENSOR and reading.t < oldest[ROW_T]:
        return r.BEFORE_START
    if now != NOTHING and now - reading.t - rules.delays[reading.sensor] > rules.window:
        return r.BEYOND_WINDOW
    return r.BEYOND_HISTORY if precedes(reading.image, oldest) else 0


@kernel
def _restart(rules: Rules, line: Timeline) -> None:
    return_to_prior(rules, line)
    if line.waits:
        wait_again(rules, line)
    line.count, line.pace, line.last_gap = 1, 0.0, 0.0
    row_at(line, 0)[ROW_T] = NOTHING
    store_belief(rules, line, 0)


@inlined
def _is_on_wrong_clock(rules: Rules, line: Timeline) -> bool:
    """After a run that was too old. A time that rests on one stamp gives way to them, as that stamp was wild."""
    is_far_behind = rules.belief.t - rules.reading.t > rules.max_jump
    return bool(
        rules.restart_on_clock_jump or (rules.restart_if_unconfirmed and line.unconfirmed and is_far_behind)
    )


@kernel
def _admit(rules: Rules, line: Timeline, row: Ints, notes: int, out: Results) -> None:
    """Apply a measurement, unless it is too old or a duplicate. The newest belief is loaded, before and after."""
    belief, reading = rules.belief, rules.reading
    _load_reading(rules, line, row)
    too_old = _why_too_old(rules, line)
    line.too_old_run = line.too_old_run + 1 if too_old else 0
    if line.too_old_run >= rules.recover and _is_on_wrong_clock(rules, line):
        _restart(rules, line)
        notes |= r.CLOCK_RESTARTED
        too_old = line.too_old_run = 0
    lockouts, divergences, cut_gaps = belief.lockouts, belief.divergences, belief.cut_gaps
    before, sensor_changes = belief.t, belief.sensor_changes
    # A sensor's delay moves its reading back, but inputs hold from the stamp itself, whatever the reading's fate.
    inputs_apart = rules.delays[reading.sensor] > 0 and has_inputs(rules)
    if inputs_apart:
        fill(reading.u, math.nan)
    outcome, nis = r.TOO_OLD, math.nan
    if too_old:
        notes |= too_old if row[_ROW_KIND] == r.MEASURE else 0
    elif is_duplicate(line, reading.image):
        outcome = r.DUPLICATE
    else:
        late = reading.t < belief.t
        notes |= blank_non_readings(rules.screen, reading)
        outcome, nis, own_notes = insert(rules, line)
        notes |= own_notes
        if outcome == r.PREDICTED or outcome == r.INVALID:
            nis = math.nan
        if late and outcome <= r.PREDICTED:
            outcome = r.REVISED
    if inputs_apart and outcome != r.DUPLICATE:
        copy(row, reading.image)
        reading.sensor, reading.counter = r.NO_SENSOR, NOTHING
        reading.t = snap(rules, line.origin, reading.stamp)
        if not _why_too_old(rules, line):
            insert(rules, line)
    forget(rules, line, ROOM)
    note_time(line, before, belief.t, (notes & r.WAS_HELD) != 0)
    if outcome == r.TOO_OLD or (
        outcome <= r.GATED and (row[ROW_SENSOR] != r.NO_SENSOR or rules.has_only_constants)
    ):
        note_arrival(line, row[ROW_SENSOR], int(outcome == r.TOO_OLD))
    notes |= r.NOT_FINITE * (outcome == r.INVALID) | r.LOCKED_OUT * (belief.lockouts > lockouts)
    notes |= r.DIVERGED * (belief.divergences > divergences and not notes & r.REANCHORED)
    notes |= r.GAP_CUT * (belief.cut_gaps > cut_gaps) | r.SENSOR_CHANGED * (
        belief.sensor_changes != sensor_changes
    )
    _write_result(rules, line, row, outcome, notes, nis, out)


@kernel
def _receive(rules: Rules, line: Timeline, row: Ints, out: Results) -> None:
    now, moment, confirmed_jump = rules.belief.t, _moment(rules, row), 0
    line.coasting = 0
    # A late measurement says nothing of a jump, so the held one goes on waiting.
    if line.outcomes[r.HELD] and moment > now:
        held, held_moment = line.held, _moment(rules, line.held)
        if repeats(row, held):
            _report(rules, line, row, r.DUPLICATE, 0, out)
            return
        line.outcomes[r.HELD] -= 1
        rules.outcomes[r.HELD] -= 1
        if now == NOTHING or not confirms(rules, line, now, held_moment, moment):
            line.doubted = moment > held_moment
            note_arrival(line, held[ROW_SENSOR], 1)
            _report(rules, line, held, r.INVALID, r.WAS_HELD | r.JUMP_REFUSED, out)
        elif moment < held_moment:
            _admit(rules, line, row, 0, out)
            _admit(rules, line, held, r.WAS_HELD, out)
            line.unconfirmed = 0
            return
        else:
            _admit(rules, line, held, r.WAS_HELD, out)
            now, confirmed_jump = held_moment, held_moment - now
    if now != NOTHING and is_jump(rules, line, moment - now, confirmed_jump):
        copy(row, line.held)
        _report(rules, line, row, r.HELD, 0, out)
    else:
        line.doubted &= moment <= now
        _admit(rules, line, row, 0, out)


@noinline
def _look_ahead(rules: Rules, line: Timeline, row: Ints, out: Results) -> None:
    """Report the belief at a later time, and keep none of it."""
    # Integrating from the last reading each time would cost more and more as a silence goes on.
    stepwise = row[_ROW_KIND] == r.EXTRAPOLATE and rules.estimator.method.stepwise
    if stepwise and line.coasting:
        load_from(rules, line.coast, line.extras[len(line.history)])
    now = rules.belief.t
    _load_reading(rules, line, row)
    outcome, notes, t = r.PREDICTED, 0, row[ROW_STAMP] if now == NOTHING else rules.reading.t
    if t < now:
        outcome = r.TOO_OLD
    elif not advance_to(rules, line, line.count, t):
        outcome, notes = r.INVALID, r.NOT_FINITE
    elif stepwise:
        store_in(rules, line.coast, line.extras[len(line.history)])
        line.coasting = 1
    _report(rules, line, row, outcome, notes, out)


@noinline
def _look_back(rules: Rules, line: Timeline, row: Ints, out: Results) -> None:
    """Report the smoothed belief at the row's time; or at every time in the history, newest first."""
    belief, est, now = rules.belief, rules.estimator, rules.belief.t
    everything = row[_ROW_KIND] == r.SMOOTH_ALL
    t = NOTHING if everything else snap(rules, line.origin, row[ROW_STAMP])
    oldest = max(belief_word(rules, line, 0, BELIEF_T), NOTHING + 1)
    if not everything and (now == NOTHING or t > now or t < oldest or now - t > rules.window):
        _report(rules, line, row, r.TOO_OLD, 0, out)
        return
    start_smoothing(rules, line)
    later = NOTHING
    for index in range(line.count - 1, -1, -1):
        time = belief_word(rules, line, index, BELIEF_T)
        if time == NOTHING:
            break
        if time != later and (index > 0 if everything else time <= t):
            load_belief(rules, line, index)  # for its inputs and modes
            assign(rules.smoother.smoothed, est.estimate)
            belief.t = max(time, t)
            _report(rules, line, row, r.UPDATED, 0, out)
            if not everything:
                return
        if index > 0:
            smooth_before(rules, line, index, t)
        later = time
    if not everything:  # it is before the first reading, where the prior stands
        belief.t = now
        _report(rules, line, row, r.TOO_OLD, 0, out)


@entry
def feed(rules: Rules, rows: IntMatrix, start: int, out: Results) -> int:
    """Work through rows from `start`. Stops at one whose history must grow first, when `out` is full,
    or when the allowance is spent.

    For SMOOTH_ALL, `out` must have room for every row of the history.
    """
    loaded = 0
    for index in range(start, len(rows)):
        row = rows[index]
        line = timeline_at(row[ROW_TIMELINE])
        if line.count + ROOM > len(line.history) or out.count + 2 > len(out.nis) or rules.allowance <= 0:
            return index
        if row[ROW_TIMELINE] != loaded:
            # A fleet does not fit in the cache, so prefetch the timelines of the next rows.
            prefetch(rows[min(index + 4, len(rows) - 1), ROW_TIMELINE], _TIMELINE_WORDS)
            prefetch_ends(timeline_at(rows[min(index + 2, len(rows) - 1), ROW_TIMELINE]))
            load_belief(rules, line, line.count - 1)
        if row[_ROW_KIND] == r.BEGIN:
            begin_at_prior(rules, line)
            loaded = 0
        elif row[_ROW_KIND] >= r.SMOOTH:
            _look_back(rules, line, row, out)
            loaded = 0
        elif row[_ROW_KIND] >= r.EXTRAPOLATE:
            _look_ahead(rules, line, row, out)
            loaded = 0
        elif row[_ROW_KIND] == r.MALFORMED:  # only for its health: the counter says how many
            note_arrival(line, r.NO_SENSOR, row[ROW_COUNTER])
            _report(rules, line, row, r.INVALID, 0, out)
            loaded = 0
        else:
            _receive(rules, line, row, out)
            loaded = row[ROW_TIMELINE]
    return len(rows)
