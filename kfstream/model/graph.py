"""Expressions as a graph of shared operations, and their derivatives.

A node is an index. Operands come before their users, so every walk is a loop, and a
sub-expression costs the same however often it is used.
"""

import math
import operator
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

Node = int


class Degree(IntEnum):
    """How an expression depends on the states."""

    NONE = 0
    AFFINE = 1
    NONLINEAR = 2


class Instruction(NamedTuple):
    name: str
    operands: tuple[Node, ...] = ()
    value: float = 0.0  # a constant's value, or a variable's index


VARIABLES = ("state", "input", "param", "dt", "first", "time")

_FLAT = ("less", "at_most", "equal", "fixed", "segment", "item", "array")

_FOLD: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": math.pow,
    "abs": abs,
    "sign": lambda a: (a > 0) - (a < 0),
    "min": min,
    "max": max,
    "less": operator.lt,
    "at_most": operator.le,
    "equal": operator.eq,
    "fixed": float,
    "scale": operator.mul,
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(math, name) for name in ("sinh", "cosh", "tanh", "exp", "log", "sqrt", "hypot")},
}


class Graph:
    """Methods raise ValueError for a constant that is not finite and for a graph past its size."""

    def __init__(self, max_operations: int) -> None:
        self.operations: list[Instruction] = []
        self.degrees: list[Degree] = []
        self._max_operations = max_operations
        self._effort_left = 20 * max_operations
        self._nodes: dict[Instruction, Node] = {}
        self._gradients: dict[Node, dict[int, Node]] = {}
        self.time_slot = 0  # where the time is among the inputs
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def constant(self, value: float) -> Node:
        if not math.isfinite(value):
            raise ValueError("has a number that is too large")
        return self._add(Instruction("constant", value=float(value)), Degree.NONE)

    def variable(self, kind: str, index: int = 0) -> Node:
        return self._add(Instruction(kind, value=index), Degree.AFFINE if kind == "state" else Degree.NONE)

    def array(self, entries: Iterable[Node]) -> Node:
        """For "segment" (the index of the interval that holds a number) and "item" (the entry at an index)."""
        return self._add(Instruction("array", tuple(entries)), Degree.NONE)

    def value(self, node: Node) -> float | None:
        """The node's value, if it is a constant."""
        operation = self.operations[node]
        return operation.value if operation.name == "constant" else None

    def apply(self, name: str, *operands: Node) -> Node:
        self._spend(1)
        values = [self.value(operand) for operand in operands]
        if name == "select" and (values[0] is not None or operands[1] == operands[2]):
            return operands[1 if values[0] else 2]
        if None not in values:
            try:
                return self.constant(_FOLD[name](*values))
            except (ArithmeticError, ValueError):
                shown = f" {name} ".join if not name.isalpha() else lambda v: f"{name}({', '.join(v)})"
                raise ValueError(f"{shown([f'{v:g}' for v in values])} is not a finite number") from None
        if len(operands) == 2 and (simpler := self._simplify(name, *operands)) is not None:
            return simpler
        return self._add(Instruction(name, operands), self._degree(name, operands))

    def negate(self, node: Node) -> Node:
        return self.apply("*", self.constant(-1), node)

    def dot(self, left: Iterable[Node], right: Iterable[Node]) -> Node:
        total = self.zero
        for a, b in zip(left, right, strict=True):
            if a != self.zero and b != self.zero:
                total = self.apply("+", total, self.apply("*", a, b))
        return total

    def reachable(self, roots: Iterable[Node], known: Iterable[Node] = ()) -> list[Node]:
        """The nodes that `roots` need and that are not `known`, operands first."""
        found: set[Node] = set()
        known = known if isinstance(known, dict) else set(known)
        pending = list(roots)
        while pending:
            node = pending.pop()
            if node not in found and node not in known:
                found.add(node)
                pending += self.operations[node].operands
        return sorted(found)

    def uses(self, roots: Iterable[Node]) -> set[str]:
        """The kinds of variable that `roots` depend on."""
        return {self.operations[node].name for node in self.reachable(roots)}.intersection(VARIABLES)

    def indices_of(self, kind: str, roots: Iterable[Node]) -> set[int]:
        """Of the variables of one kind that `roots` depend on."""
        operations = (self.operations[node] for node in self.reachable(roots))
        return {int(index) for name, _, index in operations if name == kind}

    def states_in(self, roots: Iterable[Node]) -> set[int]:
        return self.indices_of("state", roots)

    def degree(self, roots: Iterable[Node]) -> Degree:
        return max((self.degrees[node] for node in roots), default=Degree.NONE)

    def jacobian(self, roots: list[Node], states: int) -> list[list[Node]]:
        for node in self.reachable(roots, self._gradients):
            self._gradients[node] = self._gradient(node)
        return [[self._gradients[root].get(state, self.zero) for state in range(states)] for root in roots]

    def _spend(self, effort: int) -> None:
        self._effort_left -= effort
        if self._effort_left < 0 or len(self.operations) > self._max_operations:
            raise ValueError(f"the model is past the limit of {self._max_operations} operations")

    def _add(self, operation: Instruction, degree: Degree) -> Node:
        if operation not in self._nodes:
            self._nodes[operation] = len(self.operations)
            self.operations.append(operation)
            self.degrees.append(degree)
        return self._nodes[operation]

    def _simplify(self, name: str, a: Node, b: Node) -> Node | None:
        if name in ("*", "scale"):
            if self.zero in (a, b):
                return self.zero
            if self.one in (a, b):
                return a if b == self.one else b
        elif name == "+" and a == self.zero:
            return b
        elif (name in ("+", "-") and b == self.zero) or (name in ("/", "**") and b == self.one):
            return a
        elif name == "/" and b == self.zero:
            raise ValueError("divides by zero")
        elif name == "**" and b == self.zero:
            return self.one
        elif name == "**" and (power := self.value(b)) in (2, 3, 4):
            return self.apply("*", a, self.apply("**", a, self.constant(power - 1)))
        return None

    def _degree(self, name: str, operands: tuple[Node, ...]) -> Degree:
        degrees = [self.degrees[operand] for operand in operands]
        keeps_degree = (
            name in ("+", "-")
            or (name == "select" and degrees[0] == Degree.NONE)
            or (name == "*" and Degree.NONE in degrees)
            or (name == "/" and degrees[1] == Degree.NONE)
        )
        return max(degrees) if keeps_degree or not any(degrees) else Degree.NONLINEAR

    def _gradient(self, node: Node) -> dict[int, Node]:
        """The chain rule, once the operands' gradients are known."""
        name, operands, index = self.operations[node]
        if name == "state":
            return {int(index): self.one}
        if name == "select":  # the branch that is not taken may have no finite slope
            condition, (yes, no) = operands[0], (self._gradients[each] for each in operands[1:])
            return {
                s: self.apply(name, condition, yes.get(s, self.zero), no.get(s, self.zero)) for s in yes | no
            }
        if name in _FLAT:
            return {}
        gradient: dict[int, Node] = {}
        for position, operand in enumerate(operands):
            if not self._gradients[operand]:
                continue
            slope = self._slope(node, position)
            # `scale` is a product that is zero when its first factor is, whatever the second. That gives
            # v*hypot(v, w) its true derivative at rest, where hypot alone has none.
            product = "scale" if name in ("*", "min", "max") and self.degrees[slope] else "*"
            for state, inner in self._gradients[operand].items():
                term = self.apply(product, slope, inner)
                gradient[state] = self.apply("+", gradient[state], term) if state in gradient else term
        return gradient

    def _slope(self, node: Node, position: int) -> Node:
        """The partial derivative of an operation by one of its operands."""
        name, operands, _ = self.operations[node]
        a, b = operands[0], operands[-1]
        own, other = operands[position], operands[position - 1]
        of, one, minus = self.apply, self.one, self.negate

        def square(x: Node) -> Node:
            return of("*", x, x)

        match name, position:
            case ("+", _) | ("-", 0):
                return one
            case "-", 1:
                return minus(one)
            case "*", _:
                return other
            case "/", 0:
                return of("/", one, b)
            case "/", 1:
                return minus(of("/", node, b))
            case "**", 0:
                return of("scale", b, of("**", a, of("-", b, one)))
            case "**", 1:
                return of("scale", node, of("log", a))
            case "sin", _:
                return of("cos", a)
            case "cos", _:
                return minus(of("sin", a))
            case "tan", _:
                return of("+", one, square(node))
            case "asin" | "acos", _:
                return of("/", one if name == "asin" else minus(one), of("sqrt", of("-", one, square(a))))
            case "atan", _:
                return of("/", one, of("+", one, square(a)))
            case "atan2", _:
                return of("/", minus(a) if position else b, of("+", square(a), square(b)))
            case "sinh", _:
                return of("cosh", a)
            case "cosh", _:
                return of("sinh", a)
            case "tanh", _:
                return of("-", one, square(node))
            case "exp", _:
                return node
            case "log", _:
                return of("/", one, a)
            case "sqrt", _:
                return of("/", self.constant(0.5), node)
            case "hypot", _:
                return of("/", own, node)
            case "abs", _:
                return of("sign", a)
            case "min" | "max", _:
                # On a tie the slope is that of the operand that varies, so max(q, 0) can leave 0.
                first_wins_ties = bool(self.degrees[a])
                favoured, rival = (a, b) if first_wins_ties else (b, a)
                loses = of("less", rival, favoured) if name == "min" else of("less", favoured, rival)
                return of("-", one, loses) if (position == 0) == first_wins_ties else loses
            case _:  # sign is flat
                return self.zero
