"""Whether a reading is taken, and whether its sensor is believed.

A reading disagrees if its NIS is past the sensor's gate, or without a gate far past chance. After `recover`
of those in a row, either the filter or a sensor is wrong, and the other sensors decide which.
"""

import math

from kfstream.estimators.sensor import Sensor, evaluate_sensor, sensor_at
from kfstream.model.spec import NEVER_RECOVER
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import add_scaled, dot, fill
from kfstream.native.structs import IntMatrix, Vector
from kfstream.timeline.health import has_just_recovered
from kfstream.timeline.records import ERRATIC, FROZEN, IGNORED, SILENT, SOUND, STUCK, Belief
from kfstream.timeline.rules import Rules

# The last two refuse the reading and widen P: to take this sensor again, or to undo what it has done.
TAKE, REFUSE, LOCK_OUT, RETRACT = range(4)

# `noisiness` rises by one when the residual changes sign, and falls for each repeated reading. So it is high
# only for a sensor whose readings have noise and almost never repeat.
_NOISY, _MOST_NOISINESS, _COST_OF_A_REPEAT, _MOST_REPEATS_COUNTED = 8, 32, 16, 4
_FEW = 3  # readings in a row
_JUMP, _WILD = 4.0, 32.0  # times the limit on the NIS
_NOISY_CHANGE = 100.0  # in variances of a reading
_AT_REST = 0.01  # the same
_ERRATIC_PATIENCE = 10  # times `recover`
_GAPS_TO_SILENCE, _GAP_MEMORY, _MOST_GAP_GROWTH = 5.0, 31 / 32, 16.0


@inlined
def _set_standing(belief: Belief, index: int, standing: int) -> None:
    if belief.standing[index] != standing:
        belief.standing[index], belief.changed_sensor = standing, index
        belief.sensor_changes += 1


@inlined
def _note_repeats(belief: Belief, sensor: Sensor, index: int, z: Vector) -> None:
    first, same = sensor.first_channel, belief.readings > 0
    for row in range(sensor.count):
        channel = sensor.present[row]
        same &= z[channel] == belief.last_z[first + channel]
        belief.last_z[first + channel] = z[channel]
    if same:
        belief.repeats[index] += 1
        return
    channel = sensor.present[0]
    noisiness = belief.noisiness[index] + (
        sensor.residual[channel] * belief.last_residual[first + channel] < 0
    )
    noisiness -= _COST_OF_A_REPEAT * min(belief.repeats[index], _MOST_REPEATS_COUNTED)
    belief.noisiness[index], belief.repeats[index] = (
        max(min(noisiness, _MOST_NOISINESS), -2 * _MOST_NOISINESS),
        0,
    )


