"""Smoothing back through an instance's history. Each prediction is run again to get its transition."""

from kfstream.estimators.gaussian import assign, factorise
from kfstream.estimators.smooth import choose_hypothesis, smooth_back
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import set_identity
from kfstream.timeline.records import NOTHING, Belief, Timeline
from kfstream.timeline.ring import BELIEF_T, belief_word, load_belief, row_at
from kfstream.timeline.rules import Rules
from kfstream.timeline.step import advance

_WIDENINGS, _DIVERGENCES = map(Belief.column, ("widenings", "divergences"))


@inlined
def start_smoothing(rules: Rules, line: Timeline) -> None:
    """The newest belief has nothing after it, so it is smoothed already."""
    load_belief(rules, line, line.count - 1)
    assign(rules.estimator.estimate, rules.smoother.smoothed)


@noinline
def advance_to(rules: Rules, line: Timeline, rows: int, t: int) -> bool:
    rules.reading.t = t
    return advance(rules, line, rows)


@kernel
def _predict_again(rules: Rules, line: Timeline, index: int, t: int, is_wide: bool) -> None:
    """Set the smoother's `earlier`, and leave its prediction to the row as the estimate."""
    belief, est, method = rules.belief, rules.estimator, rules.estimator.method
    load_belief(rules, line, index - 1)
    advance_to(rules, line, index, max(t, belief.t))
    if est.bank.angle >= 0:
        choose_hypothesis(rules.smoother, est, belief.sign_is_known != 0)
    if is_wide:
        factorise(est.estimate)
    assign(est.estimate, rules.smoother.earlier)
    set_identity(method.total_F)
    method.tracking, method.keeps_form = 1, is_wide
    advance_to(rules, line, index, belief_word(rules, line, index, BELIEF_T))
    method.tracking = method.keeps_form = 0


@kernel
def smooth_before(rules: Rules, line: Timeline, index: int, t: int) -> None:
    """Carry the smoothed belief back over a row, to the row before it or to `t` if that is later."""
    belief, est, smoother = rules.belief, rules.estimator, rules.smoother
    load_belief(rules, line, index - 1)
    widened = belief_word(rules, line, index, _WIDENINGS) != belief.widenings
    restarted = belief_word(rules, line, index, _DIVERGENCES) != belief.divergences
    is_same_time = belief_word(rules, line, index, BELIEF_T) == belief.t
    if belief.t == NOTHING or belief.starting or (is_same_time and not (widened or restarted)):
        return
    copy(row_at(line, index), rules.reading.image)
    _predict_again(rules, line, index, t, False)
    is_wide = smoother.earlier.rank > 0 or est.estimate.rank > 0
    if restarted or (widened and is_wide):  # what came later says nothing of this time
        assign(smoother.earlier, smoother.smoothed)
        return
    if is_wide:
        _predict_again(rules, line, index, t, True)
    elif widened:  # that row was gated, so its belief is the prediction, with the widening as more noise
        load_belief(rules, line, index)
    smooth_back(smoother, est, is_wide)
