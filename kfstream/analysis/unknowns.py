"""Which numbers of a model are to be learnt, and how learnt values go back into it."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from kfstream.errors import ModelError, quoted, suggestion
from kfstream.model.compiled import CompiledModel
from kfstream.model.graph import Node

Path = tuple[str | int, ...]


@dataclass(frozen=True)
class Unknown:
    label: str
    param: str  # that stands for it in the model being fitted
    start: float
    # For a noise level, which keeps its sign: 1 if it acts as a variance, 2 as a deviation, -1 as a weight.
    power: float = 0


@dataclass(frozen=True)
class _Entry:
    """An entry of a covariance, which is multiplied by the geometric mean of one or two factors."""

    path: Path
    original: float | str
    factors: tuple[str, str]


@dataclass
class Unknowns:
    each: list[Unknown] = field(default_factory=list)
    shown_as: dict[str, float] = field(default_factory=dict)  # what a factor of one stands for
    _entries: list[_Entry] = field(default_factory=list)

    def adjustable(self, source: dict[str, Any]) -> dict[str, Any]:
        """The model with a parameter for each unknown, so that trying a value compiles nothing."""
        model = copy.deepcopy(source)
        model["params"] = model.get("params", {}) | {unknown.param: unknown.start for unknown in self.each}
        for entry in self._entries:
            put(model, entry.path, f"({entry.original})*sqrt({'*'.join(entry.factors)})")
        return model

    def changes(self, values: dict[str, float]) -> Iterator[tuple[Path, float | str]]:
        """What to write where in the original model."""
        for unknown in self.each:
            if unknown.param not in self.shown_as:
                yield ("params", unknown.param), float(f"{values[unknown.param]:.6g}")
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

    def add_covariance(self, key: str, path: Path, value: Any, taken: set[str]) -> None:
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
                    factors[row] = name = next(
                        f"fit{i}" for i in range(len(taken) + 1) if f"fit{i}" not in taken
                    )
                    taken.add(name)
                    is_number = not together and not isinstance(entry, str)
                    label = key + ("" if row is None else f"[{row}]") + ("" if is_number else " (factor)")
                    self.each.append(Unknown(label, name, 1.0, power=1))
                    self.shown_as[name] = entry if is_number else 1.0
        for at, entry in cells.items():
            if entry != 0:
                rows = (None, None) if together or not at else (at[0], at[-1])
                self._entries.append(_Entry((*path, *at), entry, (factors[rows[0]], factors[rows[1]])))


def put(model: Any, path: Path, value: Any) -> None:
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
        params = prior.params * np.where(np.arange(len(prior.params)) == index, factor, 1)
        noises = (
            model.code.evaluate(i, x, model.inputs, params, step)[2] for i in range(1 + len(model.channels))
        )
        variances.append(np.concatenate([noise.diagonal() for noise in noises]))
    with np.errstate(all="ignore"):
        powers = np.log2(variances[1] / variances[0])
    return float(np.round(max(powers[np.isfinite(powers)], key=abs, default=0))) or 1.0


def find_unknowns(model: CompiledModel, params: Sequence[str], fixed: Sequence[str]) -> Unknowns:
    """Q and each R but the `fixed` ones, and the chosen `params`. Zero variances stay zero."""
    spec, equations, names = model.spec, model.equations, list(model.spec.params)

    params_in = partial(variables_in, model, "param")
    noises: dict[str, tuple[Path, Any, list[list[Node]]]] = {
        "Q": (("dynamics", "Q"), spec.dynamics.Q, equations.dynamics.noise)
    }
    for (name, sensor), function in zip(spec.sensors.items(), equations.sensors, strict=True):
        noises[f"{name}.R"] = (("sensors", name, "R"), sensor.R, function.noise)
    for flag, given, known in (("--param", params, names), ("--fix", fixed, [*noises, "R"])):
        for name in given:
            if name not in known:
                raise ModelError(f"{flag}: unknown name {quoted(name)}; {suggestion(name, known)}")

    free = {key: noise for key, noise in noises.items() if key not in fixed and key[-1] not in fixed}
    elsewhere = params_in(chain(equations.dynamics.value, *(sensor.value for sensor in equations.sensors)))
    elsewhere |= params_in(chain(*(row for key in noises.keys() - free.keys() for row in noises[key][2])))
    unknowns, taken = Unknowns(), {*spec.states, *spec.inputs, *spec.params, *spec.let}
    levels: set[str] = set()
    for key, (path, value, rows) in free.items():
        # Where a noise is written in terms of parameters of its own, those are what the user would tune.
        if own := {name for name in params_in(chain(*rows)) - elsewhere if spec.params[name] != 0}:
            levels |= own
        else:
            unknowns.add_covariance(key, path, value, taken)
    unknowns.each += [
        Unknown(name, name, spec.params[name], _power(model, names.index(name)) if name in levels else 0)
        for name in names
        if name in {*levels, *params}
    ]
    if not unknowns.each:
        raise ModelError(
            "there is nothing to learn: every variance is zero or fixed, and no --param is given"
        )
    return unknowns