@inlined
def _is_frozen(rules: Rules, sensor: Sensor, index: int) -> bool:
    """A noisy sensor repeats itself. Zero is excused, since many sensors read that at rest."""
    belief = rules.belief
    repeats, noisiness = belief.repeats[index], belief.noisiness[index]
    if repeats < max(rules.recover // 3, _FEW) or noisiness < _NOISY or repeats * noisiness < _NOISY**2:
        return False
    is_zero = True
    for row in range(sensor.count):
        is_zero &= rules.reading.z[sensor.present[row]] ** 2 <= _AT_REST * sensor.R[row, row]
    return not is_zero


@kernel
def _is_heard_from(belief: Belief, links: IntMatrix, index: int, since: int) -> bool:
    """Whether a sound sensor that is linked to this one has reported after `since`."""
    found = False
    for other in range(len(belief.heard_at)):
        found |= (
            links[other, index] != 0 and belief.standing[other] == SOUND and belief.heard_at[other] > since
        )
    return found


@kernel
def _is_steady(belief: Belief, sensor: Sensor, excuse: float) -> bool:
    """Whether a reading is off by about as much as the last one, or the change is under the excuse."""
    size = change = 0.0
    for row in range(sensor.count):
        y, r = sensor.residual[sensor.present[row]], max(sensor.R[row, row], 1e-100)
        last = belief.last_residual[sensor.first_channel + sensor.present[row]]
        if not math.isnan(last):
            size, change = size + y * y / r, change + (y - last) ** 2 / r
    return change <= max(size / 4, excuse)


@kernel
def _find_pull(rules: Rules, sensor: Sensor, residual: Vector, pull: Vector) -> None:
    """Which way a sensor draws the state: H' y / s, with s its variance."""
    g = rules.estimator.estimate
    evaluate_sensor(sensor, rules.estimator.method.dynamics, g.x)
    fill(pull, 0.0)
    for channel in range(len(sensor.present)):
        h, s = sensor.H[channel], sensor.R[channel, channel]
        for i in range(len(h)):
            s += h[i] * dot(g.P[i], h)
        if math.isfinite(residual[channel] / s):
            add_scaled(pull, residual[channel] / s, h)


@kernel
def _pulls_alike(rules: Rules, index: int, other: int) -> bool:
    est, pulls, agreement = rules.estimator, rules.checks.pulls, 0.0
    own, theirs = sensor_at(est.sensors[index]), sensor_at(est.sensors[other])
    _find_pull(rules, own, own.residual, pulls[0])
    _find_pull(rules, theirs, rules.belief.last_residual[theirs.first_channel :], pulls[1])
    for i in range(pulls.shape[1]):
        agreement += pulls[0, i] * dot(est.estimate.P[i], pulls[1])
    return agreement > 0


@kernel
def _has_misled(belief: Belief, suspect: int, index: int) -> bool:
    """Whether the suspect led the filter away from this sensor: by standing still, or by jumping first."""
    own_jump, jump = belief.jumped_at[index], belief.jumped_at[suspect]
    has_jumped = own_jump > belief.run_began_at[index]
    if belief.repeats[suspect] >= max(_FEW, 2 * belief.repeats[index] + 1):
        return not has_jumped or belief.noisiness[suspect] >= _NOISY
    return jump > 0 and jump >= belief.run_began_at[index] and (not has_jumped or jump < own_jump)


@kernel
def _set_aside(belief: Belief, index: int, reason: int) -> None:
    _set_standing(belief, index, STUCK if belief.repeats[index] >= _FEW else reason)
    fill(belief.nis_window, 0.0)  # this sensor explains the others' misfit too
    belief.gated_run[index] = belief.refusals[index] = belief.agreed_run[index] = belief.jumped_at[index] = 0
    belief.steady_run[index] = belief.probations[index] = 0
    belief.run_began_at[index] = belief.readings


@kernel
def _decide(rules: Rules, index: int, is_gated: bool) -> int:
    """After a sensor has disagreed for long."""
    belief, checks = rules.belief, rules.checks
    votes, opponent, culprit, any_is_aside, any_moves = 1, -1, -1, False, False
    for other in range(len(belief.heard_at)):
        if not checks.related[other, index]:
            continue
        any_is_aside |= belief.standing[other] >= STUCK
        if belief.heard_at[other] <= belief.run_began_at[index]:
            continue
        if belief.standing[other] >= STUCK:  # it may have been right
            votes += belief.standing[other] == IGNORED and _pulls_alike(rules, index, other)
            continue
        any_moves |= belief.repeats[other] < _FEW
        if belief.gated_run[other] and _pulls_alike(rules, index, other):
            votes += 1
        elif checks.vouches[index, other] and _has_misled(belief, other, index):
            culprit = other
        elif checks.vouches[other, index] and not 0 < belief.gated_run[other] < _FEW:
            votes, opponent = votes - 1, other
    has_stopped = any_moves and belief.repeats[index] >= max(belief.gated_run[index], _FEW)
    # Readings that do not even agree with each other are no reason to leave the estimate.
    is_erratic = belief.steady_run[index] < rules.recover // 2
    if has_stopped or (opponent >= 0 and (is_erratic or (culprit < 0 and votes <= 0))):
        was_applied = belief.refusals[index] + 1 < belief.gated_run[index]
        _set_aside(belief, index, ERRATIC if is_erratic else IGNORED)
        return RETRACT if was_applied else REFUSE
    if not is_erratic and max(culprit, opponent) >= 0:
        _set_aside(belief, culprit if culprit >= 0 else opponent, IGNORED)
        return LOCK_OUT
    # Without a gate a filter follows its readings by itself, unless it is linearised at a wrong angle.
    is_lost = is_gated or any_is_aside or rules.estimator.bank.search.hypotheses > 0
    if is_lost and (not is_erratic or belief.gated_run[index] >= _ERRATIC_PATIENCE * rules.recover):
        return LOCK_OUT
    return REFUSE if is_gated else TAKE


@kernel
def _review_set_aside(rules: Rules, sensor: Sensor, index: int, agrees: bool) -> int:
    belief, checks, is_frozen = rules.belief, rules.checks, _is_frozen(rules, sensor, index)
    repeats, is_erratic = belief.repeats[index] > 0, belief.standing[index] == ERRATIC
    belief.agreed_run[index] = belief.agreed_run[index] + 1 if agrees and not is_frozen else 0
    belief.steady_run[index] = (
        belief.steady_run[index] + 1 if _is_steady(belief, sensor, _NOISY_CHANGE) else 0
    )
    if belief.agreed_run[index] == 0:
        belief.run_began_at[index] = belief.readings
    links = checks.related if repeats else checks.vouches
    needed = _FEW * rules.recover if is_erratic else rules.recover if repeats else _FEW
    # Between the readings of a slower sensor P grows, until anything agrees. So that one must have reported too.
    is_back = belief.agreed_run[index] >= needed and _is_heard_from(
        belief, links, index, belief.run_began_at[index]
    )
    # It gets another chance once it is no longer erratic, or if a fragile filter does badly without it.
    is_back |= (
        belief.steady_run[index] >= rules.recover
        and not repeats
        and (is_erratic or (checks.is_fragile != 0 and belief.overconfident != 0))
    )
    if not is_back and _is_heard_from(belief, links, index, 0):
        if not (repeats or agrees or is_erratic):
            _set_standing(belief, index, IGNORED)
        return REFUSE
    _set_standing(belief, index, FROZEN if is_frozen else SOUND)
    belief.steady_run[index], belief.run_began_at[index] = 0, belief.readings
    belief.jumped_at[index] = 0 if agrees else belief.readings + 1
    return TAKE if agrees else LOCK_OUT


@inlined
def _is_wild(rules: Rules, index: int, excess: float) -> bool:
    """Too far off for a fragile filter to take even without a gate, from a sensor that has fitted its R."""
    belief = rules.belief
    is_far = excess > _WILD or belief.refusals[index] > 0
    return bool(
        rules.checks.is_fragile and is_far and belief.has_fitted[index] and rules.recover < NEVER_RECOVER
    )


@kernel
def _must_wait(rules: Rules, index: int) -> bool:
    """While a like sensor is finding the state again. With P so wide, their difference would become a velocity."""
    belief, vouches, found = rules.belief, rules.checks.vouches, False
    for other in range(len(belief.heard_at)):
        is_finding = (
            belief.probations[other] > 1 and belief.standing[other] == SOUND and not belief.gated_run[other]
        )
        found |= is_finding and vouches[other, index] != 0 and vouches[index, other] != 0
    return found and not belief.probations[index]


@noinline
def _review_closely(rules: Rules, sensor: Sensor, index: int, excess: float) -> int:
    belief, checks, several = rules.belief, rules.checks, len(rules.belief.heard_at) > 0
    agrees, run = excess <= 1, belief.gated_run[index]
    if belief.standing[index] >= STUCK:
        return _review_set_aside(rules, sensor, index, agrees)
    if _is_frozen(rules, sensor, index):
        if _is_heard_from(belief, checks.vouches if agrees else checks.related, index, 0):
            _set_aside(belief, index, STUCK)
            return REFUSE
        _set_standing(belief, index, FROZEN)
    else:
        thaws = belief.standing[index] == FROZEN
        _set_standing(belief, index, SOUND)
        if thaws:  # the repeated readings have made P too small
            return LOCK_OUT
    if _must_wait(rules, index):
        return REFUSE
    if agrees or has_just_recovered(belief, index):
        if several and belief.refusals[index]:
            belief.jumped_at[index] = 0  # it was kept out
        belief.gated_run[index] = belief.steady_run[index] = 0
        return TAKE
    if several and run == 0 and excess > _JUMP:
        belief.jumped_at[index] = belief.readings + 1
    is_gated = checks.has_gate[index] != 0 or _is_wild(rules, index, excess)
    is_steady = _is_steady(belief, sensor, _NOISY_CHANGE * is_gated)
    belief.steady_run[index] = belief.steady_run[index] + 1 if is_steady else 0
    # Too small an R gives runs too, but not steady ones.
    belief.gated_run[index] = (
        run + 1 if is_gated or is_steady or rules.estimator.bank.search.hypotheses else 1
    )
    if belief.gated_run[index] >= rules.recover:
        return _decide(rules, index, is_gated)
    return REFUSE if is_gated else TAKE


@inlined
def _note_heard(belief: Belief, index: int) -> None:
    if belief.heard_at[index]:
        gap, usual = float(belief.t - belief.heard_t[index]), belief.usual_gap[index]
        belief.usual_gap[index] = max(
            min(gap, _MOST_GAP_GROWTH * usual) if usual else gap, _GAP_MEMORY * usual
        )
    belief.heard_t[index], belief.heard_at[index] = belief.t, belief.readings + 1
    if belief.gated_run[index] == 0 and belief.standing[index] < STUCK:
        belief.run_began_at[index] = belief.readings + 1


@inlined
def review(rules: Rules, sensor: Sensor, index: int) -> int:
    """The verdict on the reading that the estimator has just tried."""
    belief, correction = rules.belief, rules.estimator.method.correction
    _note_repeats(belief, sensor, index, rules.reading.z)
    excess, verdict = correction.nis / rules.checks.limits[index, correction.channels], TAKE
    if (
        excess > 1
        or belief.standing[index]
        or belief.gated_run[index]
        or belief.repeats[index]
        or belief.on_probation
    ):
        verdict = _review_closely(rules, sensor, index, excess)
    copy(
        sensor.residual,
        belief.last_residual[sensor.first_channel : sensor.first_channel + len(sensor.residual)],
    )
    if len(belief.heard_at):
        _note_heard(belief, index)
    return verdict


@inlined
def note_silence(rules: Rules) -> None:
    """A sensor is silent if the others have gone on for long without it. When all pause, none is."""
    belief = rules.belief
    for index in range(len(belief.heard_at)):
        if (
            belief.readings - belief.heard_at[index] >= rules.recover
            and not sensor_at(rules.estimator.sensors[index]).condition
            and belief.standing[index] in (SOUND, FROZEN)
            and 0 < _GAPS_TO_SILENCE * belief.usual_gap[index] < belief.t - belief.heard_t[index]
        ):
            _set_standing(belief, index, SILENT)
            return  # one change in a step, so that each has its event
