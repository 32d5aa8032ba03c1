"""A model that is ready to run."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from kfstream.checking import check_covariance, first_problem
from kfstream.errors import ModelError
from kfstream.limits import DEFAULT_LIMITS, Limits
from kfstream.model.codegen import MachineCode
from kfstream.model.equations import Equations, Function, blame, channel_names
from kfstream.model.spec import ModelSpec

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Prior:
    """Where one instance starts."""

    params: Floats
    x: Floats
    P: Floats
    t: float | None


class CompiledModel:
    """The spec, its equations and their machine code: the inside of a `Model`."""

    def __init__(self, source: Any, limits: Limits = DEFAULT_LIMITS) -> None:
        try:
            self.spec = spec = ModelSpec.model_validate(source)
        except ValidationError as error:
            raise ModelError(first_problem(error)) from None
        self.source: dict[str, Any] = copy.deepcopy(source) | {"name": spec.name}
        self.limits = limits
        self.equations = equations = Equations(spec, limits)
        self.channels = {name: channel_names(name, sensor) for name, sensor in spec.sensors.items()}
        self.kind = self._choose_filter()
        self._stepped = [equations.dynamics, *equations.sensors]
        covariances = [Function([], [], rows) for rows in equations.covariances.values()]
        self.code = MachineCode(equations.graph, [*self._stepped, equations.prior, *covariances])
        self.dynamics_address, *self.sensor_addresses = self.code.addresses[: len(self._stepped)]
        self.inputs = np.array(list(spec.inputs.values()), np.float64)
        self.default_prior = self.prior(np.array(list(spec.params.values()), np.float64))

    def prior(self, params: Floats) -> Prior:
        """The start for these parameter values, once every covariance is checked with them."""
        index = len(self._stepped)
        x, _, P = self.code.evaluate(index, [], [], params)
        if not np.isfinite(x).all():
            raise ModelError("initial.x: has an entry that is not a finite number")
        for offset, (key, rows) in enumerate(self.equations.covariances.items(), 1):
            matrix = self.code.evaluate(
                index + offset, x, self.inputs, params, self.spec.dynamics.period or 1
            )[2]
            # Noise that depends on the state may have no value at the prior, as a bearing has none at zero.
            if np.isfinite(matrix).all() or not self.equations.graph.degree(chain(*rows)):
                with blame(key):
                    check_covariance(matrix)
        return Prior(params, x, P, self.spec.initial.t)

    def _choose_filter(self) -> str:
        spec, equations = self.spec, self.equations
        parts = {"dynamics": equations.dynamics}
        parts |= {f"sensors.{name}": h for name, h in zip(spec.sensors, equations.sensors, strict=True)}
        nonlinear = [key for key, function in parts.items() if not equations.is_linear(function)]
        kind = spec.filter or ("ekf" if nonlinear else "kf")
        if kind == "kf" and nonlinear and spec.linearize_at is None:
            raise ModelError(
                f"filter: kf needs a linear model, and {nonlinear[0]} is not linear. "
                'Use filter = "ekf", or give linearize_at, the state to linearise about'
            )
        return kind


class Model:
    """A checked and compiled model. `kfstream.load_model` makes one."""

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled = compiled

    @property
    def name(self) -> str:
        return self._compiled.spec.name

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._compiled.spec.states)

    @property
    def filter(self) -> str:
        """The kind of estimator, as given or as chosen."""
        return self._compiled.kind

    @property
    def sensors(self) -> Mapping[str, tuple[str, ...]]:
        """Each sensor's channels."""
        return {name: tuple(channels) for name, channels in self._compiled.channels.items()}

    @property
    def params(self) -> Mapping[str, float]:
        return MappingProxyType(self._compiled.spec.params)

    @property
    def inputs(self) -> Mapping[str, float]:
        """Each input's starting value."""
        return MappingProxyType(self._compiled.spec.inputs)

    def to_dict(self) -> dict[str, Any]:
        """The model file's content, with its name. Change it and load it again for a variant."""
        return copy.deepcopy(self._compiled.source)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._compiled.source,)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.filter} of {', '.join(self.states)}>"


def _rebuild(source: dict[str, Any]) -> Model:
    return Model(CompiledModel(source))
