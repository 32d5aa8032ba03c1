"""The warnings that end a replay or a `publish`: what went wrong, its likely cause, and the cure.

`publish` uses this too, so it must not load the compiler.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from kfstream.errors import LogError
from kfstream.model.spec import ModelSpec
from kfstream.offline.mapping.timing import Timing
from kfstream.offline.replay.clocks import clock_warnings, period_warning

REFUSALS = ("gated", "too_old", "invalid", "held")
Run = Literal["in_order", "as_arrived", "published"]

_LARGE_SHARE = 0.1
# With a correct model, a false warning is less likely than this.
_LOG_CHANCE = math.log(1e-6)
# The mean NIS for each channel must also be outside these, since on a long log any small error is certain.
_LOW_NIS, _HIGH_NIS = 0.25, 2.0
# Past this share, wild readings are the rule: the model is wrong, and a gate would refuse good readings.
_MOST_OUTLIERS = 1 / 3
_OUTLIERS_OF_A_SPIKE = 20  # the readings after it are far from the estimate too, until it has come back

_FIT = "`kfstream fit` learns the noise"
_HEALTH = {
    "starting": "a value that first() names in initial.x has not come, so there is no estimate yet. "
    "Supply that channel or input (see --map), or start from a number",
    "refusing": "the last measurements were all refused, so the estimate is out of date. "
    "The notes above say why",
    "degraded": "a sensor is silent, stuck, refused or set aside",
    "overconfident": f"the recent NIS is too high, from outliers, too small a Q or R, or a wrong model. {_FIT}",
    "locked_out": f"the gate has just refused a run of readings. If they were true, Q is too small; {_FIT}",
    "diverged": "the readings are far from the estimate, or the covariance is running away. "
    "Look at the model's equations and units, and run `kfstream check`",
}
_SENSOR_STATES = {
    "silent": "has stopped reporting. Look at the sensor, and at its clock (`offset`)",
    "stuck": "is stuck: it repeats one value. Look at the sensor; if its logger repeats it, give --held",
    "refused": "is having all its readings refused. The notes above say why",
    "ignored": "disagrees with the others, so it is set aside. Look at its units, its bias and its R",
}


@dataclass
class SensorTally:
    readings: int = 0
    values: int = 0  # a reading has one for each channel that is present
    refused: Counter[str] = field(default_factory=Counter)  # by outcome
    missing: int = 0  # readings with a value outside `range`, or on the list `missing`
    outliers: int = 0
    nis_sum: float = 0.0
    nis_count: int = 0
    states: Counter[str] = field(default_factory=Counter)  # how many filters end with it in each


@dataclass
class Tally:
    """The outcomes of one model's measurements."""

    outcomes: Counter[str] = field(default_factory=Counter)
    health: Counter[str] = field(default_factory=Counter)  # how many filters end in each
    sensors: defaultdict[str, SensorTally] = field(default_factory=lambda: defaultdict(SensorTally))


def require_some_applied(outcomes: Mapping[str, int]) -> None:
    """Raises LogError if readings were refused and none was applied, so that the command fails."""
    refused = ", ".join(f"{outcomes[name]} {name}" for name in REFUSALS if outcomes.get(name))
    if refused and not (outcomes.get("updated") or outcomes.get("revised")):
        raise LogError(f"no reading could be applied: {refused}")


def closing_warnings(spec: ModelSpec, tally: Tally, timing: Timing, run: Run) -> list[str]:
    refusals = [text for outcome in REFUSALS if (text := _refusal(spec, tally, run, outcome))]
    misfits = [found for name in spec.sensors if (found := _misfit(spec, tally, name))]
    fits_badly = bool(misfits or (refusals and tally.outcomes["gated"] + tally.outcomes["invalid"]))
    period = period_warning(spec, timing, fits_badly)
    return [
        *refusals,
        *_bad_values(spec, tally, run),
        *(problem if period else f"{problem}: {cause}" for problem, cause in misfits),
        *_endings(tally),
        *([period] if period else []),
        *clock_warnings(spec, timing),
    ]


def _is_large(count: int, total: int, expected: float = 0.0) -> bool:
    """`expected` is the share that a right model loses too."""
    share = count / max(total, count, 1)
    if share < max(_LARGE_SHARE, 2 * expected) or (count < 3 and share < 0.5):
        return False
    # Chernoff's bound on the binomial tail.
    return not expected or count * (1 - expected / share - math.log(share / expected)) < _LOG_CHANCE


def _refusal(spec: ModelSpec, tally: Tally, run: Run, outcome: str) -> str | None:
    by_gate = {name: 1 - (each.gate or 1) if outcome == "gated" else 0 for name, each in spec.sensors.items()}
    counts = {
        name: (tally.sensors[name].refused[outcome], tally.sensors[name].readings) for name in spec.sensors
    }
    shares = [
        f"{count} of {total} {name} readings"
        for name, (count, total) in counts.items()
        if total and _is_large(count, total, by_gate[name])
    ]
    count, total = tally.outcomes[outcome], tally.outcomes.total()
    if not shares and _is_large(count, total, max(by_gate.values())):
        shares = [f"{count} of {total} measurements"]
    return f"{' and '.join(shares)} were {outcome}: {_why_refused(outcome, run)}" if shares else None


