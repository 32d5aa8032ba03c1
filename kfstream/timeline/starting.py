"""A prior that uses first(): the filter waits for those values, and then runs all that came meanwhile.

`started_at` is FOREVER while it waits, then the time of the last of them, and NOTHING once the history no
longer goes back to the prior.
"""

import math

from kfstream.estimators.calling import VALUE, call_model
from kfstream.estimators.modes import set_params
from kfstream.estimators.state_space import normalise
from kfstream.model.equations import INPUT
from kfstream.native.arrays import copy
from kfstream.native.jit import kernel, noinline
from kfstream.native.linalg import all_finite, fill
from kfstream.native.structs import Vector
from kfstream.timeline.fixes import has_fix, take_fix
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
    rules.estimator.bank.mixture.count = 0
    fill(belief.P, 0.0)
    for i in range(len(belief.P)):
        belief.P[i, i] = math.inf


@noinline
def begin_at_prior(rules: Rules, line: Timeline) -> None:
    """Put the prior in the oldest row, at that row's time."""
    load_belief(rules, line, 0)
    t = rules.belief.t
    return_to_prior(rules, line)
    rules.belief.t = t
    store_belief(rules, line, 0)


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


@kernel
def _find_prior(rules: Rules, line: Timeline, mode: int, out: Vector) -> bool:
    """Set the x of one mode, or with -1 the model's own, unless it is not finite."""
    start, modes, P = rules.start, rules.estimator.bank.modes, rules.belief.P
    copy(line.params, modes.usual_params)
    copy(line.params, start.params)
    set_params(modes, mode, start.params)
    call_model(start.prior_functions[1 + mode], start.x, line.firsts, start.params, 0.0, VALUE, start.x, P, P)
    normalise(rules.estimator.method.dynamics.space, start.x)
    call_model(start.past_function, start.x, rules.inputs, start.params, 0.0, VALUE, start.x, P, P)
    if all_finite(start.x):
        copy(start.x, out)
    return all_finite(start.x)


@noinline
def start_if_complete(rules: Rules, line: Timeline) -> bool:
    """Take first values from the loaded reading. True if they make a new prior, which is then in the oldest row."""
    if has_fix(rules.reading):  # as the first, which it is if it counts here
        fill(rules.earth.no_tangent, 0.0)
        take_fix(rules.earth, rules.earth.no_tangent, rules.estimator.estimate, rules.reading)
    if not (_note_firsts(rules, line) and all_finite(line.firsts)):
        return False
    for mode in range(-1, len(line.mode_x)):
        if not _find_prior(rules, line, mode, line.prior_x if mode < 0 else line.mode_x[mode]):
            if line.started_at == FOREVER:  # these values give no state, so the next ones are tried
                fill(line.firsts, math.nan)
            return False
    line.started_at = NOTHING
    for k in range(len(line.firsts)):
        line.started_at = max(line.started_at, line.first_order[k, 0] + rules.period_ns)
    begin_at_prior(rules, line)
    return True
