"""`delay(signal, seconds)`, turned into things that every estimator understands.

- A delayed input becomes one more input, which the timeline fills in from its history. That is exact.
- Any other signal gets hidden states. With a period they are its last values, also exact. In continuous
  time they are its recent past as a Legendre series, which amounts to a Pade approximant of the delay.
"""

from kfstream.limits import Limits
from kfstream.model.graph import Degree, Graph, Node
from kfstream.model.spec import ModelSpec


class Delays:
    def __init__(self, graph: Graph, spec: ModelSpec, limits: Limits) -> None:
        self._graph, self._spec, self._limits = graph, spec, limits
        self.inputs: list[tuple[int, float]] = []  # which input, and how long ago
        # For each hidden state: its rate or next value, and its value if the signal has always been steady.
        self.dynamics: list[Node] = []
        self.starts: list[Node] = []
        self.shortest = float("inf")  # of the approximated delays
        self._results: dict[tuple[Node, float], Node] = {}

    def add(self, signal: Node, duration: Node) -> Node:
        """The node for `signal` as it was `duration` ago. Raises ValueError."""
        graph, dynamics = self._graph, self._spec.dynamics
        seconds = graph.value(duration)
        if seconds is None or not 0 <= seconds <= 1e8:
            raise ValueError(
                "delay(signal, seconds) needs a fixed number of seconds, zero or more, and no parameter"
            )
        if seconds == 0 or graph.uses([signal]) <= {"param"}:
            return signal
        if not dynamics.continuous and dynamics.period is None:
            raise ValueError("delay needs continuous dynamics or a period")
        if "dt" in graph.uses([signal]) or not set(self._results.values()).isdisjoint(
            graph.reachable([signal])
        ):
            raise ValueError("the signal of a delay cannot use dt or another delay")
        if dynamics.months:
            raise ValueError("delay cannot go with a period that follows the calendar")
        periods = 0 if dynamics.period is None else round(seconds / dynamics.period)
        if dynamics.period is not None and abs(periods * dynamics.period - seconds) > 1e-6 * seconds:
            raise ValueError(
                f"a delay of {seconds:g} s is not a whole number of periods of {dynamics.period:g} s"
            )
        if self._spec.rotations and graph.operations[signal].name != "input":
            raise ValueError("in a model with rotations, only an input can be delayed")
        if graph.operations[signal].name == "input":
            if list(self._spec.inputs.values())[int(graph.operations[signal].value)].applies == "before":
                raise ValueError('an input with applies = "before" cannot be delayed')
            return self._delayed_input(signal, seconds)
        return self._past_value(signal, periods) if periods else self._past_series(signal, seconds)

    def _delayed_input(self, signal: Node, seconds: float) -> Node:
        if (signal, seconds) not in self._results:
            self._results[signal, seconds] = self._graph.variable(
                "input", len(self._spec.inputs) + len(self.inputs)
            )
            self.inputs.append((int(self._graph.operations[signal].value), seconds))
        return self._results[signal, seconds]

    def _new_states(self, count: int) -> list[Node]:
        first = len(self._spec.states) + len(self.starts)
        if first + count > self._limits.states:
            raise ValueError(f"with its delays the model is past the limit of {self._limits.states} states")
        return [self._graph.variable("state", first + i) for i in range(count)]

    def _past_value(self, signal: Node, periods: int) -> Node:
        newer = signal
        for lag in range(1, periods + 1):
            if (signal, lag) not in self._results:
                self._results[signal, lag] = self._new_states(1)[0]
                self.dynamics.append(newer)
                self.starts.append(signal)
            newer = self._results[signal, lag]
        return newer

    def _past_series(self, signal: Node, seconds: float) -> Node:
        graph, spec = self._graph, self._spec
        if (signal, seconds) not in self._results:
            slopes = dict(zip(spec.states, graph.jacobian([signal], len(spec.states))[0], strict=True))
            if graph.degree([signal]) == Degree.AFFINE and any(
                slopes.get(a, graph.zero) != graph.zero for a in spec.state_periods
            ):
                raise ValueError("an angle jumps where it wraps, so delay its sin or cos instead")
            terms = self._new_states(spec.dynamics.delay_order)
            for i in range(len(terms)):
                signs = [-1 if i < j else (-1) ** (i - j + 1) for j in range(len(terms))] + [(-1) ** i]
                weights = [graph.constant(sign * (2 * i + 1) / seconds) for sign in signs]
                self.dynamics.append(graph.dot(weights, [*terms, signal]))
                self.starts.append(graph.zero if i else signal)
            self._results[signal, seconds] = graph.dot([graph.one] * len(terms), terms)
            self.shortest = min(self.shortest, seconds)
        return self._results[signal, seconds]
