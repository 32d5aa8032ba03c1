"""Where `check` linearises a model: at its start, and elsewhere if less is observable at the start."""

import copy
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from kfstream.analysis.unknowns import variables_in
from kfstream.errors import ModelError
from kfstream.estimators.linear_system import (
    Floats,
    LinearSystem,
    linear_system,
    operating_point,
    within_bounds,
)
from kfstream.estimators.structure import Structure
from kfstream.model.compiled import CompiledModel, Prior
from kfstream.model.graph import Node

_TIME = "t"
_BRANCHING = ("less", "at_most", "equal", "min", "max", "segment")
_POINTS_ON_BRANCHES = 48


@dataclass(frozen=True)
class Conditions:
    systems: list[LinearSystem]  # several if something varies
    place: str | None  # where a nonlinear model is linearised
    # The inputs and parameters that the slopes or the noise depend on.
    varying: list[str]
    held: list[str]

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.systems)

    def with_only(self, sensors: Sequence[int]) -> "Conditions":
        def part(system: LinearSystem) -> LinearSystem:
            H, R = ([each[index] for index in sensors] for each in (system.H, system.R))
            return replace(system, H=H or [0 * system.H[0]], R=R or system.R[:1])

        return replace(self, systems=[part(system) for system in self.systems])


def bookkeeping_states(model: CompiledModel) -> list[int]:
    """Timers, averages and the like: they never have a variance, and either use `fixed` or show in no slope."""
    equations, graph = model.equations, model.equations.graph
    dynamics, found = equations.dynamics, []
    for index, start in enumerate(equations.prior.noise):
        row = [node for other, node in enumerate(dynamics.jacobian[index]) if other != index]
        column = [each[index] for other, each in enumerate(dynamics.jacobian) if other != index]
        column += [each[index] for sensor in equations.sensors for each in sensor.jacobian]
        is_exact = {*start, *row, *dynamics.noise[index]} == {graph.zero}
        parts = (graph.operations[node].name for node in graph.reachable([dynamics.value[index]]))
        if is_exact and index not in (*equations.unknown, *equations.rotations.starts):
            found += [index] * (set(column) == {graph.zero} or "fixed" in parts)
    return found


def estimated_states(model: CompiledModel) -> list[int]:
    """The places in a step that can be uncertain. Those of the delays come last."""
    others = {*model.space.rotations, *bookkeeping_states(model)}
    return [index for index in range(model.size) if index not in others] or list(range(model.size))


def _sizes(model: CompiledModel, prior: Prior) -> Floats:
    x, deviations = operating_point(model, prior)[: len(prior.x)], np.sqrt(prior.P.diagonal())
    sizes = np.where(x != 0, np.abs(x), np.where((deviations > 0) & (deviations < np.inf), deviations, 1))
    return np.pad(sizes, (0, model.size - len(x)))


def _valid(model: CompiledModel, x: Floats) -> Floats:
    return model.space.nearest(x) if model.space.rotations else within_bounds(model, x)


def _state_nearby(model: CompiledModel, prior: Prior, step: float) -> Floats | None:
    """A generic state near the prior, since rest or the origin is often a special case."""
    x = operating_point(model, prior)
    shift = _sizes(model, prior) * np.random.default_rng(0).uniform(0.5, 1, len(x))
    for share in (0.1, -0.1, 1e-3, 1e-6):
        forward, backward = (within_bounds(model, x + sign * share * shift) for sign in (1, -1))
        nearby = _valid(model, np.where(forward != x, forward, backward))
        with suppress(ModelError):
            linear_system(model, prior, step, nearby)
            return nearby
    return None


def _input_names(model: CompiledModel) -> list[str]:
    """For each place in `model.inputs`."""
    names = list(model.spec.inputs)
    return names + [names[index] for index, _ in model.equations.delays.inputs] + [_TIME] * model.uses_time


def _inputs_in(model: CompiledModel, nodes: Iterable[Node]) -> list[str]:
    used = variables_in(model, "input", nodes := list(nodes))
    timed = "time" in model.equations.graph.uses(nodes)
    return [name for name in model.spec.inputs if name in used] + [_TIME] * timed


