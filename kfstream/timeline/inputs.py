"""The inputs over time: each holds until the next or its timeout, and `delay()` looks them up in the history."""

import math

from kfstream.native.arrays import as_float
from kfstream.native.jit import inlined, noinline
from kfstream.stamps import NS
from kfstream.timeline.grid import snap, snap_up
from kfstream.timeline.records import FOREVER, NOTHING, Timeline
from kfstream.timeline.ring import BELIEF_T, ROW_T, belief_word, last_row_by, row_at
from kfstream.timeline.rules import Rules

# An input with applies = "before" reaches back over at most this many rows.
REACH = 64


@inlined
def has_inputs(rules: Rules) -> bool:
    """Whether the loaded reading gives any."""
    given = False
    for i in range(len(rules.reading.u)):
        given |= not math.isnan(rules.reading.u[i])
    return given


@inlined
def take_inputs(rules: Rules) -> None:
    belief, given = rules.belief, rules.reading.u
    for i in range(len(given)):
        if not math.isnan(given[i]):
            belief.u[i] = given[i]
            if len(rules.timeouts) and rules.timeouts[i]:
                belief.expiries[i] = belief.t + rules.timeouts[i]


@inlined
def set_time(rules: Rules) -> None:
    """For a model that uses `t`."""
    dynamics = rules.estimator.method.dynamics
    if dynamics.time_slot >= 0:
        t = 0 if rules.belief.t == NOTHING else rules.belief.t
        dynamics.step_start = dynamics.u[dynamics.time_slot] = t // NS + t % NS / NS


@inlined
def gives(rules: Rules, line: Timeline, index: int, input: int) -> bool:
    return not math.isnan(as_float(row_at(line, index)[rules.given_column + input]))


@noinline
def take_later_inputs(rules: Rules, line: Timeline, rows: int, until: int) -> int:
    """Set each input that describes the interval before its stamp, from the next row that gives it.

    Until that row has come, the last value holds. Returns when one next changes, or `until`.
    """
    belief = rules.belief
    for each in range(len(rules.looking_back)):
        input = rules.looking_back[each]
        for index in range(rows, min(line.count, rows + REACH)):
            if gives(rules, line, index, input):
                row, timeout = row_at(line, index), rules.timeouts[input] if len(rules.timeouts) else 0
                begins = snap_up(rules, line.origin, row[ROW_T] - timeout) if timeout else NOTHING
                if begins > belief.t:
                    until = min(until, begins)
                else:
                    belief.u[input] = as_float(row[rules.given_column + input])
                    if timeout:
                        belief.expiries[input] = row[ROW_T] + timeout
                break
    return until


@noinline
def first_row_affected(rules: Rules, line: Timeline, place: int) -> int:
    """By a new row: it changes the rows that look ahead to it, or past it."""
    first = place
    for each in range(len(rules.looking_back)):
        input = rules.looking_back[each]
        if place < line.count - 1 or gives(rules, line, place, input):
            index = place
            while index > max(1, place - REACH) and not gives(rules, line, index - 1, input):
                index -= 1
            first = min(first, index)
    return first


@noinline
def may_look_ahead_to(rules: Rules, line: Timeline, t: int) -> bool:
    """Whether the second row could yet take an input from a row that comes for the time `t` or later."""
    for each in range(len(rules.looking_back)):
        input = rules.looking_back[each]
        index = 1
        while index <= REACH:
            if index >= line.count or row_at(line, index)[ROW_T] >= t:
                return True
            if gives(rules, line, index, input):
                break
            index += 1
    return False


@noinline
def expire_inputs(rules: Rules, line: Timeline, until: int) -> int:
    """Put back to their start those that have timed out. Returns when the next one does, or `until`."""
    belief = rules.belief
    for i in range(len(belief.expiries)):
        if belief.expiries[i] <= belief.t:
            belief.u[i], belief.expiries[i] = rules.inputs[i], FOREVER
        elif belief.expiries[i] < until:
            until = min(until, snap_up(rules, line.origin, belief.expiries[i]))
    return until


@noinline
def set_delayed_inputs(rules: Rules, line: Timeline, rows: int, until: int) -> int:
    """Set them for the belief's time, from the first `rows`. Returns when one next changes, or `until`."""
    belief = rules.belief
    for index in range(len(rules.delayed_inputs)):
        source, delay = rules.delayed_inputs[index, 0], rules.delayed_inputs[index, 1]
        column, slot = rules.input_column + source, len(rules.reading.u) + index
        then = snap(rules, line.origin, belief.t - delay)
        row = last_row_by(rules, line, rows, then)
        belief.image[rules.input_column + slot] = belief_word(rules, line, row, column)
        expiry = (
            belief_word(rules, line, row, rules.expiry_column + source) if len(belief.expiries) else FOREVER
        )
        if expiry <= then:
            belief.u[slot] = rules.inputs[source]
        elif expiry < until - delay:
            until = min(until, snap(rules, line.origin, snap_up(rules, line.origin, expiry) + delay))
        for later in range(row + 1, rows):
            change = snap(rules, line.origin, belief_word(rules, line, later, BELIEF_T) + delay)
            if change >= until:
                break
            if (
                change > belief.t
                and belief_word(rules, line, later, column) != belief.image[rules.input_column + slot]
            ):
                until = change
                break
    return until
