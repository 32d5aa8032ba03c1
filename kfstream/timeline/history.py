"""An instance's history in time order: find a reading's place, insert it, re-run, forget."""

from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.structs import Ints
from kfstream.timeline.grid import snap
from kfstream.timeline.health import judge, note_refusal
from kfstream.timeline.inputs import first_row_affected, may_look_ahead_to
from kfstream.timeline.records import FOREVER, INVALID, NO_SENSOR, NOTHING, STUCK, Timeline
from kfstream.timeline.ring import (
    BELIEF_T,
    BELIEF_WORK,
    ROW_COUNTER,
    ROW_SENSOR,
    ROW_STAMP,
    ROW_T,
    belief_word,
    last_row_by,
    load_belief,
    row_at,
    store_belief,
)
from kfstream.timeline.rules import Rules
from kfstream.timeline.starting import start_if_complete
from kfstream.timeline.step import step


@inlined
def precedes(a: Ints, b: Ints) -> bool:
    """The order of readings: by time, then sensor, then stamp. What is left is in order of arrival."""
    if a[ROW_T] != b[ROW_T]:
        return a[ROW_T] < b[ROW_T]  # type: ignore[no-any-return]
    if a[ROW_SENSOR] != b[ROW_SENSOR]:
        return a[ROW_SENSOR] < b[ROW_SENSOR]  # type: ignore[no-any-return]
    return a[ROW_STAMP] < b[ROW_STAMP]  # type: ignore[no-any-return]


@inlined
def repeats(a: Ints, b: Ints) -> bool:
    return (  # type: ignore[no-any-return]
        a[ROW_COUNTER] != NOTHING
        and a[ROW_COUNTER] == b[ROW_COUNTER]
        and a[ROW_SENSOR] == b[ROW_SENSOR]
        and a[ROW_STAMP] == b[ROW_STAMP]
    )


@inlined
def is_duplicate(line: Timeline, row: Ints) -> bool:
    if row[ROW_COUNTER] == NOTHING:
        return False
    for index in range(line.count - 1, -1, -1):
        other = row_at(line, index)
        if repeats(row, other):
            return True
        if precedes(other, row):
            break
    return False


@kernel
def _sink(rules: Rules, line: Timeline, index: int) -> int:
    """Move a reading back to its place among the earlier ones, and return that place."""
    while index > 1 and precedes(row_at(line, index), row_at(line, index - 1)):
        later, earlier = row_at(line, index), row_at(line, index - 1)
        for i in range(len(rules.reading.image)):
            later[i], earlier[i] = earlier[i], later[i]
        index -= 1
    return index


@noinline
def _undo_step(rules: Rules, line: Timeline, index: int) -> None:
    """Go back to the belief before a row, and count the refusal."""
    belief, sensor = rules.belief, rules.reading.sensor
    work, failures = belief.work, belief.failures
    load_belief(rules, line, index - 1)
    belief.work, belief.failures, rules.notes = work, failures, 0
    if sensor != NO_SENSOR and belief.standing[sensor] < STUCK:
        note_refusal(belief, sensor)
    judge(rules)


@noinline
def _move_grid(rules: Rules, line: Timeline, origin: int) -> None:
    line.origin = origin
    for index in range(1, line.count):
        row = row_at(line, index)
        row[ROW_T] = snap(rules, origin, row[ROW_STAMP] - rules.delays[row[ROW_SENSOR]])
        _sink(rules, line, index)


@kernel
def insert(rules: Rules, line: Timeline) -> tuple[int, float, int]:
    """Put the loaded reading in its place and run all from there. Returns its outcome, NIS and notes.

    The newest belief is loaded, before and after.
    """
    reading = rules.reading
    moment = reading.stamp - rules.delays[reading.sensor]
    # Without a time of its own the prior stands at the earliest reading, and the grid starts there.
    moves_grid = (
        rules.period > 0 and row_at(line, 0)[ROW_T] == NOTHING and (line.count == 1 or moment < line.origin)
    )
    if moves_grid:
        _move_grid(rules, line, moment)
        reading.t = moment
    t = reading.t
    moves_prior = len(line.firsts) > 0 and t <= line.started_at and start_if_complete(rules, line)
    copy(reading.image, row_at(line, line.count)[: len(reading.image)])
    line.count += 1
    place = line.count - 1
    if precedes(reading.image, row_at(line, place - 1)):
        place = _sink(rules, line, place)

    first = 1 if moves_grid or moves_prior else place
    if len(rules.looking_back):
        first = min(first, first_row_affected(rules, line, place))
    rewinds = moves_grid or moves_prior or first < line.count - 1
    if rewinds:
        load_belief(rules, line, first - 1)
    outcome, nis, notes = INVALID, 0.0, 0
    for index in range(first, line.count):
        if rewinds:
            copy(row_at(line, index), reading.image)
        result = step(rules, line, index)
        if result == INVALID:
            _undo_step(rules, line, index)
        store_belief(rules, line, index)
        if index == place:
            outcome, nis, notes = result, rules.estimator.method.correction.nis, rules.notes

    # An invalid reading stays, since a late one may yet make it valid; but not far ahead, where every
    # reading in between would run it again.
    if outcome == INVALID and rules.belief.t != NOTHING and t - rules.belief.t > rules.retention:
        line.count -= 1
        store_belief(rules, line, line.count - 1)
    return outcome, nis, notes


@inlined
def _is_expired(rules: Rules, line: Timeline) -> bool:
    """Whether no late reading can go before the second row, and no delayed input can need the first."""
    now, t = rules.belief.t, int(row_at(line, 1)[ROW_T])
    if now == NOTHING or now - t <= rules.retention:
        return False
    if len(line.firsts) and now - rules.retention <= line.started_at:  # an earlier first value may yet come
        return False
    if len(rules.looking_back) and may_look_ahead_to(rules, line, now - rules.retention):
        return False
    if rules.longest_input_delay == 0:
        return True
    earliest_restart = last_row_by(rules, line, line.count, now - rules.retention - 1)
    return t <= belief_word(rules, line, earliest_restart, BELIEF_T) - rules.longest_input_delay


@inlined
def forget(rules: Rules, line: Timeline, room: int) -> None:
    """Drop what has expired, and whatever keeps a rewind from being quick."""
    while (
        line.count > 1
        and not rules.keep_all
        and (
            _is_expired(rules, line)
            or line.count + room
            > (rules.max_history_with_extras if rules.belief.extra_words else rules.max_history)
            or rules.belief.work - belief_word(rules, line, 1, BELIEF_WORK) > rules.max_rewind_work
        )
    ):
        line.head = (line.head + 1) & (len(line.history) - 1)
        line.count -= 1
        if line.started_at != FOREVER:
            line.started_at = NOTHING
