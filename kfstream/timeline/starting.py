"""A prior that uses first(): the filter waits for those values, and then runs all that came meanwhile.

`started_at` is FOREVER while it waits, then the time of the last of them, and NOTHING once the history no
longer goes back to the prior.
"""

import math

from kfstream.estimators.calling import VALUE, call_model
from kfstream.estimators.state_space import normalise
from kfstream.model.equations import INPUT
from kfstream.native.arrays import copy
from kfstream.native.jit import kernel, noinline
from kfstream.native.linalg import all_finite, fill
from kfstream.timeline.records import FOREVER, NOTHING, Timeline
from kfstream.timeline.ring import load_belief, store_belief
from kfstream.timeline.rules import Rules
from kfstream.timeline.step import return_to_prior


@kernel
def wait_again(rules: Rules, line: Timeline) -> None:
    """For a belief at its prior. Until it starts, nothing is known."""
    belief = rules.belief
    fill(line.firsts, math.nan)
    line.started_at, belief.starting, rules.estimator.estimate.rank = FOREVER, 1, 0
    fill(belief.P, 0.0)
    for i in range(len(belief.P)):
        belief.P[i, i] = math.inf


@kernel
def _note_firsts(rules: Rules, line: Timeline) -> bool:
    """Whether the loaded reading has a value that is earlier than the one known."""
    reading, places, order, changed = rules.reading, rules.start.places, line.first_order, False
    moment = reading.stamp - rules.delays[reading.sensor]
    for k in range(len(places)):
        if places[k, 0] == INPUT:
            value = reading.u[places[k, 1]]
        else:
            value = reading.z[places[k, 1]] if places[k, 0] == reading.sensor else math.nan
        is_earlier = moment < order[k, 0] or (moment == order[k, 0] and reading.sensor < order[k, 1])
        if math.isfinite(value) and (is_earlier or math.isnan(line.firsts[k])):
            line.firsts[k], order[k, 0], order[k, 1], changed = value, moment, reading.sensor, True
    return changed


@noinline
def start_if_complete(rules: Rules, line: Timeline) -> bool:
    """Take first values from the loaded reading. True if they make a new prior, which is then in the oldest row."""
    start, belief, P = rules.start, rules.belief, rules.belief.P
    if not (_note_firsts(rules, line) and all_finite(line.firsts)):
        return False
    call_model(start.prior_function, start.x, line.firsts, line.params, 0.0, VALUE, start.x, P, P)
    normalise(rules.estimator.method.dynamics.space, start.x)
    call_model(start.past_function, start.x, rules.inputs, line.params, 0.0, VALUE, start.x, P, P)
    if not all_finite(start.x):  # these values give no state, so the next ones are tried
        if line.started_at == FOREVER:
            fill(line.firsts, math.nan)
        return False
    copy(start.x, line.prior_x)
    line.started_at = NOTHING
    for k in range(len(line.firsts)):
        line.started_at = max(line.started_at, line.first_order[k, 0] + rules.period_ns)
    load_belief(rules, line, 0)
    t = belief.t
    return_to_prior(rules, line)
    belief.t = t
    store_belief(rules, line, 0)
    return True
