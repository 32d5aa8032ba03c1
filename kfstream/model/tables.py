"""Tables of one or two dimensions as graph nodes: linear between the points, and carrying the end slopes on."""

from collections.abc import Sequence

from kfstream.model.graph import Graph, Node


class Lookup:
    def __init__(self, graph: Graph, axes: Sequence[Sequence[float]], values: Sequence[Node]) -> None:
        """`values` are in rows, one for each point of the first axis."""
        self._graph, self.dimensions, self._row = graph, len(axes), len(values) // len(axes[0])
        self._axes = [graph.array(map(graph.constant, points)) for points in axes]
        self._values = graph.array(values)

    def _between(self, array: Node, index: Node, stride: int) -> tuple[Node, Node]:
        of = self._graph.apply
        return of("item", array, index), of("item", array, of("+", index, self._graph.constant(stride)))

    def _place(self, axis: Node, at: Node) -> tuple[Node, Node]:
        """The index of the segment, and how far along it."""
        of = self._graph.apply
        index = of("segment", axis, at)
        low, high = self._between(axis, index, 1)
        return index, of("/", of("-", at, low), of("-", high, low))

    def _blend(self, low: Node, high: Node, share: Node) -> Node:
        of = self._graph.apply
        return of("+", low, of("*", share, of("-", high, low)))

    def __call__(self, *at: Node) -> Node:
        of, graph = self._graph.apply, self._graph
        row, along_x = self._place(self._axes[0], at[0])
        if len(at) == 1:
            return self._blend(*self._between(self._values, row, 1), along_x)
        column, along_y = self._place(self._axes[1], at[1])
        corner = of("+", of("*", row, graph.constant(self._row)), column)
        corners = corner, of("+", corner, graph.constant(self._row))
        low, high = (self._blend(*self._between(self._values, each, 1), along_y) for each in corners)
        return self._blend(low, high, along_x)