def _may_vary(model: CompiledModel) -> tuple[list[str], list[str]]:
    """The inputs that matter here, and the parameters that look as if measurements bring them."""
    dynamics, sensors, spec = model.equations.dynamics, model.equations.sensors, model.spec
    of_sensors = [node for sensor in sensors for node in chain(*sensor.jacobian)]
    of_dynamics = list(chain(*dynamics.jacobian))
    params = variables_in(model, "param", of_sensors)
    params |= {name for name in variables_in(model, "param", of_dynamics) if spec.params[name] == 0}
    params -= {name for mode in spec.modes.values() for name in mode.params}
    inputs = _inputs_in(model, chain(of_sensors, of_dynamics, *dynamics.noise))
    return inputs, [name for name in spec.params if name in params]


def _varied(
    model: CompiledModel, prior: Prior, step: float, x: Floats | None, names: Sequence[str]
) -> Iterator[LinearSystem]:
    random = np.random.default_rng(0)

    def moved(values: Floats, their_names: Sequence[str]) -> Floats:
        shares = random.uniform(0.1, 0.9, len(values))
        return np.where(np.isin(their_names, names), np.where(values, values * shares, shares), values)

    for _ in range(model.size + 1):
        with suppress(ModelError):
            params = moved(prior.params, list(model.spec.params))
            inputs = moved(model.inputs, _input_names(model))
            if model.uses_time and _TIME in names:
                inputs[-1] = model.inputs[-1] + step * 10 ** random.uniform(0, 7)
            yield linear_system(model, replace(prior, params=params), step, x, inputs)


def _thresholds(model: CompiledModel, prior: Prior) -> list[float]:
    """The numbers at which a condition or a table may go from one branch to another."""
    equations, graph = model.equations, model.equations.graph
    functions = [equations.dynamics, *equations.sensors]
    nodes = graph.reachable(node for each in functions for node in chain(each.value, *each.noise))
    compared = [graph.operations[node].operands for node in nodes if graph.operations[node].name in _BRANCHING]
    parts = [graph.operations[node] for node in graph.reachable(chain(*compared))]
    numbers = {part.value for part in parts if part.name == "constant"}
    numbers |= {float(prior.params[int(part.value)]) for part in parts if part.name == "param"}
    return sorted(numbers | {0.0}) if compared else []


def _on_other_branches(
    model: CompiledModel, prior: Prior, step: float, names: Collection[str]
) -> Iterator[LinearSystem]:
    """With the states, and these inputs, at or on either side of the thresholds."""
    random, thresholds = np.random.default_rng(0), _thresholds(model, prior)

    def drawn(usual: Floats) -> Floats:
        near = random.choice(thresholds, len(usual))
        offsets = np.where(near, near, 1) * random.choice([-0.3, -0.01, 0, 0.01, 0.3], len(usual))
        return np.where(random.random(len(usual)) < 0.2, usual, near + offsets * (1 + random.random(len(usual))))

    for _ in range(_POINTS_ON_BRANCHES if thresholds else 0):
        with suppress(ModelError):
            x = _valid(model, drawn(operating_point(model, prior))) if model.centre is None else None
            inputs = np.where(np.isin(_input_names(model), list(names)), drawn(model.inputs), model.inputs)
            yield linear_system(model, prior, step, x, inputs)


def _as_filtered(model: CompiledModel, system: LinearSystem, kept: list[int]) -> LinearSystem:
    """Of the estimated states. A sensor with `every` gives the same information, spread evenly over the steps."""
    shares = [(each.every or system.step) / system.step for each in model.spec.sensors.values()]
    axes = np.eye(model.size)[kept]
    return replace(system.part(axes, axes.T), R=[R * share for R, share in zip(system.R, shares, strict=True)])


def typical_start(model: CompiledModel, prior: Prior) -> Prior:
    """Before first() is known, x is a stand-in. One that ends at a bound is put half way between the two."""
    lower, upper = model.space.lower[: len(prior.x)], model.space.upper[: len(prior.x)]
    graph, x = model.equations.graph, prior.x.copy()
    for index, node in enumerate(model.equations.prior.value):
        is_at_bound = not lower[index] < x[index] < upper[index]
        if is_at_bound and np.isfinite(upper[index] - lower[index]) and "first" in graph.uses([node]):
            x[index] = (lower[index] + upper[index]) / 2
    return replace(prior, x=x, modes=tuple(typical_start(model, mode) for mode in prior.modes))


