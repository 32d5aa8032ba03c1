"""Plots against time in braille characters, which give each cell two dots by four."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray
from rich.text import Text

from kfstream_clients.monitor.text import visible
from kfstream_clients.watch.history import Point
from kfstream_clients.watch.shape import ModelShape

Floats = NDArray[np.float64]
STYLES = {
    "estimate": "#5aa7ff",
    "truth": "#c9d1dc",
    "reading": "#d99a3d",
    "late": "#bd8cf5",
    "gated": "bold #ff6670",
    "missing": "#75829a",
}
BAND, GAP = "on #1d3557", "on #4a2027"
_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])
_MARGIN = 10
_SPAN_S = 20.0
_MOST_MODES = 6


@dataclass
class Plot:
    title: str
    caption: str = ""
    logarithmic: bool = False
    # Each with its kind, its times and its values. Later ones are drawn over earlier.
    marks: list[tuple[str, Floats, Floats]] = field(default_factory=list)
    lines: list[tuple[str, Floats, Floats]] = field(default_factory=list)
    band: tuple[Floats, Floats, Floats] | None = None
    period: float | None = None
    limits: tuple[float, float] | None = None

    def render(
        self, width: int, height: int, span: tuple[float, float], gaps: Iterable[tuple[float, float]]
    ) -> Text:
        columns, (low, high) = max(width - _MARGIN, 4), self.limits or self._range()
        dots, kinds = np.zeros((height, columns), int), np.full((height, columns), "", object)
        grounds = np.full((height, columns), "", object)

        def across(t: Floats) -> NDArray[np.int64]:
            return np.clip((t - span[0]) / (span[1] - span[0]) * 2 * columns, 0, 2 * columns - 1).astype(int)

        def down(values: Floats) -> NDArray[np.int64]:
            return np.clip((high - values) / (high - low) * 4 * height, 0, 4 * height - 1).astype(int)

        def put(kind: str, x: NDArray[np.int64], y: NDArray[np.int64]) -> None:
            dots[y // 4, x // 2] = 0  # a cell has one colour
            np.bitwise_or.at(dots, (y // 4, x // 2), _DOTS[y % 4, x % 2])
            kinds[y // 4, x // 2] = kind

        grid = np.linspace(*span, 4 * columns)
        if self.band:
            t, lower, upper = self.band
            shown = grid[self._is_joined(grid, t, (lower + upper) / 2)]
            for x, top, bottom in zip(
                across(shown) // 2,
                *(down(np.interp(shown, t, edge)) // 4 for edge in (upper, lower)),
                strict=True,
            ):
                grounds[top : bottom + 1, x] = BAND
        for kind, t, values in self.marks:
            if kind != "gated":
                put(kind, across(t), down(np.nan_to_num(values, nan=low)))
        for kind, t, values in self.lines:
            if len(t):
                between = grid[(grid >= t[0]) & (grid <= t[-1]) & self._is_joined(grid, t, values)]
                is_known = np.isfinite(values)
                put(
                    kind,
                    across(np.append(t[is_known], between)),
                    down(np.append(values[is_known], np.interp(between, t, values))),
                )
        for kind, t, values in self.marks:
            if kind == "gated":
                put(kind, across(t), down(values))
        for gap in gaps:
            first, last = across(np.array(gap)) // 2
            dots[:, first + 1 : last], grounds[:, first : last + 1] = 0, GAP

        text = (
            Text(no_wrap=True, overflow="crop").append(self.title, "bold").append(f"  {self.caption}", "dim")
        )
        for row in range(height):
            edge = {0: high, height - 1: low}.get(row) if dots.any() else None
            label = "" if edge is None else self._label(edge)
            text.append(f"\n{label[: _MARGIN - 1]:>{_MARGIN - 1}}\u2502", "dim")
            # Drawing costs by the span, so like cells share one.
            cells = zip(dots[row].tolist(), kinds[row], grounds[row], strict=True)
            for (kind, ground), run in groupby(cells, lambda cell: cell[1:]):
                characters = "".join(_character(pattern, kind) for pattern, *_ in run)
                text.append(characters, f"{STYLES.get(kind, '')} {ground}".strip() or None)
        return text

    def _is_joined(self, grid: Floats, t: Floats, values: Floats) -> NDArray[np.bool_]:
        """Whether a line runs through each time: not next to an unknown value, nor across a wrap."""
        after = np.searchsorted(t, grid, "right")
        step = values[np.minimum(after, len(t) - 1)] - values[np.maximum(after - 1, 0)]
        return np.asarray(np.abs(step) <= (self.period or np.inf) / 2)

    def _label(self, edge: float) -> str:
        return f"{float(f'{10**edge:.2g}'):g}" if self.logarithmic else f"{edge:.4g}"

    def _range(self) -> tuple[float, float]:
        seen = [values for kind, _, values in self.marks + self.lines if kind != "gated" or self.logarithmic]
        values = np.concatenate([*seen, *(edge[-1:] for edge in (self.band or ())[1:]), np.zeros(0)])
        if not len(values := values[np.isfinite(values)]):
            return 0.0, 1.0
        margin = max(0.05 * np.ptp(values), 1e-9 * abs(values.max())) or 1.0
        return values.min() - margin, values.max() + margin


def _character(pattern: int, kind: str) -> str:
    return " " if not pattern else "\u00d7" if kind == "gated" else chr(0x2800 + pattern)


def _series(kind: str, points: Iterable[tuple[float, float | None]]) -> tuple[str, Floats, Floats]:
    t, values = np.array(list(points), float).T
    return kind, t, values


def _marks(readings: Iterable[tuple[float, float | None, str]]) -> list[tuple[str, Floats, Floats]]:
    found: dict[str, list[tuple[float, float | None]]] = {
        "missing": [],
        "reading": [],
        "late": [],
        "gated": [],
    }
    for t, value, status in readings:
        kind = "missing" if value is None else {"gated": "gated", "revised": "late"}.get(status, "reading")
        found[kind].append((t, value))
    return [_series(kind, pairs) for kind, pairs in found.items() if pairs]


def plots_of(
    shape: ModelShape, points: Sequence[Point]
) -> tuple[list[Plot], tuple[float, float], list[tuple[float, float]]]:
    """The plots of the last while, the span of time that they cover, and the gaps in what was received."""
    end = points[-1].t
    start = max(min(end - _SPAN_S, points[max(len(points) - 10, 0)].t), points[0].t)
    points = [point for point in points if start <= point.t <= end]
    gaps = [(before.t, point.t) for before, point in pairwise(points) if point.after_gap]
    line = sorted({point.t: point for point in points}.values(), key=lambda point: point.t)
    t, x, sd, modes, eigenvalues = (
        np.array([getattr(point, name) for point in line])
        for name in ("t", "x", "sd", "modes", "eigenvalues")
    )
    measured = [(point.read_at, point) for point in points if point.read_at is not None]
    silences = [
        (point.t, None, "") for point in points if point.read_at is None and point.status == "predicted"
    ]

    plots = [
        Plot(
            visible(shape.modes[index]),
            f"probability {modes[-1, index]:.2f}",
            lines=[("estimate", t, modes[:, index])],
            limits=(0, 1),
        )
        for index in sorted(np.argsort(-modes[-1], kind="stable")[:_MOST_MODES])
    ]
    for index in shape.order:
        state, unit = shape.drawn[index], shape.units[index]
        plot = Plot(
            visible(f"{state} ({unit})" if unit else state),
            "unknown" if np.isnan(x[-1, index]) else f"{x[-1, index]:.4g} \u00b1 {2 * sd[-1, index]:.2g}",
            period=shape.periods[index],
        )
        plot.band = t, x[:, index] - 2 * sd[:, index], x[:, index] + 2 * sd[:, index]
        for channel in (each for each in shape.channels if each.state == index):
            own = [
                (at - shape.delays[channel.sensor], p.z[channel.index] if p.z else None, p.status)
                for at, p in measured
                if p.sensor == channel.sensor
            ]
            plot.marks += _marks([*own, *silences])
        if truths := sorted(
            (at, value) for at, p in measured if p.truth and (value := p.truth[index]) is not None
        ):
            plot.lines.append(_series("truth", truths))
        plot.lines.append(("estimate", t, x[:, index]))
        plots.append(plot)
    nis = Plot("NIS", "95% should lie between the lines", logarithmic=True)
    nis.marks = _marks(
        (at, float(np.log10(max(p.nis, 1e-4))), p.status) for at, p in measured if p.nis is not None
    )
    bounds = {bound for pair in shape.nis_bounds.values() for bound in pair}
    nis.lines = [("missing", np.array([start, end]), np.log10([bound, bound])) for bound in bounds]
    spread = Plot("Eigenvalues of the covariance", logarithmic=True)
    if np.isnan(x[-1]).any():
        spread.caption = "of the known states"
    floor = max(1e-15 * np.nan_to_num(eigenvalues).max(), 1e-300)
    spread.lines = [("estimate", t, np.log10(np.maximum(values, floor))) for values in eigenvalues.T]
    return [*plots, *[nis] * bool(bounds), spread], (start if start < end else end - 1, end), gaps
