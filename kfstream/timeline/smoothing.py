"""Smoothing back through an instance's history. Each prediction is run again to get its transition."""

from kfstream.estimators.gaussian import assign, factorise
from kfstream.estimators.mixture import member
from kfstream.estimators.smooth import choose_hypothesis, choose_mode, smooth_back
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import set_identity
from kfstream.timeline.constant_readings import last_due_before
from kfstream.timeline.records import NOTHING, Belief, Timeline
from kfstream.timeline.ring import BELIEF_T, belief_word, load_belief, row_at
from kfstream.timeline.rules import Rules
from kfstream.timeline.step import advance

_MOST_PARTS = 1000
_WIDENINGS, _DIVERGENCES = map(Belief.column, ("widenings", "divergences"))


@inlined
def start_smoothing(rules: Rules, line: Timeline) -> None:
    """The newest belief has nothing after it, so it is smoothed already."""
    load_belief(rules, line, line.count - 1)
    assign(rules.estimator.estimate, rules.smoother.smoothed)
    if rules.estimator.bank.mixture.count:
        rules.smoother.smoothed.mode = member(rules.estimator.bank.mixture, 0).mode


@noinline
def advance_to(rules: Rules, line: Timeline, rows: int, t: int) -> bool:
    rules.reading.t = t
    return advance(rules, line, rows)


@kernel
def _predict_again(rules: Rules, line: Timeline, index: int, start: int, end: int, is_wide: bool) -> None:
    """Set the smoother's `earlier` at one time of a row's gap, and leave its prediction to another as the estimate."""
    belief, est, method, bank = rules.belief, rules.estimator, rules.estimator.method, rules.estimator.bank
    load_belief(rules, line, index - 1)
    advance_to(rules, line, index, start)
    if bank.search.angle >= 0:
        choose_hypothesis(rules.smoother, est, belief.sign_is_known != 0)
    elif len(bank.modes.params) and (is_wide or not bank.modes.switches):
        choose_mode(rules.smoother, est)
    if is_wide:
        factorise(est.estimate)
        if bank.mixture.count:
            assign(est.estimate, member(bank.mixture, 0))
    assign(est.estimate, rules.smoother.earlier)
    set_identity(method.total_F)
    method.tracking, method.keeps_form = 1, is_wide
    advance_to(rules, line, index, end)
    method.tracking = method.keeps_form = 0


@kernel
def smooth_before(rules: Rules, line: Timeline, index: int, t: int) -> None:
    """Carry the smoothed belief back over a row, to the row before it or to `t` if that is later."""
    belief, est, smoother = rules.belief, rules.estimator, rules.smoother
    load_belief(rules, line, index - 1)
    widened = belief_word(rules, line, index, _WIDENINGS) != belief.widenings
    restarted = belief_word(rules, line, index, _DIVERGENCES) != belief.divergences
    goal, end = max(t, belief.t), belief_word(rules, line, index, BELIEF_T)
    if belief.t == NOTHING or belief.starting or (end == belief.t and not (widened or restarted)):
        return
    copy(row_at(line, index), rules.reading.image)
    # Constant readings divide the gap into parts, and each part runs all before it again.
    for part in range(_MOST_PARTS + 1):
        is_cut = restarted or part == _MOST_PARTS
        start = goal if is_cut else max(goal, last_due_before(rules, line, end))
        _predict_again(rules, line, index, start, end, False)
        is_wide = smoother.earlier.rank > 0 or est.estimate.rank > 0
        if is_cut or (widened and (is_wide or len(rules.constants) > 0)):
            _predict_again(rules, line, index, goal, goal, False)
            assign(smoother.earlier, smoother.smoothed)  # what came later says nothing of this time
            return
        if is_wide:
            _predict_again(rules, line, index, start, end, True)
        elif widened:  # that row was gated, so its belief is the prediction, with the widening as more noise
            load_belief(rules, line, index)
        smooth_back(smoother, est, is_wide)
        if start == goal:
            return
        end = start
