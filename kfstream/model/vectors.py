"""Vectors and rotations in expressions. A vector is a tuple of nodes, so the graph itself has only numbers.

A rotation is a unit quaternion w, x, y, z (Hamilton's), which takes a vector from the body's axes to the world's.
"""

from collections.abc import Callable
from functools import reduce

from kfstream.model.graph import Graph, Node

Vector = tuple[Node, ...]
Value = Node | Vector
_SMALL_ANGLE_SQUARED = 1e-8
_NEARLY_OPPOSITE = 1e-12


def entries_of(value: Value) -> Vector:
    return value if isinstance(value, tuple) else (value,)


def for_each(function: Callable[..., Node], *values: Value) -> Value:
    """Entry by entry, where a number stands for itself in each. Raises ValueError."""
    lengths = sorted({len(value) for value in values if isinstance(value, tuple)})
    if not lengths:
        return function(*values)
    if len(lengths) > 1:
        raise ValueError(f"has vectors of {lengths[0]} and of {lengths[1]} entries together")
    return tuple(function(*(v[i] if isinstance(v, tuple) else v for v in values)) for i in range(lengths[0]))


class Algebra:
    # The length of each argument: 0 for a number, None for any vector.
    FUNCTIONS: dict[str, tuple[int | None, ...]] = {  # noqa: RUF012
        "dot": (None, None),
        "norm": (None,),
        "unit": (None,),
        "cross": (3, 3),
        "rotate": (4, 3),
        "unrotate": (4, 3),
        "compose": (4, 4),
        "inverse": (4,),
        "spin": (4, 3),
        "rotation": (3,),
        "euler": (0, 0, 0),
        "align": (3, 3),
        "roll": (4,),
        "pitch": (4,),
        "yaw": (4,),
    }

    def __init__(self, graph: Graph) -> None:
        self._graph, self._of, self._number = graph, graph.apply, graph.constant

    def call(self, name: str, arguments: list[Value]) -> Value:
        wanted = self.FUNCTIONS[name]
        given = [len(each) if isinstance(each, tuple) else 0 for each in arguments]
        if len(given) != len(wanted) or any(
            a != (b if b is not None else given[0] or -1) for a, b in zip(given, wanted, strict=True)
        ):
            kinds = {0: "a number", 3: "a vector of 3", 4: "a rotation", None: "a vector"}
            raise ValueError(
                f"{name} takes {', '.join(kinds[each] for each in wanted)}{' of the same length' * (name == 'dot')}"
            )
        function: Callable[..., Value] = getattr(self, name)
        return function(*arguments)

    def scaled(self, factor: Node | float, a: Vector) -> Vector:
        node = self._number(factor) if isinstance(factor, float) else factor
        return tuple(self._of("*", node, each) for each in a)

    def added(self, *vectors: Vector) -> Vector:
        return tuple(reduce(lambda a, b: self._of("+", a, b), terms) for terms in zip(*vectors, strict=True))

    def dot(self, a: Vector, b: Vector) -> Node:
        return self._graph.dot(a, b)

    def norm(self, a: Vector) -> Node:
        return self._of("sqrt", self.dot(a, a))

    def unit(self, a: Vector) -> Vector:
        return self.scaled(self._of("/", self._graph.one, self.norm(a)), a)

    def cross(self, a: Vector, b: Vector) -> Vector:
        of = self._of
        return tuple(of("-", of("*", a[i - 2], b[i - 1]), of("*", a[i - 1], b[i - 2])) for i in range(3))

    def rotate(self, q: Vector, v: Vector) -> Vector:
        """v + w t + u x t, with u the vector part of q and t = 2 u x v."""
        t = self.scaled(2.0, self.cross(q[1:], v))
        return self.added(v, self.scaled(q[0], t), self.cross(q[1:], t))

    def unrotate(self, q: Vector, v: Vector) -> Vector:
        return self.rotate(self.inverse(q), v)

    def inverse(self, q: Vector) -> Vector:
        return (q[0], *self.scaled(-1.0, q[1:]))

    def compose(self, p: Vector, q: Vector) -> Vector:
        """The product p q: first q, then p."""
        w = self._of("-", self._of("*", p[0], q[0]), self.dot(p[1:], q[1:]))
        return (w, *self.added(self.scaled(p[0], q[1:]), self.scaled(q[0], p[1:]), self.cross(p[1:], q[1:])))

    def spin(self, q: Vector, rate: Vector) -> Vector:
        """The rate of q, for an angular velocity in the body's axes: q (0, rate) / 2."""
        return self.compose(q, (self._graph.zero, *self.scaled(0.5, rate)))

    def rotation(self, v: Vector) -> Vector:
        """By the angle |v| about v: (cos(|v| / 2), sin(|v| / 2) v / |v|), as a series where that is 0 / 0."""
        of, number, square = self._of, self._number, self.dot(v, v)
        if self._graph.value(square) == 0:
            return (self._graph.one, *v)
        angle, is_small = self.norm(v), of("less", square, number(_SMALL_ANGLE_SQUARED))
        half = of("*", number(0.5), angle)
        w = of("select", is_small, of("-", number(1), of("/", square, number(8))), of("cos", half))
        size = of(
            "select",
            is_small,
            of("-", number(0.5), of("/", square, number(48))),
            of("/", of("sin", half), angle),
        )
        return (w, *self.scaled(size, v))

    def euler(self, roll: Node, pitch: Node, yaw: Node) -> Vector:
        """Roll about x, then pitch about y, then yaw about z, all in the world's axes."""
        turns = []
        for axis, angle in ((3, yaw), (2, pitch), (1, roll)):
            half = self._of("*", self._number(0.5), angle)
            turns.append(
                tuple(
                    self._of("sin" if i else "cos", half) if i in (0, axis) else self._graph.zero
                    for i in range(4)
                )
            )
        return reduce(self.compose, turns)

    def align(self, a: Vector, b: Vector) -> Vector:
        """The shortest rotation that takes the direction a to b: along (1 + a.b, a x b), for unit vectors."""
        of, zero, (a, b) = self._of, self._graph.zero, map(self.unit, (a, b))
        usual = (of("+", self._graph.one, self.dot(a, b)), *self.cross(a, b))
        # If they are opposite, it is half a turn about any axis across them.
        is_upright = of("less", of("abs", a[0]), of("abs", a[2]))
        across = zip(
            (zero, zero, self._graph.negate(a[2]), a[1]),
            (zero, self._graph.negate(a[1]), a[0], zero),
            strict=True,
        )
        is_opposite = of("less", usual[0], self._number(_NEARLY_OPPOSITE))
        half_turn = [of("select", is_upright, *pair) for pair in across]
        return self.unit(
            tuple(of("select", is_opposite, *pair) for pair in zip(half_turn, usual, strict=True))
        )

    def _axis(self, index: int) -> Vector:
        return tuple(self._graph.one if i == index else self._graph.zero for i in range(3))

    def roll(self, q: Vector) -> Node:
        vertical = self.unrotate(q, self._axis(2))
        return self._of("atan2", vertical[1], vertical[2])

    def pitch(self, q: Vector) -> Node:
        vertical = self.unrotate(q, self._axis(2))
        return self._of("atan2", self._graph.negate(vertical[0]), self._of("hypot", *vertical[1:]))

    def yaw(self, q: Vector) -> Node:
        forward = self.rotate(q, self._axis(0))
        return self._of("atan2", forward[1], forward[0])
