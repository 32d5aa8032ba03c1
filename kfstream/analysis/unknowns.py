"""Which numbers of a model are to be learnt, and how learnt values go back into it."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from kfstream.errors import ModelError, quoted, suggestion
from kfstream.model.compiled import CompiledModel
from kfstream.model.graph import Node

Place = tuple[str | int, ...]
_MOST_TABLE_VALUES = 500
_DECISIONS = ("less", "at_most", "equal", "segment", "select")


@dataclass(frozen=True)
class Unknown:
    label: str
    param: str  # that stands for it in the model being fitted
    start: float
    # For a noise level, which keeps its sign: 1 if it acts as a variance, 2 as a deviation, -1 as a weight.
    power: float = 0
    # For a mode's own value of a parameter: the mode's index, and the parameter's.
    of_mode: tuple[int, int] | None = None


@dataclass(frozen=True)
class Table:
    """A table that is learnt."""

    name: str
    params: list[str]  # that stand for its values
    neighbours: list[tuple[str, str]]


@dataclass(frozen=True)
class _Entry:
    """An entry of a covariance, which is multiplied by the geometric mean of one or two factors."""

    path: Place
    original: float | str
    factors: tuple[str, str]


@dataclass
class Unknowns:
    each: list[Unknown] = field(default_factory=list)
    in_tables: list[Unknown] = field(default_factory=list)  # too many for the search that the others get
    tables: list[Table] = field(default_factory=list)
    shown_as: dict[str, float] = field(default_factory=dict)  # what a factor of one stands for
    _entries: list[_Entry] = field(default_factory=list)
    _places: dict[str, Place] = field(default_factory=dict)  # of the numbers that are not under [params]

    @property
    def all(self) -> list[Unknown]:
        return self.each + self.in_tables

    def adjustable(self, source: dict[str, Any]) -> dict[str, Any]:
        """The model with a parameter for each unknown, so that trying a value compiles nothing."""
        model = copy.deepcopy(source)
        model["params"] = model.get("params", {}) | {
            unknown.param: unknown.start for unknown in self.all if not unknown.of_mode
        }
        for name, place in self._places.items():
            if place[0] == "tables":
                put(model, place, name)
        for entry in self._entries:
            put(model, entry.path, f"({entry.original})*sqrt({'*'.join(entry.factors)})")
        return model

    def changes(self, values: dict[str, float]) -> Iterator[tuple[Place, float | str]]:
        """What to write where in the original model."""
        for unknown in self.all:
            place, value = self._places.get(unknown.param, ("params", unknown.param)), values[unknown.param]
            if unknown.param not in self.shown_as and not (place[0] == "tables" and value == unknown.start):
                yield place, float(f"{value:.6g}")
        for entry in self._entries:
            # Rounding the factors, and not each entry, keeps a singular matrix positive semi-definite.
            first, second = (
                float(f"{values[name] * self.shown_as[name]:.6g}") / self.shown_as[name]
                for name in entry.factors
            )
            factor = (first * second) ** 0.5
            original = entry.original
            yield (
                entry.path,
                f"{factor:.6g}*({original})"
                if isinstance(original, str)
                else float(f"{original * factor:.13g}"),
            )

    def add_covariance(self, key: str, path: Place, value: Any, taken: set[str]) -> None:
        """A factor for each variance, which keeps the correlations; or one for all, if there are expressions."""
        cells = dict(_cells(value))
        together = any(isinstance(entry, str) for entry in cells.values()) and any(
            len(at) == 2 for at in cells
        )
        factors: dict[Any, str] = {}
        for at, entry in cells.items():
            if entry != 0 and (together or len(set(at)) <= 1):
                row = None if together or not at else at[0]
                if row not in factors:
                    factors[row] = name = _new_name(taken)
                    is_number = not together and not isinstance(entry, str)
                    label = key + ("" if row is None else f"[{row}]") + ("" if is_number else " (factor)")
                    self.each.append(Unknown(label, name, 1.0, power=1))
                    self.shown_as[name] = entry if is_number else 1.0
        for at, entry in cells.items():
            if entry != 0:
                rows = (None, None) if together or not at else (at[0], at[-1])
                self._entries.append(_Entry((*path, *at), entry, (factors[rows[0]], factors[rows[1]])))

    def add_param(self, model: CompiledModel, name: str, is_level: bool) -> None:
        """Its usual value, if any filter uses that, and each mode's own."""
        spec, index = model.spec, list(model.spec.params).index(name)
        owners = {mode: each.params[name] for mode, each in spec.modes.items() if name in each.params}
        power = _power(model, index) if is_level else 0
        if (not owners or len(owners) < len(spec.modes)) and (spec.params[name] or not is_level):
            self.each.append(Unknown(name, name, spec.params[name], power))
        for mode, value in owners.items():
            if value or not is_level:
                label = f"{mode}.{name}"
                self.each.append(Unknown(label, label, value, power, (list(spec.modes).index(mode), index)))
                self._places[label] = ("modes", mode, "params", name)

    def add_table(self, model: CompiledModel, name: str, taken: set[str]) -> None:
        """Each of its numbers. An entry that is an expression stays one."""
        names: dict[tuple[int, ...], str] = {}
        for at, entry in _cells(model.spec.tables[name].values):
            if not isinstance(entry, str):
                names[at] = _new_name(taken)
                self.in_tables.append(Unknown(name + "".join(f"[{i}]" for i in at), names[at], entry))
                self._places[names[at]] = ("tables", name, "values", *at)
        if not names:
            raise ModelError(f"--param: the table {name} has only expressions, so name their parameters")
        columns = sorted(names, key=lambda at: at[::-1])
        pairs = {*pairwise(names), *pairwise(columns)}
        neighbours = [(names[a], names[b]) for a, b in sorted(pairs) if np.abs(np.subtract(a, b)).sum() == 1]
        self.tables.append(Table(name, list(names.values()), neighbours))


