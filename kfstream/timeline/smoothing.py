"""Smoothing back through an instance's history. Each prediction is run again to get its transition."""

from kfstream.estimators.smooth import smooth_back
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel
from kfstream.native.linalg import set_identity
from kfstream.timeline.records import NOTHING, Belief, Rules, Timeline
from kfstream.timeline.ring import BELIEF_T, belief_word, load_belief, row_at
from kfstream.timeline.step import advance

_LOCKOUTS, _DIVERGENCES = map(Belief.column, ("lockouts", "divergences"))


@inlined
def start_smoothing(rules: Rules, line: Timeline) -> None:
    """The newest belief has nothing after it, so it is smoothed already."""
    est = rules.estimator
    load_belief(rules, line, line.count - 1)
    copy(est.x, est.other_x)
    copy(est.P, est.other_P)


@kernel
def smooth_before(rules: Rules, line: Timeline, index: int, t: int) -> None:
    """Carry the smoothed belief back over a row, to the row before it or to `t` if that is later."""
    belief, reading, est = rules.belief, rules.reading, rules.estimator
    load_belief(rules, line, index - 1)
    later = belief_word(rules, line, index, BELIEF_T)
    widened = belief_word(rules, line, index, _LOCKOUTS) != belief.lockouts
    restarted = belief_word(rules, line, index, _DIVERGENCES) != belief.divergences
    if belief.t == NOTHING or (later == belief.t and not widened):
        return
    copy(row_at(line, index), reading.image)
    reading.t = max(t, belief.t)
    advance(rules, line, index)
    copy(est.x, est.other_x if restarted else est.kept_x)
    copy(est.P, est.other_P if restarted else est.kept_P)
    if restarted:
        return
    set_identity(est.total_F)
    reading.t, est.tracking = later, 1
    advance(rules, line, index)
    est.tracking = 0
    if widened:  # that row was gated, so its belief is the prediction, with the widening as more noise
        load_belief(rules, line, index)
    smooth_back(est)
