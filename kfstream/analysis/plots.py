"""The picture of a replay."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import chdtri

from kfstream.errors import LogError
from kfstream.model.compiled import CompiledModel
from kfstream.model.spec import PLANES
from kfstream.offline.replay.details import Details
from kfstream.offline.replay.run import Replay
from kfstream.offline.replay.track import Track
from kfstream.offline.replay.truth import with_sign_of, wrapped
from kfstream.stamps import NS, format_seconds

ESTIMATE, TRUTH, READING, GATED = "#1f6fc5", "#111111", "#e39a3b", "#d1242f"
UNKNOWN = "#ececec"
STYLE: Any = {
    "text.parse_math": False,  # names are users' text
    "font.size": 9,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "lines.linewidth": 1.1,
    "legend.fontsize": 8,
}
_MOST_STATES, _MOST_OUTPUTS, _MOST_MODES, _MOST_CHANNELS, _MOST_SENSORS = 24, 12, 10, 9, 8
_MOST_POINTS = 4000


def plain_log_scale(axes: Axes) -> None:
    """The usual labels of a log axis are mathematical text, which is switched off."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def draw_replay(replay: Replay, track: Track | None = None) -> Figure:
    """Plot a replay that keeps its details. It is run here, unless its `track` is given."""
    track = replay.track() if track is None else track
    details = replay.details or Details()
    if not len(track) or (track.id is not None and details.id not in track.id):
        raise LogError("there is no estimate to plot")
    with mpl.rc_context(STYLE):
        figure = _Picture(replay.model, track, details).draw(replay.smooth)
        figure.draw_without_rendering()  # tick labels are made late, and must be made in this style
    return figure