def with_usable_inputs(model: CompiledModel, prior: Prior, step: float) -> CompiledModel:
    """The model; or a copy with other inputs if it has no finite slope at its own, as with a direction of zero."""
    if not len(model.inputs):
        return model
    other = copy.copy(model)
    other.inputs = model.inputs + np.random.default_rng(1).uniform(0.1, 0.9, len(model.inputs))
    for each in (model, other):
        with suppress(ModelError):
            linear_system(each, prior, step, _state_nearby(each, prior, step) if model.centre is None else None)
            return each
    return model


def conditions_of(model: CompiledModel, prior: Prior, step: float) -> list[Conditions]:
    """The conditions at the start, and then more and more general ones."""
    equations, kept = model.equations, estimated_states(model)
    is_linear = all(map(equations.is_linear, [equations.dynamics, *equations.sensors]))
    places: dict[str | None, Floats | None] = {None: None}
    if model.centre is not None and not is_linear:
        places = {"linearize_at": None}
    elif not is_linear:
        places = {"the initial state": None}
        if (nearby := _state_nearby(model, prior, step)) is not None:
            try:
                linear_system(model, prior, step)
                places["a state nearby"] = nearby
            except ModelError:
                places = {"a state near the initial one, which itself has no finite slope": nearby}
    inputs, params = _may_vary(model)
    in_noise = _inputs_in(model, (node for sensor in equations.sensors for node in chain(*sensor.noise)))

    def conditions(systems: Iterable[LinearSystem], place: str | None, varying: Sequence[str]) -> Conditions:
        held = [name for name in dict.fromkeys(inputs + in_noise + params) if name not in varying]
        return Conditions([_as_filtered(model, each, kept) for each in systems], place, list(varying), held)

    candidates = []
    for varying in dict.fromkeys([(), tuple(inputs), (*inputs, *params)]):
        for place, x in places.items():
            varied = _varied(model, prior, step, x, varying) if varying else ()
            candidates.append(conditions([linear_system(model, prior, step, x), *varied], place, varying))
    # The last of the systems gives the poles, so it is one near the start.
    moves = not is_linear and model.centre is None
    for varying in dict.fromkeys([(), tuple(inputs)]):
        if (moves or varying) and (far := list(_on_other_branches(model, prior, step, varying))):
            near = linear_system(model, prior, step, list(places.values())[-1])
            candidates.append(conditions([*far, near], "other states" if moves else next(iter(places)), varying))
    return candidates


def in_any_mode(by_mode: Sequence[list[Conditions]]) -> list[Conditions]:
    """The conditions of a system that switches between these modes."""
    return [
        replace(alike[0], systems=[system for each in alike for system in each.systems])
        for alike in zip(*by_mode, strict=False)
    ]


def most_revealing(candidates: Iterable[Conditions]) -> Conditions:
    """The first conditions under which the most modes are observable and driven by noise."""
    return max(candidates, key=lambda each: (len(each.structure.seen), len(each.structure.driven)))


def is_switched_off(model: CompiledModel, sensor: int, params: Floats) -> bool:
    """Whether the parameters alone make its `when` false, whatever the state and the inputs."""
    graph, condition = model.equations.graph, model.equations.conditions[sensor].value
    known: dict[Node, float | None] = {}
    for node in graph.reachable(condition):
        name, operands, number = graph.operations[node]
        values = [known[operand] for operand in operands]
        if name in ("constant", "param"):
            known[node] = number if name == "constant" else float(params[int(number)])
        elif name == "max" and 1 in values and all(graph.operations[each].name == "equal" for each in operands):
            known[node] = 1  # as `and` is written: one part is false
        elif name == "*" and 0 in values:
            known[node] = 0
        else:
            known[node] = None
            if values and None not in values:
                with suppress(KeyError, ValueError):
                    constants = [graph.constant(value or 0) for value in values]
                    known[node] = graph.value(graph.apply(name, *constants))
    return bool(condition) and known[condition[0]] == 0
