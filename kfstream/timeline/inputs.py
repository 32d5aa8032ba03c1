"""The inputs over time: each holds until the next or its timeout, and `delay()` looks them up in the history."""

import math

from kfstream.native.jit import inlined, noinline
from kfstream.timeline.grid import snap, snap_up
from kfstream.timeline.records import FOREVER, Timeline
from kfstream.timeline.ring import BELIEF_T, belief_word, last_row_by
from kfstream.timeline.rules import Rules


@inlined
def take_inputs(rules: Rules) -> None:
    belief, given = rules.belief, rules.reading.u
    for i in range(len(given)):
        if not math.isnan(given[i]):
            belief.u[i] = given[i]
            if len(rules.timeouts) and rules.timeouts[i]:
                belief.expiries[i] = belief.t + rules.timeouts[i]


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
