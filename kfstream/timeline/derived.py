"""What an estimate shows: P for the states as they are shown, the model's outputs, its modes, and its place."""

import math

from kfstream.estimators.calling import JACOBIAN, call_model
from kfstream.estimators.gaussian import UNKNOWN_ABOVE, add_wide_part, assign, wide_variance
from kfstream.estimators.mixture import member
from kfstream.estimators.state_space import as_change_of_point
from kfstream.native.arrays import copy
from kfstream.native.jit import inlined, kernel, noinline
from kfstream.native.linalg import fill
from kfstream.native.structs import Ints, Matrix, Vector
from kfstream.timeline.fixes import has_fix, has_origin, position_of, put_in_metres
from kfstream.timeline.inputs import set_time
from kfstream.timeline.records import Results, Timeline
from kfstream.timeline.rules import Rules


@noinline
def _show_whole_covariance(rules: Rules, out: Matrix) -> None:
    g, space = rules.estimator.kept, rules.estimator.method.dynamics.space
    assign(rules.estimator.estimate, g)
    # B P B', from each side in turn.
    for _ in range(2 if len(space.rotations) and not rules.belief.starting else 0):
        for i in range(len(g.P)):
            as_change_of_point(space, g.x, g.P[i])
        for i in range(len(g.P)):
            for j in range(i):
                g.P[i, j], g.P[j, i] = g.P[j, i], g.P[i, j]
    for j in range(g.rank):
        as_change_of_point(space, g.x, g.W[j])
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = g.P[i, j] if i != j else max(g.P[i, i], 0.0)
    add_wide_part(g, out)


@inlined
def show_covariance(rules: Rules, out: Matrix) -> None:
    est = rules.estimator
    if est.estimate.rank or len(est.method.dynamics.space.rotations) or len(out) != len(est.estimate.P):
        _show_whole_covariance(rules, out)
    else:
        copy(est.estimate.P, out)


@kernel
def _show_outputs(rules: Rules, line: Timeline, out: Vector, variances: Vector) -> None:
    """The variances are the diagonal of J P J'."""
    g, J = rules.estimator.estimate, rules.output_slopes
    set_time(rules)
    call_model(rules.outputs_function, g.x, rules.belief.u, line.params, 0.0, JACOBIAN, out, J, J)
    for k in range(len(out)):
        variance = wide_variance(g, J[k])
        for i in range(len(g.P)):
            for j in range(len(g.P)):
                if J[k, i] != 0 and J[k, j] != 0:
                    variance += J[k, i] * g.P[i, j] * J[k, j]
        variances[k] = math.inf if variance > UNKNOWN_ABOVE else 0.0 if variance < 0 else variance


@kernel
def _show_modes(rules: Rules, chances: Vector) -> None:
    mixture = rules.estimator.bank.mixture
    fill(chances, 0.0 if mixture.count else 1 / len(chances))
    for index in range(mixture.count):
        chances[member(mixture, index).mode] = math.exp(member(mixture, index).log_weight)


@kernel
def _show_position(rules: Rules, row: Ints, out: Results, index: int) -> None:
    belief, reading = rules.belief, rules.reading
    fields = out.latitude, out.longitude, out.altitude
    if not out.with_optional_values:  # the rows before this one may be left from an earlier use
        for field in (*fields, out.metres):
            fill(field[:index], math.nan)
    position = math.nan, math.nan, math.nan
    if has_origin(belief.tangent) and not belief.starting and len(out.latitude):
        position = position_of(rules.earth, belief.tangent, belief.x)
    for i in range(len(fields)):
        if len(fields[i]):
            fields[i][index, 0] = position[i]
    copy(row, reading.image)
    fill(out.metres[index], math.nan)
    if has_origin(belief.tangent) and has_fix(reading):
        put_in_metres(rules.earth, belief.tangent, reading)
        copy(reading.z, out.metres[index])


@inlined
def has_optional(rules: Rules, out: Results) -> bool:
    return bool(
        len(out.outputs) or len(out.modes) or out.with_optional_values or has_origin(rules.belief.tangent)
    )


@noinline
def show_optional(rules: Rules, line: Timeline, row: Ints, out: Results, index: int) -> None:
    """The optional fields that `out` has room for."""
    if len(out.outputs):
        _show_outputs(rules, line, out.outputs[index], out.outputs_var[index])
    if len(out.modes):
        _show_modes(rules, out.modes[index])
    if len(out.metres):
        _show_position(rules, row, out, index)
    out.with_optional_values += 1
