"""A checked spec as graph nodes: each function with its Jacobian and its noise."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from typing import Any

from kfstream.checking import covariance_rows, shape_text, without_unknown
from kfstream.errors import ModelError, quoted, suggestion
from kfstream.limits import Limits
from kfstream.model.delays import Delays
from kfstream.model.expressions import Scope, joined, names_in, parse
from kfstream.model.graph import Degree, Graph, Node
from kfstream.model.rotations import Rotations
from kfstream.model.spec import ModelSpec, SensorSpec, channel_names
from kfstream.model.tables import Lookup
from kfstream.model.vectors import Value, entries_of

NodeRows = list[list[Node]]
INPUT = -1  # in place of a sensor


@dataclass(frozen=True)
class Function:
    """A vector function of the state, and the covariance of the noise that is added to it."""

    value: list[Node]
    jacobian: NodeRows
    noise: NodeRows


@dataclass(frozen=True)
class _Parsed:
    """An entry that is a node already."""

    node: Node


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Put the model's key in front of a ValueError."""
    try:
        yield
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(f"{key}: {error}") from None


class Equations:
    """Raises ModelError, naming the key, where the parts of a spec do not fit together."""

    def __init__(self, spec: ModelSpec, limits: Limits) -> None:
        self._spec = spec
        self._limits = limits
        self._check_sizes()
        self.graph = Graph(limits.operations)
        # Covariances as the user wrote them, by key, to be checked once parameters have values.
        self.covariances: dict[str, NodeRows] = {}
        self._states = [self.graph.variable("state", i) for i in range(len(spec.states))]
        self._inputs = [self.graph.variable("input", i) for i in range(len(spec.inputs))]
        self.delays = Delays(self.graph, spec, limits)
        # What `first()` names: a sensor's index and its channel's, or INPUT and an input's.
        self.firsts: list[tuple[int, int]] = []
        self.rotations = Rotations(self.graph, _rotation_starts(spec))
        # A covariance has three entries for a rotation's four states.
        self.error_states = [i for i in range(len(spec.states)) if i not in self.rotations.starts]
        self._define_names()
        value, noise = self._read_dynamics()
        sensors = [self._read_sensor(name, sensor) for name, sensor in spec.sensors.items()]
        conditions = [self._read_condition(name, sensor) for name, sensor in spec.sensors.items()]
        outputs = [self._running(f"outputs.{name}", entry) for name, entry in spec.outputs.items()]
        uncertainty = self._read_uncertainty()
        # Only now is it known how many states and inputs the delays add.
        self.size = len(self._states) + len(self.delays.starts)
        self.graph.time_slot = len(spec.inputs) + len(self.delays.inputs)
        dynamics = self._function(value + self.delays.dynamics, self._pad(self.rotations.spread(noise)))
        with blame("dynamics"):
            jacobian = self.rotations.of_steps(dynamics.jacobian, dynamics.value, spec.dynamics.continuous)
        self.dynamics = replace(dynamics, jacobian=jacobian)
        self.sensors = [self._function(*sensor) for sensor in sensors]
        self.conditions = [Function(nodes, [], []) for nodes in conditions]
        self.outputs = self._function(outputs, [])
        self.uncertainty = self._function(uncertainty[0], self._pad(uncertainty[1])) if uncertainty else None
        self.steady_past = self._function(self._states + self.delays.starts, [], by_steps=False)
        self.prior, self.unknown = self._read_prior("initial", spec.initial.x, spec.initial.P)
        self.mode_priors = [self._read_mode(name) for name in spec.modes]
        self.centre = None
        if spec.linearize_at is not None:
            self.centre = self._state_vector("linearize_at", spec.linearize_at)
            self._allow_only("linearize_at", self.centre)
        channels = [c for name, sensor in spec.sensors.items() for c in channel_names(name, sensor)]
        _check_known("angles", spec.angles, [*spec.states, *spec.outputs])
        _check_known(
            "units", spec.units, [*spec.states, *spec.inputs, *spec.params, *spec.outputs, *channels]
        )
        _check_known("wrap", spec.wrap, [*spec.states, *channels])
        _check_known("bounds", spec.bounds, spec.states)
        if both := spec.bounds.keys() & spec.state_periods.keys():
            raise ModelError(f"bounds: {quoted(min(both))} wraps, so it cannot have bounds")
        if both := {*spec.bounds, *spec.state_periods} & {*chain(*spec.rotations.values())}:
            raise ModelError(
                f"rotations: {quoted(min(both))} is part of one, so it cannot wrap or have bounds"
            )
        if both := spec.outputs.keys() & {
            "t",
            "id",
            *spec.states,
            *(f"{s}_var" for s in [*spec.states, *spec.outputs]),
        }:
            raise ModelError(f"outputs: {quoted(min(both))} is already the name of a column; rename it")

    def is_linear(self, function: Function) -> bool:
        if function is self.dynamics and self.rotations.starts:
            return False
        slopes_and_noise = chain(*function.jacobian, *function.noise)
        return self.graph.degree(function.value) <= Degree.AFFINE and not self.graph.degree(slopes_and_noise)

    def uses_time(self, *functions: Function) -> bool:
        return any("time" in self.graph.uses(chain(each.value, *each.noise)) for each in functions)

    def seen_through(self, nodes: Iterable[Node]) -> list[bool]:
        """For each state, whether it can show in these values: it is in them, or it drives one that can."""
        seen, fresh = set[int](), self.graph.states_in(nodes)
        while fresh:
            seen |= fresh
            fresh = set().union(*(self._drivers[state] for state in fresh)) - seen
        return [state in seen for state in range(self.size)]

    @cached_property
    def _drivers(self) -> list[set[int]]:
        return [self.graph.states_in([node]) for node in self.dynamics.value]

    def _check_sizes(self) -> None:
        spec, limits = self._spec, self._limits
        sizes = [("states", len(spec.states), limits.states), ("sensors", len(spec.sensors), limits.sensors)]
        sizes += [
            (key, len(getattr(spec, key)), limits.names)
            for key in ("params", "inputs", "let", "tables", "outputs")
        ]
        sizes += [("dynamics.G", len(row), limits.states) for row in spec.dynamics.G or ()]
        sizes += [
            (f"sensors.{n}", max(len(s.H or s.h or ()), len(channel_names(n, s))), limits.channels)
            for n, s in spec.sensors.items()
        ]
        if spec.uncertainty:
            sizes += [("uncertainty", len(spec.uncertainty.E or spec.uncertainty.e or ()), limits.states)]
            sizes += [("uncertainty.M", len(row), limits.states) for row in spec.uncertainty.M]
        for key, size, limit in sizes:
            if size > limit:
                raise ModelError(f"{key}: has {size} entries; the limit is {limit}")

    def _define_names(self) -> None:
        spec, graph = self._spec, self.graph
        owners: dict[str, str] = {}
        for key in ("states", "inputs", "params", "let", "rotations"):
            for name in getattr(spec, key):
                if owners.setdefault(name, key) != key:
                    raise ModelError(f"{key}: {quoted(name)} is already a name in {owners[name]}")
        period = spec.dynamics.period
        names: dict[str, Value] = {
            "pi": graph.constant(math.pi),
            "dt": graph.variable("dt"),
            "t": graph.variable("time"),
        }
        names |= zip(spec.states, self._states, strict=True)
        names |= zip(spec.inputs, self._inputs, strict=True)
        names |= {name: graph.variable("param", i) for i, name in enumerate(spec.params)}
        names |= {
            name: tuple(self._states[spec.states.index(s)] for s in own)
            for name, own in spec.rotations.items()
        }
        tables: dict[str, Lookup] = {}
        self._scope = Scope(graph, self._limits, names, tables, self.delays.add, self._first)
        for name, table in spec.tables.items():
            values = [self._entry(f"tables.{name}.values", entry) for entry in table.entries]
            self._allow_only(f"tables.{name}.values", values, "param")
            tables[name] = Lookup(graph, [table.x, table.y] if table.y else [table.x], values)
        if "dt" in owners and not spec.dynamics.continuous and period is None:
            raise ModelError(f"{owners['dt']}: dt is the gap between stamps here; rename it, or set a period")
        needs = {name: sorted(names_in(str(text)) & spec.let.keys()) for name, text in spec.let.items()}
        try:
            for name in TopologicalSorter(needs).static_order():
                names[name] = self._value(f"let.{name}", spec.let[name])
        except CycleError as error:
            raise ModelError(f"let: {' -> '.join(error.args[1][:10])} is a circle") from None

    def _value(self, key: str, entry: Any) -> Value:
        if entry == 0:
            return self.graph.zero
        with blame(key):
            if isinstance(entry, list):
                return joined([self._value(f"{key}[{i}]", each) for i, each in enumerate(entry)])
            if isinstance(entry, str):
                return parse(entry, self._scope)
            return entry.node if isinstance(entry, _Parsed) else self.graph.constant(entry)

    def _entry(self, key: str, entry: Any) -> Node:
        if isinstance(value := self._value(key, entry), tuple):
            raise ModelError(f"{key}: should be one number, but is a vector of {len(value)}")
        return value

    def _running(self, key: str, entry: Any) -> Node:
        """An entry that is worked out while the filter runs."""
        self._allow_only(key, [node := self._entry(key, entry)], "state", "input", "param")
        return node

    def _first(self, name: str) -> Node:
        places: dict[str, list[tuple[int, int]]] = {}
        for number, (sensor, spec) in enumerate(self._spec.sensors.items()):
            channels = channel_names(sensor, spec)
            for index, channel in enumerate(channels):
                for spelling in dict.fromkeys(
                    [channel, f"{sensor}.{channel}", *[sensor] * (len(channels) == 1)]
                ):
                    places.setdefault(spelling.replace(" ", ""), []).append((number, index))
        for index, spelling in enumerate(self._spec.inputs):
            places.setdefault(spelling, []).append((INPUT, index))
        if name not in places:
            raise ValueError(
                f"first() takes a channel or an input, not {quoted(name)}; {suggestion(name, places)}"
            )
        if len(places[name]) > 1:
            raise ValueError(f"first({name}) could be more than one thing; write first(SENSOR.CHANNEL)")
        if places[name][0] not in self.firsts:
            self.firsts += places[name]
        return self.graph.variable("first", self.firsts.index(places[name][0]))

    def _vector(self, key: str, entries: list[Any]) -> list[Node]:
        """An entry that is itself a vector takes several places."""
        return list(entries_of(self._value(key, entries)))

    def _state_vector(self, key: str, entries: list[Any]) -> list[Node]:
        if len(nodes := self._vector(key, entries)) != len(self._states):
            raise ModelError(f"{key}: has {len(nodes)} entries, but there are {len(self._states)} states")
        return nodes

    def _matrix(self, key: str, rows: list[list[Any]], height: int, width: int, meaning: str) -> NodeRows:
        if len(rows) != height or any(len(row) != width for row in rows):
            raise ModelError(f"{key}: is {shape_text(rows)}, but should be {height}x{width} ({meaning})")
        return [[self._entry(f"{key}[{i}][{j}]", e) for j, e in enumerate(row)] for i, row in enumerate(rows)]

    def _diagonal(self, key: str, value: Any) -> Any:
        """A covariance as it was written, but with each vector on a diagonal spread out."""
        entries = value if isinstance(value, list) else [value]
        if any(isinstance(entry, list) for entry in entries):
            return value
        parts = [self._value(f"{key}[{i}]", e) if isinstance(e, str) else None for i, e in enumerate(entries)]
        if not any(isinstance(part, tuple) for part in parts):
            return value
        return [
            e
            for entry, part in zip(entries, parts, strict=True)
            for e in ([entry] if part is None else map(_Parsed, entries_of(part)))
        ]

    def _read_prior(self, key: str, x: list[Any], P: Any) -> tuple[Function, list[int]]:
        """With the states that are unknown."""
        with blame(f"{key}.P"):
            known, unknown = without_unknown(self._diagonal(f"{key}.P", P), len(self.error_states))
        mean, rows = self._state_vector(f"{key}.x", x), self._covariance(f"{key}.P", known, len(known))
        self._allow_only(f"{key}.x", mean, "param", "first")
        self._allow_only(f"{key}.P", chain(*rows), "param")
        return Function(mean, [], self.rotations.spread(rows)), [self.error_states[i] for i in unknown]

    def _read_mode(self, name: str) -> Function:
        mode, usual = self._spec.modes[name], self._spec.initial
        _check_known(f"modes.{name}.params", mode.params, self._spec.params)
        P = usual.P if mode.initial.P is None else mode.initial.P
        prior, unknown = self._read_prior(f"modes.{name}.initial", mode.initial.x or usual.x, P)
        if unknown != self.unknown:
            raise ModelError(f"modes.{name}.initial.P: should have inf in the same places as initial.P")
        return prior

    def _read_condition(self, name: str, spec: SensorSpec) -> list[Node]:
        return [] if spec.when is None else [self._running(f"sensors.{name}.when", spec.when)]

    def _covariance(self, key: str, value: Any, size: int) -> NodeRows:
        with blame(key):
            rows = self._matrix(key, covariance_rows(self._diagonal(key, value), size), size, size, "square")
        self.covariances[key] = rows
        return [[rows[min(i, j)][max(i, j)] for j in range(size)] for i in range(size)]

    def _allow_only(self, key: str, nodes: Iterable[Node], *kinds: str) -> None:
        if used := self.graph.uses(nodes).difference(kinds, ["time"] * ("input" in kinds)):
            if "first" in used:
                raise ModelError(f"{key}: cannot use first(), which is only for initial.x")
            if "dt" in used:
                raise ModelError(f"{key}: cannot use dt, which exists only in discrete dynamics (F or next)")
            raise ModelError(f"{key}: cannot depend on a {min(used)}".replace("a input", "an input"))

    def _function(self, value: list[Node], noise: NodeRows, by_steps: bool = True) -> Function:
        with blame("model"):
            jacobian = self.graph.jacobian(value, self.size)
            return Function(value, self.rotations.by_steps(jacobian) if by_steps else jacobian, noise)

    def _pad(self, rows: NodeRows) -> NodeRows:
        zeros = [self.graph.zero] * self.size
        return [row + zeros[len(row) :] for row in rows] + [zeros] * (self.size - len(rows))

    def _read_dynamics(self) -> tuple[list[Node], NodeRows]:
        spec, graph, n = self._spec.dynamics, self.graph, len(self._states)
        form = next(key for key in ("A", "rate", "F", "next") if getattr(spec, key) is not None)
        with blame("dynamics"):
            if form in ("A", "F"):
                rows = self._matrix(f"dynamics.{form}", getattr(spec, form), n, n, "states by states")
                value = [graph.dot(row, self._states) for row in rows]
            else:
                value = self._state_vector(f"dynamics.{form}", getattr(spec, form))
            if spec.B is not None:
                B = self._matrix("dynamics.B", spec.B, n, len(self._inputs), "states by [inputs]")
                value = [
                    graph.apply("+", f, graph.dot(b, self._inputs)) for f, b in zip(value, B, strict=True)
                ]
            noise = self._read_process_noise()
        nodes = [*value, *chain(*noise)]
        self._allow_only("dynamics", nodes, "state", "input", "param", *["dt"] * (not spec.continuous))
        if not spec.continuous and spec.period is None and "dt" not in graph.uses(nodes):
            raise ModelError(
                f"dynamics: {form} is one step, but of what length? "
                "Set period (in seconds), or use dt in the dynamics"
            )
        return value, noise

    def _read_process_noise(self) -> NodeRows:
        spec, graph, n = self._spec.dynamics, self.graph, len(self.error_states)
        if spec.G is None:
            return self._covariance("dynamics.Q", spec.Q, n)
        sources = max(len(spec.G[0]), 1) if spec.G else 1
        G = self._matrix("dynamics.G", spec.G, n, sources, "states by noise sources")
        Q = self._covariance("dynamics.Q", spec.Q, sources)
        GQ = [[graph.dot(row, column) for column in Q] for row in G]
        upper = {(i, j): graph.dot(GQ[i], G[j]) for i in range(n) for j in range(i, n)}
        return [[upper[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]

    def _read_sensor(self, name: str, spec: SensorSpec) -> tuple[list[Node], NodeRows]:
        key = f"sensors.{name}"
        with blame(key):
            if spec.H is not None:
                H = self._matrix(f"{key}.H", spec.H, len(spec.H), len(self._states), "channels by states")
                value = [self.graph.dot(row, self._states) for row in H]
            else:
                value = self._vector(f"{key}.h", spec.h or [])
            noise = self._covariance(f"{key}.R", spec.R, len(value))
        channels = channel_names(name, spec)
        if spec.value is not None and len(spec.value) != len(value):
            raise ModelError(
                f"{key}.value: has {len(spec.value)} numbers, but the sensor has {len(value)} channels"
            )
        if spec.channels is None and len(channels) != len(value):
            raise ModelError(f"{key}.h: has a vector, so name its {len(value)} entries with `channels`")
        period = self._spec.dynamics.period
        if (
            spec.every
            and period
            and (self._spec.dynamics.months or abs(math.remainder(spec.every, period)) > 1e-6 * spec.every)
        ):
            raise ModelError(f"{key}.every: should be a whole number of periods, of a fixed length")
        if len(channels) != len(value):
            raise ModelError(f"{key}.channels: has {len(channels)} names, but the sensor has {len(value)}")
        _check_known(f"{key}.angles", spec.angles, channels)
        _check_known(f"{key}.range", spec.range.keys() - {""}, channels)
        _check_known(f"{key}.missing", spec.missing.keys() - {""}, channels)
        self._allow_only(key, chain(value, *noise), "state", "input", "param")
        return value, noise

    def _read_uncertainty(self) -> tuple[list[Node], NodeRows] | None:
        """e, and M M'."""
        spec, graph, n = self._spec.uncertainty, self.graph, len(self._states)
        if spec is None:
            return None
        with blame("uncertainty"):
            width = max(len(spec.M[0]), 1) if spec.M else 1
            M = self._matrix("uncertainty.M", spec.M, n, width, "a row for each state")
            if spec.E is not None:
                E = self._matrix("uncertainty.E", spec.E, len(spec.E), n, "a column for each state")
                value = [graph.dot(row, self._states) for row in E]
            else:
                value = self._vector("uncertainty.e", spec.e or [])
            self._allow_only("uncertainty.M", chain(*M), "param")
            self._allow_only("uncertainty", value, "state", "input", "param")
            return value, [[graph.dot(a, b) for b in M] for a in M]


def _check_known(key: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ModelError(f"{key}: unknown name {quoted(name)}; {suggestion(name, known)}")


def _rotation_starts(spec: ModelSpec) -> list[int]:
    starts: list[int] = []
    for name, own in spec.rotations.items():
        _check_known(f"rotations.{name}", own, spec.states)
        start = spec.states.index(own[0])
        if spec.states[start : start + 4] != own or any(abs(start - other) < 4 for other in starts):
            raise ModelError(
                f"rotations.{name}: should be four states in a row (w, x, y, z), of no other rotation"
            )
        starts.append(start)
    return sorted(starts)