def _why_refused(outcome: str, run: Run) -> str:
    jump = "if the gaps are true, raise `max_jump` in [stream]"
    if outcome == "gated":
        return (
            "they are too far from the estimate, or from the other sensors. If they are true, "
            f"Q or R is too small or the units are wrong; {_FIT}"
        )
    if outcome == "held":
        return f"they jump far ahead in time, and nothing came to confirm them; {jump}"
    if outcome == "invalid":
        not_finite = (
            "they are not finite, or the model is not finite at the estimate, as with a root of a negative "
            "state or a division by zero. Keep the states in range with [bounds], or start elsewhere "
            "(initial.x, first())"
        )
        return not_finite + f". Or their stamps jump ahead; {jump}" * (run != "in_order")
    if run == "in_order":
        return "they are before the model's initial.t. Remove that key, or move it back"
    cure = (
        "Replay without --as-arrived to sort them"
        if run == "as_arrived"
        else "If the filter has run past these times before, reset it, or feed a new one with --to MODEL/KEY"
    )
    return (
        f"they are too far behind the filter's time. {cure}. For late readings raise `window` in [stream]; "
        'for a sensor\'s own clock give it an `offset`; for a clock that restarts set `on_clock_jump = "restart"`'
    )


def _could_be_gated(spec: ModelSpec, tally: Tally, name: str) -> bool:
    sensor = tally.sensors[name]
    most = max(_MOST_OUTLIERS * sensor.nis_count, _OUTLIERS_OF_A_SPIKE)
    return spec.sensors[name].gate is None and 0 < sensor.outliers <= most


def _bad_values(spec: ModelSpec, tally: Tally, run: Run) -> Iterator[str]:
    for name in spec.sensors:
        sensor = tally.sensors[name]
        if _is_large(sensor.missing, sensor.readings):
            yield (
                f"{sensor.missing} of {sensor.readings} {name} readings were outside its `range` or on its `missing` "
                "list. If they are true, correct those keys or the units (--scale)"
            )
        if _could_be_gated(spec, tally, name):
            gate = f"`gate = 0.999` in [sensors.{name}]" if run == "published" else "--gate 0.999"
            yield (
                f"{sensor.outliers} {name} reading(s) were far "
                "from the estimate, and were applied, "
                f"which pulls the estimate away. If they are faults, {gate} refuses them"
            )


def _misfit(spec: ModelSpec, tally: Tally, name: str) -> tuple[str, str] | None:
    """The problem and its usual cause, if the mean NIS is far from what chi-square allows."""
    sensor = tally.sensors[name]
    channels = sensor.values / max(sensor.readings, 1)
    freedom = sensor.nis_count * channels
    if not freedom:
        return None
    mean = sensor.nis_sum / sensor.nis_count
    problem = f"the mean NIS of {name} is {mean:.3g}, where a right model gives about {channels:.3g}"
    if mean > _HIGH_NIS * channels and _is_beyond_chance(sensor.nis_sum, freedom):
        if _could_be_gated(spec, tally, name):
            return problem, f"if that stays so once the outliers are gated, Q or R is too small; {_FIT}"
        return problem, (
            "the errors are larger than the variances say. Q or R is too small, "
            f"or the equations or units are wrong; {_FIT}"
        )
    # Under a wide prior, each filter's first readings have a NIS near zero.
    freedom -= len(spec.states) * max(tally.health.total(), 1)
    is_cautious = spec.filter in ("robust", "lms")  # their variances are not those of the error
    if not is_cautious and sensor.nis_sum < _LOW_NIS * freedom and _is_beyond_chance(sensor.nis_sum, freedom):
        return problem, (
            "the variances are larger than the errors. Q or R is too large, "
            f"or readings are repeated (--held); {_FIT}"
        )
    return None


def _is_beyond_chance(total: float, freedom: float) -> bool:
    """Chernoff's bound on either tail of chi-square."""
    ratio = min(max(total / freedom, 1e-12), 1e12)
    return freedom / 2 * (1 - ratio + math.log(ratio)) < _LOG_CHANCE


def _endings(tally: Tally) -> Iterator[str]:
    filters = tally.health.total()
    for health, text in _HEALTH.items():
        if count := tally.health[health]:
            which = "the filter ends" if filters == 1 else f"{count} of {filters} filters end"
            yield f"{which} {health}: {text}"
    for name, sensor in tally.sensors.items():
        for state, text in _SENSOR_STATES.items():
            if count := sensor.states[state]:
                yield f"at the end{f', in {count} of {filters} filters,' * (filters > 1)} {name} {text}"
