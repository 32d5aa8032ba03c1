"""The values of `delay(input, seconds)`, looked up in the history."""

from kfstream.native.jit import apart
from kfstream.timeline.grid import snap
from kfstream.timeline.records import Rules, Timeline
from kfstream.timeline.ring import BELIEF_T, belief_word, last_row_by


@apart
def set_delayed_inputs(rules: Rules, line: Timeline, rows: int, until: int) -> int:
    """Set them for the belief's time, from the first `rows`. Returns when one next changes, or `until`."""
    belief, first_slot = rules.belief, len(rules.reading.u)
    for slot in range(len(rules.delayed_inputs)):
        column, delay = rules.input_column + rules.delayed_inputs[slot, 0], rules.delayed_inputs[slot, 1]
        row = last_row_by(rules, line, rows, snap(rules, line.origin, belief.t - delay))
        value = belief.image[rules.input_column + first_slot + slot] = belief_word(rules, line, row, column)
        for later in range(row + 1, rows):
            change = snap(rules, line.origin, belief_word(rules, line, later, BELIEF_T) + delay)
            if change >= until:
                break
            if change > belief.t and belief_word(rules, line, later, column) != value:
                until = change
                break
    return until
