"""The grammar of expressions. Text goes in and graph nodes come out: nothing here runs it."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce

from kfstream.errors import quoted, suggestion
from kfstream.limits import Limits
from kfstream.model.graph import Graph, Node
from kfstream.model.tables import Lookup
from kfstream.model.vectors import Algebra, Value, entries_of, for_each

_ONE_ARGUMENT = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt abs sign fixed".split()  # noqa: SIM905
# The fewest and the most arguments of each function that works entry by entry.
_FUNCTIONS: dict[str, tuple[int, float]] = dict.fromkeys(_ONE_ARGUMENT, (1, 1)) | {
    "atan2": (2, 2),
    "delay": (2, 2),
    "hypot": (2, math.inf),
    "min": (2, math.inf),
    "max": (2, math.inf),
    "where": (3, 3),
    "clip": (3, 3),
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
# \w alone would end a name at an accent or a vowel sign that is written as a character of its own.
_TOKEN = re.compile(rf"{_NUMBER}|\w(?:\w|[^\s\x00-\x7f\xd7\xf7\u2010-\u2bff])*|\*\*|[<>=!]=|\S")
# How tightly each operator binds.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT = range(6)
_OPERATORS = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_OPERATORS |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_LONGEST_VECTOR = 1024


@dataclass(frozen=True)
class Scope:
    """What an expression can name."""

    graph: Graph
    limits: Limits
    names: dict[str, Value]
    tables: Mapping[str, Lookup]
    delay: Callable[[Node, Node], Node]
    first: Callable[[str], Node]


def names_in(text: str) -> set[str]:
    """The names that an expression uses as values."""
    tokens = _TOKEN.findall(re.sub(r"\bfirst\s*\([^()]*\)", "", text))
    return {name for name, after in zip(tokens, [*tokens[1:], ""], strict=False) if after != "("}


def parse(text: str, scope: Scope) -> Value:
    """Raises ValueError, naming the cause, for text outside the grammar."""
    if len(text) > scope.limits.expression_length:
        raise ValueError(f"is longer than the limit of {scope.limits.expression_length} characters")
    return _Parser(text, scope).whole()


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        self._text, self._scope, self._graph = text, scope, scope.graph
        self._depth = 0
        self._unread = ["", *reversed(_TOKEN.findall(text))]

    def whole(self) -> Value:
        value = self._expression()
        self._expect("", "an operator")
        return value

    def _take(self, *wanted: str) -> str | None:
        return self._unread.pop() if self._unread[-1] in wanted else None

    def _expect(self, token: str, description: str) -> None:
        if self._take(token) is None:
            raise self._unexpected(description)

    def _unexpected(self, description: str) -> ValueError:
        found = quoted(self._unread[-1]) if self._unread[-1] else "the end"
        return ValueError(f"expected {description} but found {found} in {quoted(self._text)}")

    def _apply(self, name: str, *values: Value) -> Value:
        return for_each(partial(self._graph.apply, name), *values)

    def _negation(self, value: Value) -> Value:
        return self._apply("equal", value, self._graph.zero)

    def _combine(self, sign: str, a: Value, b: Value) -> Value:
        """A condition is 1 or 0, and any number but zero is true."""
        match sign:
            case "and":
                return self._negation(self._apply("max", self._negation(a), self._negation(b)))
            case "or":
                return self._negation(self._apply("min", self._negation(a), self._negation(b)))
            case "<" | "<=" | ">" | ">=":
                return self._apply("at_most" if "=" in sign else "less", *((a, b) if "<" in sign else (b, a)))
            case "==":
                return self._apply("equal", a, b)
            case "!=":
                return self._negation(self._apply("equal", a, b))
        return self._apply(sign, a, b)

    def _deeper(self, step: int) -> None:
        self._depth += step
        if self._depth > self._scope.limits.expression_depth:
            raise ValueError(f"is nested deeper than the limit of {self._scope.limits.expression_depth}")

    def _expression(self, loosest: int = _OR) -> Value:
        if loosest <= _NOT and "not" not in self._scope.names and self._take("not"):
            self._deeper(1)
            value = self._negation(self._expression(_NOT))
            self._deeper(-1)
        else:
            value = self._factor()
        compared = None  # so that a < b < c is a < b and b < c
        while (level := _OPERATORS.get(self._unread[-1], -1)) >= loosest:
            sign, right = self._unread.pop(), self._expression(level + 1)
            if level == _COMPARISON and compared is not None:
                value = self._combine("and", value, self._combine(sign, compared, right))
            else:
                value = self._combine(sign, value, right)
            compared = right if level == _COMPARISON else None
        return value

    def _factor(self) -> Value:
        self._deeper(1)
        if sign := self._take("+", "-"):
            value = self._factor() if sign == "+" else for_each(self._graph.negate, self._factor())
        else:
            value = self._atom()
            while self._take("["):
                value = self._entry_of(value)
            if self._take("**", "^"):
                value = self._apply("**", value, self._factor())
        self._deeper(-1)
        return value

    def _entry_of(self, value: Value) -> Node:
        if not isinstance(value, tuple):
            raise ValueError(f"takes an entry of a number, not of a vector, in {quoted(self._text)}")
        if not (index := self._take(*map(str, range(len(value))))):
            raise self._unexpected(f"an index from 0 to {len(value) - 1}")
        self._expect("]", "']'")
        return value[int(index)]

    def _list(self, end: str) -> list[Value]:
        values = [self._expression()]
        while self._take(","):
            values.append(self._expression())
        self._expect(end, f"'{end}'")
        return values

    def _atom(self) -> Value:
        if self._take("("):
            value = self._expression()
            self._expect(")", "')'")
            return value
        if self._take("["):
            return joined(self._list("]"))
        if re.fullmatch(_NUMBER, self._unread[-1]):
            return self._graph.constant(float(self._unread.pop()))
        if not self._unread[-1].isidentifier():
            raise self._unexpected("a number or a name")
        name = self._unread.pop()
        if self._take("("):
            return self._call(name)
        if name not in self._scope.names:
            raise ValueError(f"unknown name {quoted(name)}; {suggestion(name, self._scope.names)}")
        return self._scope.names[name]

    def _call(self, name: str) -> Value:
        table = self._scope.tables.get(name)
        if name == "first" and not table:
            words = []
            while self._unread[-1] not in (")", ""):
                words.append(self._unread.pop())
            self._expect(")", "')'")
            return self._scope.first("".join(words))
        known = [*_FUNCTIONS, *Algebra.FUNCTIONS, *self._scope.tables]
        if name not in known:
            raise ValueError(f"unknown function {quoted(name)}; {suggestion(name, known)}")
        arguments = self._list(")")
        if name in Algebra.FUNCTIONS and not table:
            return Algebra(self._graph).call(name, arguments)
        fewest, most = (table.dimensions, table.dimensions) if table else _FUNCTIONS[name]
        if not fewest <= len(arguments) <= most:
            wanted = f"{fewest} or more" if most > fewest else fewest
            raise ValueError(f"{name} takes {wanted} argument(s), not {len(arguments)}")
        if table or name == "delay":
            return for_each(table or self._scope.delay, *arguments)
        if name == "clip":
            return self._apply("min", self._apply("max", *arguments[:2]), arguments[2])
        if fewest != 2:
            return self._apply("select" if name == "where" else name, *arguments)
        return reduce(partial(self._apply, name), arguments)


def joined(values: list[Value]) -> tuple[Node, ...]:
    """Numbers and vectors, one after another."""
    if sum(len(entries_of(value)) for value in values) > _LONGEST_VECTOR:
        raise ValueError(f"has a vector past the limit of {_LONGEST_VECTOR} entries")
    return tuple(node for value in values for node in entries_of(value))
