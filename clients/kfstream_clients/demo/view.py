"""The demo's tables and lines."""

import math

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from kfstream_clients.demo.scenes import LINK
from kfstream_clients.demo.score import Rmse, Score
from kfstream_clients.watch.history import known

LINK_TEXT = (
    "Link: {loss:.0%} lost, out for {outage} s in every {outage_every}, late by {0:.0f}-{1:.0f} ms, "
    "{duplicates:.0%} repeated, {outliers:.0%} wild"
).format(LINK["delay"] * 1000, (LINK["delay"] + LINK["jitter"]) * 1000, **LINK)

_COLOURS = {"updated": "green", "revised": "cyan", "gated": "yellow", "too_old": "red", "invalid": "red"}
_WIDTH_WITH_BARS = 68
_BAR_HALF = 6  # cells either side of the truth, which span three standard deviations


def live(scores: list[Score], width: int) -> Group:
    parts: list[Table | Text] = []
    for score in scores:
        clock = f"t = {score.newest.t:.1f} s" if score.newest else "waiting for the sensor"
        title = Text.assemble("\n", (score.scene.title, "bold"), (f"  {score.scene.id}  {clock}", "dim"))
        parts += [title, _states(score, with_bars=width >= _WIDTH_WITH_BARS), _outcomes(score)]
    return Group(*parts, Text("\nCtrl-C stops", "dim"))


def _states(score: Score, with_bars: bool) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("state", min_width=13)
    for heading in ("reading", "estimate", "± 2 sd", "truth"):
        table.add_column(heading, justify="right", min_width=8)
    if with_bars:
        table.add_column("error, ± 3 sd", justify="center")
    if score.newest is None:
        return table
    for i, (state, is_known) in enumerate(zip(score.scene.model["states"], known(score.newest), strict=True)):
        value, sd, truth = score.newest.x[i], math.sqrt(score.newest.P[i][i]), score.truth[state]
        unit = score.scene.model["units"][state]
        digits = 1 if unit in ("packets", "flows") else 3
        reading = f"{score.readings[state]:.{digits}f}" if state in score.readings else ""
        table.add_row(
            Text.assemble(state, (f" {unit}", "dim")),
            reading,
            Text(f"{value:.{digits}f}" if is_known else "unknown", "bold cyan"),
            Text(f"{2 * sd:.{digits}f}" if is_known else "", "dim"),
            Text(f"{truth:.{digits}f}", "green"),
            *([_error_bar((value - truth) / sd)] if with_bars and is_known and sd else []),
        )
    return table


def _error_bar(deviations: float) -> Text:
    cells = [("·", "dim")] * (2 * _BAR_HALF + 1)
    cells[_BAR_HALF] = ("|", "green")
    offset = round(max(-3, min(3, deviations)) / 3 * _BAR_HALF)
    cells[_BAR_HALF + offset] = ("●", "cyan" if abs(deviations) < 3 else "red")
    return Text.assemble(*cells)


def _outcomes(score: Score) -> Text:
    counts = [Text(f"{n} {name}", _COLOURS.get(name, "")) for name, n in score.outcomes.items() if n]
    return Text(", ").join(counts)


def line(score: Score) -> str:
    """The live view of one filter, for a pipe."""
    if score.newest is None:
        return f"{score.scene.id}  waiting for the sensor"
    states = zip(score.scene.model["states"], score.newest.x, known(score.newest), strict=True)
    values = "  ".join(
        f"{state}={f'{value:.3f}' if is_known else '?'} (true {score.truth[state]:.3f})"
        for state, value, is_known in states
    )
    return f"{score.scene.id}  t={score.newest.t:.2f}  {values}  {_outcomes(score).plain}"


def summary(scores: list[Score]) -> str:
    """Plain text, so that no terminal's width can cut a figure short."""
    row = "{:<7}{:<7}{:<9}{:>9}{:>14}{:>15}{:>9}".format
    lines = ["", "RMSE against the truth"]
    lines.append(row("system", "state", "unit", "estimate", "raw readings", "raw, accepted", "samples"))
    for score in scores:
        for state, unit in score.scene.model["units"].items():
            errors = (_figure(kind[state]) for kind in (score.estimated, score.raw, score.accepted))
            lines.append(row(score.scene.simulator, state, unit, *errors, score.estimated[state].count))
    lines += ['"raw, accepted" leaves out the outliers that the gate caught.', ""]
    lines += [f"{score.scene.id}: {_outcomes(score).plain or 'no messages'}" for score in scores]
    return "\n".join(lines)


def _figure(error: Rmse) -> str:
    return "-" if error.value is None else f"{error.value:#.3g}"
