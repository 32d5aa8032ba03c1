"""A model that is ready to run."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
from kfstream.model.equations import Equations, Function, blame
from kfstream.model.spec import ModelSpec, channel_names

Floats = NDArray[np.float64]
# The kinds of filter that heed `linearize_at`.
_LINEAR_KINDS = ("kf", "steady", "robust")


@dataclass(frozen=True)
class Prior:
    """Where one instance starts."""

    params: Floats
    x: Floats
    P: Floats  # with inf for a state that is unknown
    t: float | None
    modes: tuple["Prior", ...] = ()
    waits: bool = False  # for the values that first() names; until then x is a stand-in


@dataclass(frozen=True)
class Space:
    """The values that each state can take."""

    lower: Floats
    upper: Floats
    periods: Floats  # zero if it does not wrap
    rotations: Sequence[int] = ()  # where each quaternion starts

    @classmethod
    def of(
        cls, names: Sequence[str], periods: Mapping[str, float], bounds: Mapping[str, list[float]]
    ) -> "Space":
        lower, upper = np.array([bounds.get(name, [-math.inf, math.inf]) for name in names], np.float64).T
        return cls(lower, upper, np.array([periods.get(name, 0.0) for name in names]))

    def nearest(self, x: Floats) -> Floats:
        """With or without the states of the delays."""
        x = np.minimum(np.maximum(x, self.lower[: len(x)]), self.upper[: len(x)])
        for index in self.periods.nonzero()[0].tolist():
            wrapped = math.remainder(x[index], self.periods[index])
            x[index] = -wrapped if wrapped == -self.periods[index] / 2 else wrapped
        for start in self.rotations:
            if not (length := math.hypot(*x[start : start + 4])):
                raise ModelError("initial.x: a rotation cannot be all zeros; no turn at all is 1, 0, 0, 0")
            x[start : start + 4] /= length
        return x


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
        self.size = equations.size
        self.is_uncertain = self.kind == "robust" and equations.uncertainty is not None
        self._check_sigma_points()

        self._check_modes()

        functions = [equations.dynamics, *equations.sensors, equations.uncertainty or Function([], [], [])]
        self.uncertainty_index = len(functions) - 1
        self.past_index, self.outputs_index, self.prior_index = range(len(functions), len(functions) + 3)
        functions += [equations.steady_past, equations.outputs, equations.prior, *equations.mode_priors]
        self.conditions_index, self._covariances_index = len(functions), len(functions) + len(spec.sensors)
        functions += equations.conditions
        self.uses_time = equations.uses_time(*functions)
        self.code = MachineCode(
            equations.graph, functions + [Function([], [], rows) for rows in equations.covariances.values()]
        )
        self.dynamics_address, *self.sensor_addresses, self.uncertainty_address = self.code.addresses[
            : self.past_index
        ]

        hidden = [""] * (self.size - len(spec.states))
        self.space = replace(
            Space.of(spec.states + hidden, spec.state_periods, spec.bounds),
            rotations=equations.rotations.starts,
        )
        starting = [each.start for each in spec.inputs.values()]
        starting += [starting[index] for index, _ in equations.delays.inputs]
        self.inputs = np.array(
            starting + [spec.initial.t or 0.0] * self.uses_time, np.float64
        )  # then the time
        # By mode and parameter, with NaN where a mode leaves it alone.
        overrides = [
            [mode.params.get(name, math.nan) for name in spec.params] for mode in spec.modes.values()
        ]
        self.mode_params = np.array(overrides, np.float64).reshape(len(spec.modes), len(spec.params))
        self.default_prior = self.prior(np.array(list(spec.params.values()), np.float64))
        # The state that the model is linearised about, if it is.
        self.centre: Floats | None = None
        if equations.centre is not None and self.kind in _LINEAR_KINDS:
            centre = np.array([equations.graph.value(node) for node in equations.centre])
            self.centre = self.with_past(centre, self.default_prior.params)[0]

    def extend(self, prior: Prior) -> tuple[Floats, Floats, Floats]:
        """What a filter starts from, with the states of the delays: x, the finite part of P, and a row for
        each direction that is unknown.
        """
        x, slope = self.with_past(self.space.nearest(prior.x), prior.params)
        unknown = np.isinf(prior.P)
        P = np.where(unknown, 0.0, prior.P)
        if self.size > len(P):
            P = slope @ P @ slope.T
            P = P / 2 + P.T / 2
        return x, P, slope.T[unknown.diagonal()]

    def with_past(self, x: Floats, params: Floats, inputs: Floats | None = None) -> tuple[Floats, Floats]:
        """x with the states of the delays, as if the system had always been there; and its slope by x."""
        if self.size == len(x):
            return x, np.eye(len(x))
        whole, slope, _ = self.code.evaluate(
            self.past_index,
            np.pad(x, (0, self.size - len(x))),
            self.inputs if inputs is None else inputs,
            params,
        )
        if not (np.isfinite(whole).all() and np.isfinite(slope).all()):
            raise ModelError("initial.x: a delayed signal has no finite value or slope there")
        return whole, slope[:, : len(x)]

    def prior(self, params: Floats) -> Prior:
        """The start for these parameter values, once every covariance is checked with them."""
        each = (np.where(np.isnan(own), params, own) for own in self.mode_params)
        modes = tuple(self._prior(self.prior_index + 1 + mode, own) for mode, own in enumerate(each))
        return replace(self._prior(self.prior_index, params), modes=modes)

    def _prior(self, index: int, params: Floats) -> Prior:
        firsts = len(self.equations.firsts)
        for stand_in in (np.zeros(firsts), np.linspace(0.5, 1, firsts), np.linspace(1e3, 2, firsts)):
            x, _, P = self.code.evaluate(index, [], stand_in, params)
            if np.isfinite(x).all() and (
                not firsts or all(x[at : at + 4].any() for at in self.space.rotations)
            ):
                break
        else:
            raise ModelError("initial.x: has an entry that is not a finite number")
        P[self.equations.unknown, self.equations.unknown] = math.inf
        priors = [self.equations.prior, *self.equations.mode_priors]
        prior = Prior(
            params,
            x,
            P,
            self.spec.initial.t,
            waits="first" in self.equations.graph.uses(chain(*(each.value for each in priors))),
        )
        x = self.extend(prior)[0]
        for offset, (key, rows) in enumerate(self.equations.covariances.items()):
            matrix = self.code.evaluate(
                self._covariances_index + offset, x, self.inputs, params, self.spec.dynamics.period or 1
            )[2]
            # Noise that depends on the state or an input may have no value at the prior, as a bearing has none at zero.
            if np.isfinite(matrix).all() or self.equations.graph.uses(chain(*rows)) <= {"param", "dt"}:
                with blame(key):
                    check_covariance(matrix)
        return prior

    def _check_modes(self) -> None:
        spec, switching = self.spec, self.spec.switching
        if spec.rotations and self.kind not in ("ekf", "ukf"):
            raise ModelError(f"filter: rotations need ekf or ukf, not {self.kind}")
        if spec.modes and self.kind not in ("kf", "ekf", "ukf"):
            raise ModelError(f"filter: modes need kf, ekf or ukf, not {self.kind}")
        if switching is None:
            return
        if len(spec.modes) < 2:
            raise ModelError("switching: needs two or more [modes.NAME]")
        if switching.matrix is not None and spec.dynamics.period is None:
            raise ModelError(
                "switching.matrix: is for one period, and the dynamics have none; give dwell instead"
            )
        if switching.matrix is not None and [len(row) for row in switching.matrix] != [len(spec.modes)] * len(
            spec.modes
        ):
            raise ModelError(
                f"switching.matrix: should be {len(spec.modes)}x{len(spec.modes)} (modes by modes)"
            )
        if switching.dwell is not None and switching.dwell.keys() not in ({""}, spec.modes.keys()):
            raise ModelError(
                f"switching.dwell: should be one duration, or one for each of {', '.join(spec.modes)}"
            )

    def _check_sigma_points(self) -> None:
        ukf, n = self.spec.ukf, self.size
        if self.kind == "ukf" and not (n + ukf.kappa > 0 and ukf.beta * n + ukf.alpha**2 * ukf.kappa >= 0):
            raise ModelError(
                f"ukf.kappa: with {n} states it must be above {-n}, and at least {-ukf.beta * n / ukf.alpha**2:g} "
                "for this alpha and beta, or a covariance could turn negative"
            )

    def _choose_filter(self) -> str:
        spec, equations = self.spec, self.equations
        parts = {"dynamics": equations.dynamics}
        parts |= {f"sensors.{name}": h for name, h in zip(spec.sensors, equations.sensors, strict=True)}
        nonlinear = [key for key, function in parts.items() if not equations.is_linear(function)]
        kind = spec.filter or ("ekf" if nonlinear else "kf")
        if kind in ("kf", "steady") and nonlinear and spec.linearize_at is None:
            raise ModelError(
                f"filter: {kind} needs a linear model, and {nonlinear[0]} is not linear. "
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
        return MappingProxyType({name: each.start for name, each in self._compiled.spec.inputs.items()})

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._compiled.spec.outputs)

    @property
    def modes(self) -> tuple[str, ...]:
        return tuple(self._compiled.spec.modes)

    def to_dict(self) -> dict[str, Any]:
        """The model file's content, with its name. Change it and load it again for a variant."""
        return copy.deepcopy(self._compiled.source)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._compiled.source,)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.filter} of {', '.join(self.states)}>"


def _rebuild(source: dict[str, Any]) -> Model:
    return Model(CompiledModel(source))
