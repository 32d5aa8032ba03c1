"""Learning noise levels and parameters from a log, by maximum likelihood."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kfstream.analysis import doubts, suspects
from kfstream.analysis.check import listed
from kfstream.analysis.conditions import bookkeeping_states
from kfstream.analysis.likelihood import NEVER, FilterRun, Runner, blanked
from kfstream.analysis.search import WITHIN_CHANCE, Maximiser
from kfstream.analysis.suspects import Mask
from kfstream.analysis.table_search import ENOUGH, TableFit, TableSearch
from kfstream.analysis.unknowns import Unknowns
from kfstream.errors import LogError
from kfstream.model.compiled import CompiledModel, Floats
from kfstream.offline.mapping.logs import MappedLogs
from kfstream.timeline import records as r
from kfstream.timeline.rows import Rows

_EXPLORED_ROWS = 5000  # the wide search runs on no more than these
_MOST_GATINGS = 8
_MOST_ROUNDS = 4  # of choosing the readings, or of learning the tables, and then the rest
_LEAST_MEDIAN_NIS = 0.18  # as a share of the mean; Gaussian noise gives 0.45 or more
_BEYOND_CHANCE = 15.0  # as a gain in log-likelihood
_FAILS = "the filter fails on this log whatever the noise; `kfstream replay` shows where"


@dataclass(frozen=True)
class Fit:
    values: dict[str, float]  # by parameter
    vague: list[str]  # the parameters that the log hardly determines
    together: list[list[str]]  # groups of parameters that can make up for each other
    log_likelihoods: tuple[float, float]  # before and after
    readings: int
    outliers: dict[str, int]  # by sensor
    converged: bool
    warnings: list[str]
    unreached: list[str]  # values of tables, which stay as they were


@dataclass(frozen=True)
class _Candidate:
    """A fit to the readings that a mask leaves."""

    mask: Mask
    widening: Floats  # what initial.P had to grow by
    search: Maximiser
    score: float  # of all the readings, those left out too


class _Fitter:
    def __init__(self, runner: Runner, rows: Rows) -> None:
        self._runner, self._rows, self._sensors = runner, rows, list(runner.model.spec.sensors)
        self.start = np.array([each.start for each in runner.unknowns], np.float64)
        self._as_given = np.zeros(len(runner.model.spec.states))

    def search(self, rows: Rows, values: Floats, widening: Floats) -> Maximiser:
        return Maximiser(lambda trial: self._runner.run(rows, trial, widening), self._runner.unknowns, values)

    def _explored(self, rows: Rows, values: Floats, widening: Floats) -> Maximiser:
        (search := self.search(rows[:_EXPLORED_ROWS], values, widening)).explore()
        search.keep_where_idle(self.start)
        if len(rows) > _EXPLORED_ROWS:
            (search := self.search(rows, search.values, widening)).explore(thorough=False)
            search.keep_where_idle(self.start)
        return search

    def _widening(self, rows: Rows, search: Maximiser) -> Floats:
        """A wider prior only costs likelihood, unless the log starts where the prior rules out."""

        def score(widening: Floats) -> float:
            return self.search(rows, search.values, widening).rescaled(search.values)[1]

        variances = self._runner.model.default_prior.P.diagonal()
        unit = np.where(np.isinf(variances), 0, np.where(variances > 0, variances, 1))
        for start in self._runner.model.space.rotations:
            unit[start : start + 4] = 0  # an angle's variance means nothing past a turn
        unit[bookkeeping_states(self._runner.model)] = 0
        if not unit.any():
            return self._as_given
        height, widening = max(
            ((score(unit * 1e4**k), unit * 1e4**k) for k in range(1, 8)), key=lambda x: x[0]
        )
        for state in np.flatnonzero(unit) if height > search.best.score else ():
            fewer = np.where(np.arange(len(unit)) == state, 0, widening)
            if (other := score(fewer)) > height - WITHIN_CHANCE:
                height, widening = other, fewer
        return widening if height > search.best.score + _BEYOND_CHANCE else self._as_given

    def _candidate(self, mask: Mask, widening: Floats, search: Maximiser) -> _Candidate:
        score = search.best.score + suspects.log_likelihood_as_outliers(self._rows, mask)
        return _Candidate(mask, widening, search, score - _BEYOND_CHANCE * widening.any())

    def afresh(self, mask: Mask, values: Floats) -> _Candidate:
        rows = blanked(self._rows, mask)
        search = self._explored(rows, values, self._as_given)
        if (widening := self._widening(rows, search)).any():
            search = self._explored(rows, search.values, widening)
        return self._candidate(mask, widening, search)

    def _refused(self, best: _Candidate, values: Floats, gated: Collection[str]) -> Iterator[Mask]:
        """Gate with the filter. With recovery a burst of outliers is accepted; without it a true jump is lost."""
        early = suspects.at_the_start(self._rows, best.mask)
        rows = blanked(self._rows, early)
        for recover in dict.fromkeys([self._runner.model.spec.stream.recover, NEVER]):
            yield early | (self._runner.run(rows, values, best.widening, gated, recover).outcomes == r.GATED)

    def _of(self, sensors: Collection[str]) -> Mask:
        return np.isin(self._rows["sensor"], [self._sensors.index(name) for name in sensors])

    def without_outliers(self, best: _Candidate, gated: Collection[str]) -> _Candidate:
        """Gating depends on the noise that is being learnt, so gating and fitting alternate.

        Many outliers make the noise so large that they pass the gates, so it also starts without the suspects.
        """
        suspected = best.mask | (suspects.far_from_neighbours(self._rows) & self._of(gated))
        starts = (
            [best] if np.array_equal(suspected, best.mask) else [best, self.afresh(suspected, self.start)]
        )
        best, tried = max(starts, key=_score), [start.mask for start in starts]
        # Also gate with the model's own values, which the outliers have not affected.
        judges = [self.start, *(start.search.values for start in starts)]
        for _ in range(_MOST_GATINGS):
            before = best
            for values in judges:
                for mask in self._refused(before, values, gated):
                    is_new = not any(np.array_equal(mask, other) for other in tried)
                    if is_new and mask.sum() <= max(before.mask.sum(), len(mask) / 2):
                        tried.append(mask)
                        search = self.search(blanked(self._rows, mask), values, before.widening)
                        search.follow_slope()
                        best = max(best, self._candidate(mask, before.widening, search), key=_score)
            if best is before:
                break
            judges = [best.search.values]
        return best if any(best is start for start in starts) else self.afresh(best.mask, best.search.values)

    def best_from(self, values: Floats, gated: Collection[str]) -> _Candidate:
        best = self.afresh(np.zeros(len(self._rows), bool), values)
        if not best.search.best.count(r.UPDATED) or not math.isfinite(best.score):
            raise LogError(_FAILS)
        return self.without_outliers(best, gated) if gated else best

    def with_tables(self, unknowns: Unknowns, gated: Collection[str]) -> tuple[_Candidate, TableFit]:
        """Learn the tables, which the runner then keeps. Until they fit, outliers and a far start cannot be told."""
        runner, mask, widening = self._runner, np.zeros(len(self._rows), bool), self._as_given
        search = self.search(self._rows, self.start, widening)
        search.rescaled(self.start)
        if not math.isfinite(search.best.score):
            search = self._explored(self._rows, self.start, widening)
        if not math.isfinite(search.best.score):
            raise LogError(_FAILS)
        for _ in range(_MOST_ROUNDS):
            run = partial(runner.run, blanked(self._rows, mask), widening=widening)
            tables = TableSearch(run, unknowns).climb(np.append(search.values, runner.table_values))
            values, runner.table_values = np.split(tables.values, [len(self.start)])
            height, best = run(values).score, self.best_from(values, gated)
            is_same = np.array_equal(best.mask, mask) and np.array_equal(best.widening, widening)
            if tables.gain < ENOUGH or (is_same and best.search.best.score < height + ENOUGH):
                return best, tables
            search, mask, widening = best.search, best.mask, best.widening
        return best, replace(tables, converged=False)


def _score(candidate: _Candidate) -> float:
    return candidate.score


def _sensors_in(model: CompiledModel, rows: Rows) -> str:
    return listed([name for index, name in enumerate(model.spec.sensors) if index in rows["sensor"]])


def _is_exact(rows: Rows, done: FilterRun) -> bool:
    """Whether the readings are predicted to their last digits."""
    sizes = np.abs(rows["z"])
    size = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1
    return not done.channels or -done.log_likelihood / done.channels < math.log(1e-14 * size)


def _warnings(runner: Runner, stuck: Mask, best: _Candidate, all_gated: _Candidate, converged: bool) -> Iterator[str]:
    model, search = runner.model, best.search
    if stuck.any():
        yield (
            f"{_sensors_in(model, runner.rows[stuck])} stayed at one value for {stuck.sum()} readings, "
            "as a stuck sensor does, so those were left out"
        )
    powers = np.array([each.power for each in runner.unknowns])
    with np.errstate(all="ignore"):
        inflation = np.abs(search.values / all_gated.search.values) ** powers
    nis = all_gated.search.best.nis[all_gated.search.best.nis > 0]
    if _is_exact(runner.rows[~best.mask], search.best):
        yield "the readings follow the model almost exactly, so this log says nothing of their noise"
    elif len(powers) and len(nis) >= 100 and np.median(nis) < _LEAST_MEDIAN_NIS * nis.mean():
        yield (
            "a few large surprises set these values, and most readings have far less noise. If the state jumps, "
            "fit a part of the log without a jump; `kfstream replay --plot` shows where"
        )
    if all_gated.score > best.score + _BEYOND_CHANCE and (inflation > 1.2).any():
        wild = all_gated.mask & ~best.mask
        yield (
            f"{wild.sum()} wild reading(s) of {_sensors_in(model, runner.rows[wild])} make the noise seem larger than "
            "it is. To leave such outliers out, here and in the filter, give the sensor gate = 0.999 and fit again"
        )
    elif best.widening.any():
        states = listed([state for state, more in zip(model.spec.states, best.widening, strict=True) if more])
        yield (
            f"initial.P is too narrow: the log starts far from initial.x in {states}. These values were learnt "
            "with a wider prior, and the filter needs one too: write inf there in initial.P, or correct initial.x"
        )
    if invalid := search.best.count(r.INVALID):
        yield f"the filter cannot apply {invalid} reading(s), so they were left out; `kfstream replay` shows why"
    if not converged:
        yield (
            "the search did not converge, so these values may not be the best. "
            "Fit again from the tuned model, or learn fewer values with --fix"
        )


def fit(
    model: CompiledModel,
    unknowns: Unknowns,
    logs: MappedLogs,
    progress: Callable[[int, float], None],
    apart: bool = False,
) -> Fit:
    """`progress` gets the number of passes over the log so far, and the best log-likelihood.

    With `apart`, each log is a run of its own.
    """
    passes, highest = 0, -math.inf

    def on_run(log_likelihood: float) -> None:
        nonlocal passes, highest
        passes, highest = passes + 1, max(highest, log_likelihood)
        progress(passes, highest)

    runner, names = Runner(model, unknowns, logs, on_run, apart), [each.param for each in unknowns.all]
    sensors, values = model.spec.sensors, np.array([each.start for each in unknowns.each], np.float64)
    gated, tables = [name for name in runner.sent if sensors[name].gate or sensors[name].loss], None
    # Which readings a `when` allows depends on the estimate, and so on what is learnt.
    for round in range(_MOST_ROUNDS):
        if round and (not any(sensors[name].when for name in runner.sent) or not runner.choose_readings(values)):
            break
        rows = blanked(runner.rows, stuck := suspects.stuck(runner.rows))
        if (count := np.isfinite(rows["z"]).any(axis=1).sum()) <= len(names):
            raise LogError(f"{count} usable reading(s) are too few to learn {len(names)} value(s)")
        fitter = _Fitter(runner, rows)
        if unknowns.tables:
            best, tables = fitter.with_tables(unknowns, gated)
        else:
            best = fitter.best_from(values, gated)
        values = best.search.values
    is_all_gated = len(gated) == len(runner.sent) or not unknowns.each
    all_gated = best if is_all_gated else fitter.without_outliers(best, runner.sent)
    search, in_tables = best.search, range(len(values), len(names))
    vague = doubts.vague(search, np.array([each.power for each in unknowns.each]))
    converged = search.converged and (tables is None or tables.converged)
    return Fit(
        dict(zip(names, np.append(values, runner.table_values).tolist(), strict=True)),
        [names[index] for index in [*vague, *(i for i in in_tables if tables and tables.vague[i])]],
        [[names[index] for index in group] for group in doubts.together(search)],
        (search.run(np.array([each.start for each in unknowns.all])).log_likelihood, search.best.log_likelihood),
        search.best.count(r.UPDATED),
        dict(Counter(list(model.channels)[index] for index in rows["sensor"][best.mask])),
        converged,
        list(_warnings(runner, stuck, best, all_gated, converged)),
        [names[index] for index in in_tables if tables and tables.unreached[index]],
    )
