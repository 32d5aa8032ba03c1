"""The grammar of expressions. Text goes in and graph nodes come out: nothing here runs it."""

import math
import re
from collections.abc import Callable, Mapping
from functools import reduce

from kfstream.errors import quoted, suggestion
from kfstream.limits import Limits
from kfstream.model.graph import Graph, Node

Delay = Callable[[Node, Node], Node]
First = Callable[[str], Node]

_ONE_ARGUMENT = "sin cos tan asin acos atan sinh cosh tanh exp log sqrt abs sign".split()  # noqa: SIM905
# The fewest and the most arguments of each function.
_FUNCTIONS: dict[str, tuple[int, float]] = dict.fromkeys(_ONE_ARGUMENT, (1, 1)) | {
    "atan2": (2, 2),
    "delay": (2, 2),
    "hypot": (2, math.inf),
    "min": (2, math.inf),
    "max": (2, math.inf),
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
# \w alone would end a name at an accent or a vowel sign that is written as a character of its own.
_TOKEN = re.compile(rf"{_NUMBER}|\w(?:\w|[^\s\x00-\x7f\xd7\xf7\u2010-\u2bff])*|\*\*|\S")


def names_in(text: str) -> set[str]:
    """The names that an expression uses as values."""
    tokens = _TOKEN.findall(text)
    return {name for name, after in zip(tokens, [*tokens[1:], ""], strict=False) if after != "("}


def parse(
    text: str, graph: Graph, names: Mapping[str, Node], limits: Limits, delay: Delay, first: First
) -> Node:
    """Raises ValueError, naming the cause, for text outside the grammar."""
    if len(text) > limits.expression_length:
        raise ValueError(f"is longer than the limit of {limits.expression_length} characters")
    return _Parser(text, graph, names, limits.expression_depth, delay, first).whole()


class _Parser:
    def __init__(
        self, text: str, graph: Graph, names: Mapping[str, Node], max_depth: int, delay: Delay, first: First
    ) -> None:
        self._delay, self._first = delay, first
        self._text = text
        self._graph = graph
        self._names = names
        self._max_depth = max_depth
        self._depth = 0
        self._unread = ["", *reversed(_TOKEN.findall(text))]

    def whole(self) -> Node:
        node = self._sum()
        self._expect("", "an operator")
        return node

    def _take(self, *wanted: str) -> str | None:
        return self._unread.pop() if self._unread[-1] in wanted else None

    def _expect(self, token: str, description: str) -> None:
        if self._take(token) is None:
            raise self._unexpected(description)

    def _unexpected(self, description: str) -> ValueError:
        found = quoted(self._unread[-1]) if self._unread[-1] else "the end"
        return ValueError(f"expected {description} but found {found} in {quoted(self._text)}")

    def _sum(self) -> Node:
        node = self._product()
        while sign := self._take("+", "-"):
            node = self._graph.apply(sign, node, self._product())
        return node

    def _product(self) -> Node:
        node = self._factor()
        while sign := self._take("*", "/"):
            node = self._graph.apply(sign, node, self._factor())
        return node

    def _factor(self) -> Node:
        self._depth += 1
        if self._depth > self._max_depth:
            raise ValueError(f"is nested deeper than the limit of {self._max_depth}")
        if sign := self._take("+", "-"):
            node = self._factor() if sign == "+" else self._graph.negate(self._factor())
        else:
            node = self._atom()
            if self._take("**", "^"):
                node = self._graph.apply("**", node, self._factor())
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self._take("("):
            node = self._sum()
            self._expect(")", "')'")
            return node
        if re.fullmatch(_NUMBER, self._unread[-1]):
            return self._graph.constant(float(self._unread.pop()))
        if not self._unread[-1].isidentifier():
            raise self._unexpected("a number or a name")
        name = self._unread.pop()
        if self._take("("):
            return self._call(name)
        if name not in self._names:
            raise ValueError(f"unknown name {quoted(name)}; {suggestion(name, self._names)}")
        return self._names[name]

    def _call(self, name: str) -> Node:
        if name == "first":
            words = []
            while self._unread[-1] not in (")", ""):
                words.append(self._unread.pop())
            self._expect(")", "')'")
            return self._first("".join(words))
        if name not in _FUNCTIONS:
            raise ValueError(f"unknown function {quoted(name)}; {suggestion(name, _FUNCTIONS)}")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")", "')'")
        fewest, most = _FUNCTIONS[name]
        if not fewest <= len(arguments) <= most:
            wanted = f"{fewest} or more" if most > fewest else fewest
            raise ValueError(f"{name} takes {wanted} argument(s), not {len(arguments)}")
        if name == "delay":
            return self._delay(*arguments)
        if fewest == 1:
            return self._graph.apply(name, *arguments)
        return reduce(lambda a, b: self._graph.apply(name, a, b), arguments)
