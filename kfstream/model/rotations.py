"""Slopes for states that are rotations.

The error of a rotation q is three small angles d about the world's axes: the truth is rotation(d) q. They take
the places of x, y and z in a step, and the place of w stays zero. So a change of q is dq = (0, d) q / 2, and
d = 2 dq q* again. `estimators.state_space` adds and subtracts in the same way.
"""

from collections.abc import Sequence

from kfstream.model.graph import Graph, Node
from kfstream.model.vectors import Algebra, Vector

Rows = list[list[Node]]


class Rotations:
    def __init__(self, graph: Graph, starts: Sequence[int]) -> None:
        """`starts` has the index of each one's w."""
        self._graph, self._algebra, self.starts = graph, Algebra(graph), starts

    def quaternion(self, start: int) -> Vector:
        return tuple(self._graph.variable("state", start + i) for i in range(4))

    def _changes(self, start: int) -> list[Vector]:
        """dq for each entry of a step."""
        zero, half = self._graph.zero, self._graph.constant(0.5)
        halves = [tuple(half if i == axis > 0 else zero for i in range(4)) for axis in range(4)]
        return [self._algebra.compose(each, self.quaternion(start)) for each in halves]

    def by_steps(self, jacobian: Rows) -> Rows:
        """From the slopes by each state."""
        rows = [list(row) for row in jacobian]
        for start in self.starts:
            for row in rows:
                row[start : start + 4] = [
                    self._graph.dot(row[start : start + 4], dq) for dq in self._changes(start)
                ]
        return rows

    def of_steps(self, jacobian: Rows, value: list[Node], continuous: bool) -> Rows:
        """The dynamics' rows for the errors. `jacobian` is already by steps.

        With f the rate of q, d' = 2 (df q* + dq f*). With f its next value, d = 2 df f* / |f|^2.
        """
        algebra, graph, rows = self._algebra, self._graph, [list(row) for row in jacobian]
        for start in self.starts:
            f, changes = tuple(value[start : start + 4]), self._changes(start)
            base = self.quaternion(start) if continuous else f
            factor = graph.apply("/", graph.constant(2), algebra.dot(base, base))
            for column in range(len(rows)):
                d = algebra.compose(
                    tuple(jacobian[start + i][column] for i in range(4)), algebra.inverse(base)
                )
                if continuous and start <= column < start + 4:
                    d = algebra.added(d, algebra.compose(changes[column - start], algebra.inverse(f)))
                for i, entry in enumerate((graph.zero, *algebra.scaled(factor, d[1:]))):
                    rows[start + i][column] = entry
        return rows

    def spread(self, rows: Rows) -> Rows:
        """A covariance of errors, with a row and a column of zeros for each w."""
        rows = [list(row) for row in rows]
        for start in self.starts:
            rows.insert(start, [self._graph.zero] * len(rows))
            for row in rows:
                row.insert(start, self._graph.zero)
        return rows
