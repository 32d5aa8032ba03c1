"""Where `check` linearises a model: at its start, and elsewhere if less is observable at the start."""

from collections.abc import Iterable, Iterator, Sequence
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
from kfstream.model.compiled import CompiledModel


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

    def with_only(self, sensor: int) -> "Conditions":
        return replace(self, systems=[replace(system, H=[system.H[sensor]]) for system in self.systems])


def _state_nearby(model: CompiledModel, step: float) -> Floats | None:
    """A generic state near the prior, since rest or the origin is often a special case."""
    prior = model.default_prior
    x, n = operating_point(model, prior), len(prior.x)
    deviations = np.sqrt(prior.P.diagonal())
    sizes = np.where(
        x[:n] != 0, np.abs(x[:n]), np.where((deviations > 0) & (deviations < np.inf), deviations, 1)
    )
    shift = np.pad(sizes * np.random.default_rng(0).uniform(0.5, 1, n), (0, len(x) - n))
    for share in (0.1, -0.1, 1e-3, 1e-6):
        forward, backward = (within_bounds(model, x + sign * share * shift) for sign in (1, -1))
        nearby = np.where(forward != x, forward, backward)
        with suppress(ModelError):
            linear_system(model, prior, step, nearby)
            return nearby
    return None


def _may_vary(model: CompiledModel) -> tuple[list[str], list[str]]:
    """The inputs that matter here, and the parameters that look as if measurements bring them."""
    dynamics, sensors, spec = model.equations.dynamics, model.equations.sensors, model.spec
    of_sensors = [node for sensor in sensors for node in chain(*sensor.jacobian)]
    of_dynamics = list(chain(*dynamics.jacobian))
    inputs = variables_in(model, "input", chain(of_sensors, of_dynamics, *dynamics.noise))
    params = variables_in(model, "param", of_sensors)
    params |= {name for name in variables_in(model, "param", of_dynamics) if spec.params[name] == 0}
    return [name for name in spec.inputs if name in inputs], [name for name in spec.params if name in params]


def _varied(
    model: CompiledModel, step: float, x: Floats | None, names: Sequence[str]
) -> Iterator[LinearSystem]:
    prior, random = model.default_prior, np.random.default_rng(0)
    inputs = list(model.spec.inputs)
    inputs += [inputs[index] for index, _ in model.equations.delays.inputs] + ["t"] * model.uses_time

    def moved(values: Floats, their_names: Sequence[str]) -> Floats:
        shares = random.uniform(0.1, 0.9, len(values))
        return np.where(np.isin(their_names, names), np.where(values, values * shares, shares), values)

    for _ in range(model.size + 1):
        with suppress(ModelError):
            params = moved(prior.params, list(model.spec.params))
            yield linear_system(model, replace(prior, params=params), step, x, moved(model.inputs, inputs))


def conditions_of(model: CompiledModel, step: float) -> list[Conditions]:
    """The conditions at the start, and then more and more general ones."""
    equations, prior = model.equations, model.default_prior
    is_linear = all(map(equations.is_linear, [equations.dynamics, *equations.sensors]))
    places: dict[str | None, Floats | None] = {None: None}
    if model.centre is not None and not is_linear:
        places = {"linearize_at": None}
    elif not is_linear:
        places = {"the initial state": None}
        if (nearby := _state_nearby(model, step)) is not None:
            try:
                linear_system(model, prior, step)
                places["a state nearby"] = nearby
            except ModelError:
                places = {"a state near the initial one, which itself has no finite slope": nearby}
    inputs, params = _may_vary(model)
    candidates = []
    for varying in dict.fromkeys([(), tuple(inputs), (*inputs, *params)]):
        for place, x in places.items():
            systems = [
                linear_system(model, prior, step, x),
                *(_varied(model, step, x, varying) if varying else ()),
            ]
            held = [name for name in inputs + params if name not in varying]
            candidates.append(Conditions(systems, place, list(varying), held))
    return candidates


def most_revealing(candidates: Iterable[Conditions]) -> Conditions:
    """The first conditions under which the most modes are observable and driven by noise."""
    return max(candidates, key=lambda each: (len(each.structure.seen), len(each.structure.driven)))
