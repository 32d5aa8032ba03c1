"""Learning noise levels and parameters from a log, by maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from kfstream.analysis.unknowns import Unknowns
from kfstream.errors import LogError, ModelError
from kfstream.loading import compile_model
from kfstream.mapping.logs import MappedLogs
from kfstream.model.compiled import CompiledModel, Floats
from kfstream.replaying.fleet import Fleet
from kfstream.replaying.run import batches_of
from kfstream.replaying.source import joined, sorted_whole
from kfstream.timeline import records as r
from kfstream.timeline.engine import Engine
from kfstream.timeline.records import Results

_DECADE = math.log(10)
_REACH = 15 * _DECADE  # how far from its start a value may go
_MOST_ROUNDS = 8
_MOST_GATINGS = 4
_SUSPECT = 2.0  # a loss of log-likelihood under this is within chance


@dataclass(frozen=True)
class Fit:
    values: dict[str, float]  # by parameter
    vague: list[str]  # the parameters that the log hardly determines
    log_likelihoods: tuple[float, float]  # before and after
    readings: int
    outliers: int


class _Likelihood:
    """Of one log, at a point of the search. A step of one there changes a value by a factor of about e."""

    def __init__(self, model: CompiledModel, unknowns: Unknowns, logs: MappedLogs) -> None:
        source: dict[str, Any] = unknowns.adjustable(model.source) | {"adaptive": False}
        if model.kind not in ("kf", "ekf", "ukf"):  # only the optimal gain gives the likelihood
            source["filter"] = "kf" if model.centre is not None else "ekf"
        self.gated = compile_model(source)
        ungated = {name: sensor | {"gate": None} for name, sensor in source["sensors"].items()}
        self._fleet = Fleet(Engine(compile_model(source | {"sensors": ungated}), live=False))
        self._unknowns = unknowns.each
        batches = sorted_whole(engine := self._fleet.engine, batches_of(logs, self._fleet))
        self._all_rows = joined(engine, (chunk for batch in batches for chunk in batch.chunks))
        if not len(self._all_rows):
            raise LogError(f"{logs.logs[0].name}: has no measurements")
        self._rows = self._all_rows
        self._tolerated = math.inf
        self.runs = 0

    def values(self, point: Floats) -> dict[str, float]:
        # A parameter moves in proportion while it is large, like a noise level, but can also pass through zero.
        return {
            each.param: each.start * math.exp(step)
            if each.is_noise
            else each.start / 10 * math.sinh(step + math.asinh(10))
            if each.start
            else math.sinh(step)
            for each, step in zip(self._unknowns, point.tolist(), strict=True)
        }

    def _run(self, engine: Engine, rows: Any, point: Floats) -> Any:
        """The outcome of each row."""
        values, lines = self.values(point), self._fleet.by_address
        usual = engine.prior(values)
        for line, (params, initial) in zip(lines.values(), self._fleet.starts, strict=True):
            engine.reset(line, engine.prior(values | (params or {}), initial) if params or initial else usual)
        words, out, start, outcomes = engine.as_words(rows), Results(1024, engine.states), 0, []
        while start < len(words):
            out.count = 0
            start = engine.run(words, out, lines.__getitem__, start)
            outcomes.append(out.facts[: out.count, r.OUTCOME].copy())
        self.runs += 1
        return np.concatenate(outcomes)

    def __call__(self, point: Floats) -> float:
        engine = self._fleet.engine
        try:
            outcomes = self._run(engine, self._rows, point)
        except ModelError:
            return -math.inf
        # Leaving readings out must never be a way to a better score.
        invalid = int(np.count_nonzero(outcomes == r.INVALID))
        self._tolerated = min(self._tolerated, invalid)
        self.readings = int(np.count_nonzero(outcomes == r.UPDATED))
        total = sum(engine.newest(line).log_likelihood for line in self._fleet.by_address.values())
        return total if invalid == self._tolerated else -math.inf

    def leave_out_gated(self, point: Floats) -> int:
        """Blank the readings that the model's gates refuse at this point. Returns their number."""
        gated = self._run(Engine(self.gated, live=False), self._all_rows, point) == r.GATED
        self._rows = self._all_rows.copy()
        self._rows["z"][gated] = np.nan
        return int(np.count_nonzero(gated))


def _stride(score: Callable[[Floats], float], point: Floats, directions: Floats) -> Floats:
    """Go by decades along each direction while that helps. It crosses plateaus, where slopes say nothing."""
    best = score(point)
    for direction in directions:
        for step in (_DECADE * direction, -_DECADE * direction):
            trial, flat = point, 0
            while flat < 6 and np.abs(trial := trial + step).max() <= _REACH:
                value = score(trial)
                if value > best + 0.01:
                    point, best, flat = trial, value, 0
                elif value < best - _SUSPECT:
                    break
                else:
                    flat += 1
    return point


def _climb(score: Callable[[Floats], float], point: Floats, noises: Floats) -> Floats:
    directions = np.vstack([noises, np.eye(len(point))]) if noises.sum() > 1 else np.eye(len(point))
    for round in range(_MOST_ROUNDS):
        start = _stride(score, point, directions)
        height = score(start)
        if not math.isfinite(height):
            raise LogError("the filter fails on this log whatever the noise; `kfstream replay` shows where")
        if round and np.array_equal(start, point):
            break

        def loss(trial: Floats, height: float = height) -> float:
            return min(height - score(trial), 1e6 + abs(height))

        bounds = [(-_REACH, _REACH)] * len(point)
        options = {"eps": 1e-5, "ftol": 1e-7, "maxiter": 200}
        point = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options).x
    return point


def fit(
    model: CompiledModel,
    unknowns: Unknowns,
    logs: MappedLogs,
    progress: Callable[[int, float], None],
) -> Fit:
    """`progress` gets the number of passes over the log so far, and the best log-likelihood."""
    likelihood = _Likelihood(model, unknowns, logs)
    origin = point = np.zeros(len(unknowns.each))
    best = likelihood(origin)
    if likelihood.readings <= len(origin):
        raise LogError(f"{likelihood.readings} usable reading(s) are too few to learn {len(origin)} value(s)")

    def score(trial: Floats) -> float:
        nonlocal best
        value = likelihood(trial)
        best = max(best, value)
        progress(likelihood.runs, best)
        return value

    noises, outliers = np.array([float(each.is_noise) for each in unknowns.each]), 0
    point = _climb(score, point, noises)
    # Gates judge by the noise that is being learnt, so the two take turns.
    for _ in range(_MOST_GATINGS if any(sensor.gate for sensor in model.spec.sensors.values()) else 0):
        before, outliers = outliers, likelihood.leave_out_gated(point)
        best = -math.inf
        point = _climb(score, point, noises)
        if outliers == before:
            break
    height = score(point)
    vague = [
        each.param
        for each, step in zip(unknowns.each, _DECADE * np.eye(len(point)), strict=True)
        if max(score(point + step), score(point - step)) > height - _SUSPECT
    ]
    return Fit(
        likelihood.values(point),
        vague,
        (likelihood(origin), likelihood(point)),
        likelihood.readings,
        outliers,
    )