def _new_name(taken: set[str]) -> str:
    name = next(f"fit{i}" for i in range(len(taken) + 1) if f"fit{i}" not in taken)
    taken.add(name)
    return name


def put(model: Any, path: Place, value: Any) -> None:
    for part in path[:-1]:
        model = model[part]
    model[path[-1]] = value


def _cells(value: Any, at: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    if not isinstance(value, list):
        yield at, value
        return
    for index, entry in enumerate(value):
        yield from _cells(entry, (*at, index))


def variables_in(model: CompiledModel, kind: str, nodes: Iterable[Node]) -> set[str]:
    """The names of each "param" or "input" that the nodes depend on."""
    graph, names = model.equations.graph, list(model.spec.params if kind == "param" else model.spec.inputs)
    if kind == "input":
        names += [names[index] for index, _ in model.equations.delays.inputs]
    operations = (graph.operations[node] for node in graph.reachable(nodes))
    return {names[int(operation.value)] for operation in operations if operation.name == kind}


def _power(model: CompiledModel, index: int) -> float:
    """The power of a parameter in the variance that follows it most closely."""
    prior, step = model.default_prior, model.spec.dynamics.period or 1
    x, variances = model.extend(prior)[0], []
    for factor in (1, 2):
        params = prior.params.copy()
        params[index] = factor * (params[index] or 1)
        noises = (
            model.code.evaluate(i, x, model.inputs, params, step)[2] for i in range(1 + len(model.channels))
        )
        variances.append(np.concatenate([noise.diagonal() for noise in noises]))
    with np.errstate(all="ignore"):
        powers = np.log2(variances[1] / variances[0])
    return float(np.round(max(powers[np.isfinite(powers)], key=abs, default=0))) or 1.0


def _deciding(model: CompiledModel, nodes: Iterable[Node]) -> list[Node]:
    """The parts of these expressions that only choose a branch, or a place in a table."""
    graph = model.equations.graph
    operations = (graph.operations[node] for node in graph.reachable(nodes))
    return [
        node
        for name, operands, _ in operations
        if name in _DECISIONS
        for node in (operands[:1] if name == "select" else operands)
    ]


def _noises_from_tables(model: CompiledModel, unknowns: Unknowns) -> set[str]:
    """Those that a learnt table sets, so that a factor in front would add nothing."""
    if not unknowns.tables:
        return set()
    adjustable = CompiledModel(unknowns.adjustable(model.source), model.limits)
    functions = [adjustable.equations.dynamics, *adjustable.equations.sensors]
    own = {unknown.param for unknown in unknowns.in_tables}
    own -= variables_in(adjustable, "param", chain(*(function.value for function in functions)))
    return {
        key
        for key, function in zip(["Q", *(f"{name}.R" for name in model.channels)], functions, strict=True)
        if own & variables_in(adjustable, "param", chain(*function.noise))
    }


def find_unknowns(model: CompiledModel, params: Sequence[str], fixed: Sequence[str]) -> Unknowns:
    """Q and each R but the `fixed` ones, and the chosen parameters and tables. Zero variances stay zero."""
    spec, equations, names = model.spec, model.equations, list(model.spec.params)
    if all(sensor.value for sensor in spec.sensors.values()):
        raise ModelError(
            "every sensor has a `value`, so no reading can say how well the model predicts. "
            "Add a sensor for a reference that the log has, and fit that model"
        )

    params_in = partial(variables_in, model, "param")
    noises: dict[str, tuple[Place, Any, list[list[Node]]]] = {
        "Q": (("dynamics", "Q"), spec.dynamics.Q, equations.dynamics.noise)
    }
    for (name, sensor), function in zip(spec.sensors.items(), equations.sensors, strict=True):
        noises[f"{name}.R"] = (("sensors", name, "R"), sensor.R, function.noise)
    for flag, given, known in (("--param", params, [*names, *spec.tables]), ("--fix", fixed, [*noises, "R"])):
        for name in given:
            if name not in known:
                raise ModelError(f"{flag}: unknown name {quoted(name)}; {suggestion(name, known)}")

    free = {key: noise for key, noise in noises.items() if key not in fixed and key[-1] not in fixed}
    elsewhere = params_in(chain(equations.dynamics.value, *(sensor.value for sensor in equations.sensors)))
    elsewhere |= params_in(chain(*(row for key in noises.keys() - free.keys() for row in noises[key][2])))
    elsewhere |= params_in(chain(*(condition.value for condition in equations.conditions)))
    elsewhere |= params_in(_deciding(model, chain(*(row for noise in free.values() for row in noise[2]))))
    unknowns, taken = Unknowns(), {*spec.states, *spec.inputs, *spec.params, *spec.let, *spec.rotations}
    for name in spec.tables:
        if name in params and name not in names:
            unknowns.add_table(model, name, taken)
    if (count := len(unknowns.in_tables)) > _MOST_TABLE_VALUES:
        raise ModelError(f"--param: these tables have {count} values; fit learns up to {_MOST_TABLE_VALUES}")
    tabled = _noises_from_tables(model, unknowns)
    is_set = np.nan_to_num(np.vstack([model.default_prior.params, model.mode_params])).any(axis=0)
    levels: set[str] = set()
    for key, (path, value, rows) in free.items():
        # Where a noise is written in terms of parameters of its own, those are what the user would tune.
        if own := {name for name in params_in(chain(*rows)) - elsewhere if is_set[names.index(name)]}:
            levels |= own
        elif key not in tabled:
            unknowns.add_covariance(key, path, value, taken)
    for name in names:
        if name in levels or name in params:
            unknowns.add_param(model, name, name in levels)
    if not unknowns.all:
        raise ModelError(
            "there is nothing to learn: every variance is zero or fixed, and no --param is given"
        )
    return unknowns
