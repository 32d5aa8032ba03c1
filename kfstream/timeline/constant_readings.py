"""Readings that nobody sends: a sensor's `value`, applied at each multiple of its `every` from the filter's start."""

import math

from kfstream.estimators.estimator import accept, reject, update_rarely
from kfstream.estimators.sensor import find_present, is_active, sensor_at
from kfstream.native.jit import kernel, noinline
from kfstream.timeline.grid import snap
from kfstream.timeline.health import note_constant_reading
from kfstream.timeline.records import FOREVER, NOTHING, Timeline
from kfstream.timeline.rules import Rules


@kernel
def _due_by(rules: Rules, line: Timeline, every: int, t: int, more: int) -> int:
    """The last time that is due by `t`, or with `more` a later one."""
    began, slack = rules.belief.began, rules.period_ns // 2
    return snap(rules, line.origin, began + ((t + slack - began) // every + more) * every)


@noinline
def next_due(rules: Rules, line: Timeline, target: int) -> int:
    """After the belief's time. Of a very long gap only the end is taken, so that its cost is bounded."""
    due, most = FOREVER, rules.estimator.max_steps // 4
    for row in range(len(rules.constants)):
        every = rules.constants[row, 1]
        if every:
            after = rules.belief.t if (target - rules.belief.t) // every <= most else target - most * every
            due = min(due, _due_by(rules, line, every, after, 1))
    return due


@noinline
def last_due_before(rules: Rules, line: Timeline, t: int) -> int:
    due = NOTHING
    for row in range(len(rules.constants)):
        if rules.constants[row, 1]:
            due = max(due, _due_by(rules, line, rules.constants[row, 1], t - max(rules.period_ns, 1), 0))
    return due


@noinline
def apply_constants(rules: Rules, line: Timeline) -> None:
    """Those that are due at the belief's time. One without `every` is due after each prediction."""
    belief, est = rules.belief, rules.estimator
    for row in range(len(rules.constants)):
        index, every = rules.constants[row, 0], rules.constants[row, 1]
        sensor, correction = sensor_at(est.sensors[index]), est.method.correction
        if every and _due_by(rules, line, every, belief.t, 0) != belief.t:
            continue
        if not is_active(sensor, est.method.dynamics, belief.x):
            continue
        find_present(sensor, sensor.value)
        nis = update_rarely(est, sensor, sensor.value, rules.no_R, line.steady_gains)
        applied = nis < (
            rules.checks.limits[index, correction.channels] if rules.checks.has_gate[index] else math.inf
        )
        note_constant_reading(rules, index, applied)
        if applied:
            accept(est, belief.sign_is_known != 0)
        else:
            reject(est)