def _thinned(*series: Any) -> Any:
    """Indices that keep the lowest and highest point of each stretch, so that no spike is lost."""
    count = len(series[0])
    size = -(-2 * count // _MOST_POINTS)
    if size <= 2:
        return np.arange(count)
    starts = np.arange(0, count - size + 1, size)
    stretches = [values[: len(starts) * size].reshape(-1, size) for values in series]
    extremes = [starts + pick(stretch, axis=1) for stretch in stretches for pick in (np.argmin, np.argmax)]
    return np.unique(np.concatenate([*extremes, [0], np.arange(starts[-1] + size - 1, count)]))


def _frame(axes: Axes, *series: Any) -> None:
    """Limits that fit these, so that a wide first band or a wild reading does not flatten the rest."""
    values = np.concatenate([each[np.isfinite(each)] for each in series])
    if len(values) and (span := np.ptp(values)) > 0:
        axes.set_ylim(values.min() - 0.08 * span, values.max() + 0.08 * span)


def _broken(t: Any, values: Any, period: float | None) -> tuple[Any, Any]:
    """With a gap wherever the values wrap."""
    wraps = np.flatnonzero(np.abs(np.diff(values)) > (period or np.inf) / 2) + 1
    return np.insert(t, wraps, t[wraps]), np.insert(values, wraps, np.nan)


def _usual(reach: Any) -> float:
    """The width that most of a band stays under, where it has a width."""
    finite = reach[np.isfinite(reach)]
    return float(np.quantile(finite, 0.9)) if len(finite) else 0.0


def _known_eigenvalues(P: Any) -> Any:
    """P's eigenvalues for the known states, ascending. NaN for unknown states, and if lost in rounding."""
    known = np.isfinite(np.diagonal(P, axis1=1, axis2=2))
    eigenvalues = np.linalg.eigvalsh(np.where(known[:, None] & known[:, :, None] & np.isfinite(P), P, 0))
    eigenvalues[eigenvalues <= 1e-15 * eigenvalues[:, -1:]] = np.nan
    return eigenvalues


class _Picture:
    def __init__(self, model: CompiledModel, track: Track, details: Details) -> None:
        self._model, self._details, self._spec = model, details, model.spec
        own = slice(None) if track.id is None else track.id == details.id
        self._others = track.id is not None and len(set(track.id)) > 1
        self._x, self._P = track.x[own], track.P[own]
        self._outputs = {
            name: (values[own], track.outputs_var[name][own])
            for name, values in list(track.outputs.items())[:_MOST_OUTPUTS]
        }
        self._modes = {name: chances[own] for name, chances in track.modes.items()}
        first = int(track.t_ns[own][0])
        self._origin = first if abs(first) > 10**6 * NS else 0
        self._t = self._seconds(track.t_ns[own])
        self._states = self._spec.states[:_MOST_STATES]
        self._truth = {name: details.truth(name) for name in [*self._spec.states, *self._outputs]}
        for states in self._spec.rotations.values():
            self._match_signs(states)
        # A channel that is simply a state is drawn with it; the others get panels of their own.
        self._direct: dict[str, list[tuple[int, int]]] = {state: [] for state in self._truth}
        self._indirect: list[tuple[int, int]] = []
        for sensor, function in enumerate(model.equations.sensors):
            for channel, node in enumerate(function.value):
                name, _, index = model.equations.graph.operations[node]
                is_state = name == "state" and index < len(self._states)
                (self._direct[self._states[int(index)]] if is_state else self._indirect).append(
                    (sensor, channel)
                )
        self._indirect = [each for each in self._indirect if len(self._readings(*each)[0])][:_MOST_CHANNELS]

    def _match_signs(self, rotation: list[str]) -> None:
        """Draw the true rotation with the sign of the estimate."""
        given = {state: truth for state in rotation if (truth := self._truth[state])}
        stamps = next(iter(given.values()))[0] if given else None
        if stamps is None or not all(np.array_equal(stamps, truth[0]) for truth in given.values()):
            return
        rows = np.searchsorted(self._t, self._seconds(stamps)).clip(max=len(self._t) - 1)
        estimated = np.column_stack([self._estimate(state)[0][rows] for state in given])
        true = with_sign_of(estimated, np.column_stack([truth[1] for truth in given.values()]))
        self._truth |= {state: (stamps, values) for state, values in zip(given, true.T, strict=True)}

    def _seconds(self, t_ns: Any) -> Any:
        return (t_ns - self._origin) / NS

    def _label(self, name: str) -> str:
        return f"{name} ({self._spec.units[name]})" if self._spec.units.get(name) else name

    def _readings(self, sensor: int, channel: int) -> tuple[Any, Any, Any]:
        stamps, z, gated = self._details.readings(sensor)
        present = np.isfinite(z[:, channel])
        delay = list(self._spec.sensors.values())[sensor].delay
        return self._seconds(stamps[present]) - delay, z[present, channel], gated[present]

    def draw(self, smoothed: bool) -> Figure:
        plane = next((pair for pair in PLANES if set(pair) <= set(self._states)), None)
        panels: list[tuple[Any, ...]] = []
        names = [*self._outputs, *self._states]
        scored = [name for name in names if self._truth[name]]
        for name in scored:
            panels += [(self._draw_state, name), (self._draw_error, name)]
        panels += [(self._draw_modes, smoothed)] * bool(self._modes)
        panels += [(self._draw_state, name) for name in names if name not in scored]
        panels += [(self._draw_channel, *each) for each in self._indirect]
        panels += [(self._draw_nis,)] * any(each.value is None for each in self._spec.sensors.values())
        panels += [(self._draw_eigenvalues,)]
        rows, map_rows = -(-len(panels) // 2), 2 * bool(plane)
        figure = Figure(figsize=(13, 2.1 * (rows + map_rows) + 0.9), dpi=100, layout="constrained")
        grid = figure.add_gridspec(rows + map_rows, 2)
        if plane:
            self._draw_plane(figure.add_subplot(grid[:map_rows, :]), *plane)
        start = f" after {format_seconds(self._origin)}" if self._origin else ""
        for index, (draw, *arguments) in enumerate(panels):
            axes = figure.add_subplot(grid[map_rows + index // 2, index % 2])
            draw(axes, *arguments)
            if self._t.max() > self._t.min():
                axes.set_xlim(self._t.min(), self._t.max())
            if index >= len(panels) - 2:
                axes.set_xlabel(f"time (s{start})")
        self._draw_heading(figure, smoothed, bool(scored))
        return figure

    def _draw_heading(self, figure: Figure, smoothed: bool, scored: bool) -> None:
        title = f"{self._details.id or self._spec.name}: {self._model.kind}{', smoothed' * smoothed}"
        title += " (the first id of the log)" * self._others
        title += f" (the first {_MOST_STATES} states)" * (len(self._spec.states) > _MOST_STATES)
        figure.suptitle(title, x=0.01, ha="left", fontsize=12, fontweight="bold")
        keys = [
            Line2D([], [], color=ESTIMATE, label="estimate"),
            Patch(color=ESTIMATE, alpha=0.2, label="2 standard deviations"),
            Line2D([], [], color=READING, marker=".", ls="", label="reading"),
            Line2D([], [], color=GATED, marker="x", ls="", label="gated"),
            *([Line2D([], [], color=TRUTH, ls="--", label="truth")] if scored else []),
        ]
        figure.legend(handles=keys, loc="outside upper right", ncols=len(keys), frameon=False)

    def _draw_readings(self, axes: Axes, sensor: int, channel: int, period: float | None) -> Any:
        t, z, gated = self._readings(sensor, channel)
        z = wrapped(z, period)
        shown = _thinned(z[~gated])
        axes.plot(
            t[~gated][shown], z[~gated][shown], ".", color=READING, ms=3 if len(z) > 200 else 6, zorder=1
        )
        axes.plot(t[gated][:_MOST_POINTS], z[gated][:_MOST_POINTS], "x", color=GATED, ms=5)
        return z[~gated]

    def _estimate(self, state: str) -> tuple[Any, Any]:
        if state in self._outputs:
            values, variances = self._outputs[state]
            return wrapped(values, self._spec.state_periods.get(state)), 2 * np.sqrt(variances)
        index = self._spec.states.index(state)
        return self._x[:, index], 2 * np.sqrt(self._P[:, index, index])

    def _shade_unknown(self, axes: Axes, reach: Any) -> str:
        """An infinite band fills the panel. Returns a remark for the title."""
        if not (unknown := np.isinf(reach)).any():
            return ""
        shown = _thinned(unknown)
        where = unknown[shown] | np.append(False, unknown[shown][:-1])
        axes.fill_between(
            self._t[shown], 0, 1, where=where, transform=axes.get_xaxis_transform(), color=UNKNOWN, lw=0
        )
        return ": never known" if unknown.all() else ": not known where grey"

    def _draw_state(self, axes: Axes, state: str) -> None:
        (x, reach), period = self._estimate(state), self._spec.state_periods.get(state)
        shown = _thinned(x, reach)
        t, drawn = _broken(self._t[shown], x[shown], period)
        band = np.where(np.isfinite(reach), reach, np.nan)
        band = np.interp(t, self._t, band) if len(t) > len(shown) else band[shown]
        axes.fill_between(t, drawn - band, drawn + band, color=ESTIMATE, alpha=0.2, lw=0, zorder=2)
        axes.plot(t, drawn, color=ESTIMATE, zorder=4, marker="." if len(t) == 1 else "")
        # Before a state is known its value means nothing, and may be far from all that follows.
        framed = np.isfinite(reach) | np.isinf(reach).all()
        usual = np.minimum(reach, _usual(reach))
        seen = [(x - usual)[framed], (x + usual)[framed]]
        seen += [self._draw_readings(axes, *each, period) for each in self._direct[state]]
        if truth := self._truth[state]:
            true = wrapped(truth[1], period)
            shown = _thinned(true)
            line = _broken(self._seconds(truth[0][shown]), true[shown], period)
            axes.plot(*line, "--", color=TRUTH, lw=0.9, zorder=3)
            seen.append(true)
        _frame(axes, *seen)
        axes.set_title(self._label(state) + self._shade_unknown(axes, reach))

    def _draw_error(self, axes: Axes, state: str) -> None:
        (x, reach), truth = self._estimate(state), self._truth[state]
        shown = _thinned(reach)
        axes.fill_between(self._t[shown], -reach[shown], reach[shown], color=ESTIMATE, alpha=0.2, lw=0)
        self._shade_unknown(axes, reach)
        limit, title = _usual(reach), f"error of {state}"
        if truth:
            period, true_t = self._spec.state_periods.get(state), self._seconds(truth[0])
            known = (self._t >= true_t[0]) & (self._t <= true_t[-1]) & np.isfinite(reach)
            true = np.unwrap(truth[1], period=period) if period else truth[1]
            error = wrapped(x[known] - np.interp(self._t[known], true_t, true), period)
            if len(error):
                shown = _thinned(error)
                axes.plot(self._t[known][shown], error[shown], color=ESTIMATE, lw=0.7)
                limit = max(limit, np.quantile(np.abs(error), 0.98))
                title = f"error of {state}: RMSE {np.sqrt(np.mean(error**2)):.3g}"
        _frame(axes, np.array([-1.5, 1.5]) * limit)
        axes.set_title(title)

    def _draw_modes(self, axes: Axes, smoothed: bool) -> None:
        likeliest = sorted(self._modes, key=lambda name: -self._modes[name].mean())[:_MOST_MODES]
        names, lines = [name for name in self._modes if name in likeliest], []
        for name in names:
            shown = _thinned(self._modes[name])
            lines += axes.plot(self._t[shown], self._modes[name][shown])
        axes.set_ylim(-0.05, 1.3)
        axes.set_yticks([0, 0.5, 1])
        axes.legend(lines, names, loc="upper right", ncols=5, frameon=False)
        axes.set_title("probability of each mode" + ": not smoothed" * smoothed)

    def _draw_channel(self, axes: Axes, sensor: int, channel: int) -> None:
        model = self._model
        name, channels = list(model.channels.items())[sensor]
        period = self._spec.channel_periods(name).get(channels[channel])
        seen = [self._draw_readings(axes, sensor, channel, period)]
        # What the estimate expects can be drawn only if it depends on nothing that the track lacks.
        function = model.equations.sensors[sensor]
        if model.size == self._x.shape[1] and model.equations.graph.uses([function.value[channel]]) <= {
            "state"
        }:
            shown = _thinned(self._x[:, 0])
            fixed = model.inputs, model.default_prior.params
            expected = np.array(
                [model.code.evaluate(1 + sensor, x, *fixed)[0][channel] for x in self._x[shown]]
            )
            expected = wrapped(expected, period)
            axes.plot(*_broken(self._t[shown], expected, period), color=ESTIMATE)
            seen.append(expected)
        _frame(axes, *seen)
        axes.set_title(
            f"{name} reading" + (f": {self._label(channels[channel])}" if len(channels) > 1 else "")
        )

    def _draw_plane(self, axes: Axes, across: str, up: str) -> None:
        (x, reach_x), (y, reach_y) = self._estimate(across), self._estimate(up)
        if (known := np.isfinite(reach_x + reach_y)).any():
            x, y = x[known], y[known]
        for sensor, channel in self._direct[across]:
            for other in (each for owner, each in self._direct[up] if owner == sensor):
                z = self._details.readings(sensor)[1]
                z = z[:: -(-len(z) // _MOST_POINTS) or 1]
                axes.plot(z[:, channel], z[:, other], ".", color=READING, ms=4)
        true_x, true_y = self._truth[across], self._truth[up]
        if true_x and true_y and np.array_equal(true_x[0], true_y[0]):
            axes.plot(true_x[1], true_y[1], "--", color=TRUTH, lw=0.9)
        shown = _thinned(x, y)
        axes.plot(x[shown], y[shown], color=ESTIMATE, marker="o", markevery=[0], ms=5)
        axes.set(xlabel=self._label(across), ylabel=self._label(up), title="track, from the dot")
        axes.set_aspect("equal", adjustable="datalim")

    def _draw_nis(self, axes: Axes) -> None:
        plain_log_scale(axes)
        highest = 10.0
        axes.set_ylim(1e-4, highest)
        for sensor, (name, channels) in enumerate(list(self._model.channels.items())[:_MOST_SENSORS]):
            stamps, nis = self._details.nis(sensor)
            # The readings that find an unknown state have no NIS.
            nis = np.trim_zeros(nis, "f")
            stamps = stamps[len(stamps) - len(nis) :]
            if len(nis):
                shown, colour = _thinned(nis), f"C{(2, 4, 5, 9, 6, 8, 7, 3)[sensor]}"
                label = f"{name}: mean {nis.mean():.3g}, expected {len(channels)}"
                axes.plot(
                    self._seconds(stamps[shown]),
                    nis[shown],
                    ".",
                    color=colour,
                    ms=2.5,
                    alpha=0.6,
                    label=label,
                )
                for bound in chdtri(len(channels), [0.975, 0.025]):
                    axes.axhline(bound, color=colour, ls="--", lw=1)
                highest = max(highest, nis.max(), 3 * len(channels))
        axes.set_ylim(1e-4, min(highest * 2, 1e12))
        axes.set_title("NIS; 95% should lie between the dashes")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower right", markerscale=3, ncols=2)

    def _draw_eigenvalues(self, axes: Axes) -> None:
        plain_log_scale(axes)
        variances = np.diagonal(self._P, axis1=1, axis2=2)
        shown = _thinned(variances.sum(axis=1, where=np.isfinite(variances)))
        # A rotation has no variance along its own length.
        eigenvalues = _known_eigenvalues(self._P[shown])[:, len(self._spec.rotations) :]
        axes.set_prop_cycle(color=mpl.colormaps["viridis"](np.linspace(0.85, 0, eigenvalues.shape[1])))
        if np.isfinite(eigenvalues).any():
            axes.plot(self._t[shown], eigenvalues)
        axes.set_title(
            "eigenvalues of the covariance" + ": of the known states" * bool(np.isinf(variances).any())
        )
