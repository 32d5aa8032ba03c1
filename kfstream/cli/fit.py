"""`kfstream fit`."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from kfstream.cli.log_settings import with_log_settings
from kfstream.cli.options import FilterKind, Gate, LogPaths, ModelName
from kfstream.offline.formats.output import STANDARD_OUTPUT, refuse_overwriting, whole_file

if TYPE_CHECKING:
    from kfstream.offline.formats.settings import LogSettings

_log = logging.getLogger(__name__)


@with_log_settings
def fit(
    model: ModelName,
    logs: LogPaths,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="FILE", help="Write the tuned model here instead of to standard output."
        ),
    ] = None,
    param: Annotated[
        list[str] | None, Option(metavar="NAME", help="Learn this parameter too. Repeatable.")
    ] = None,
    fix: Annotated[
        list[str] | None, Option(metavar="Q|R|SENSOR.R", help="Leave this noise as it is. Repeatable.")
    ] = None,
    filter: FilterKind = None,
    gate: Gate = None,
    *,
    settings: "LogSettings",
) -> None:
    """Learn Q, R and chosen parameters from logs, and write the tuned model."""
    import tomlkit

    from kfstream.analysis import fit as fitting
    from kfstream.analysis.check import listed
    from kfstream.analysis.unknowns import find_unknowns, put
    from kfstream.loading import compile_model
    from kfstream.model.files import find_model
    from kfstream.model.text import read_model_text
    from kfstream.offline.mapping.logs import MappedLogs

    output, path = output or STANDARD_OUTPUT, find_model(model)
    refuse_overwriting([output], [path, *(log.expanduser() for log in logs)])
    compiled = compile_model(model, filter=filter, gate=gate)
    unknowns = find_unknowns(compiled, param or [], fix or [])
    document = tomlkit.parse(read_model_text(path))
    for name, sensor in compiled.spec.sensors.items() if gate else ():
        put(document, ("sensors", name, "gate"), sensor.gate)
    with whole_file(output) as file:
        with MappedLogs(compiled.spec, logs, settings) as mapped, _progress() as progress:
            result = fitting.fit(compiled, unknowns, mapped, progress)
        for where, value in unknowns.changes(result.values):
            put(document, where, value)
        file.write(tomlkit.dumps(document).encode(errors="surrogateescape"))
    outliers = listed([f"{count} of {sensor}" for sensor, count in result.outliers.items()])
    left_out = f", leaving out {outliers} that the filter refuses" if result.outliers else ""
    _log.info(
        "log-likelihood %.4f -> %.4f, on %d readings%s", *result.log_likelihoods, result.readings, left_out
    )
    labels = {each.param: each.label for each in unknowns.each}
    doubts = dict.fromkeys(result.vague, "  (this log hardly determines it)")
    for group in result.together:
        for name in group:
            others = listed([labels[other] for other in group if other != name])
            doubts[name] = f"  (determined only together with {others})"
    width = max(map(len, labels.values()))
    for each in unknowns.each:
        unit = unknowns.shown_as.get(each.param, 1)
        before, after = each.start * unit, result.values[each.param] * unit
        _log.info("  %-*s  %.6g -> %.6g%s", width, each.label, before, after, doubts.get(each.param, ""))
    for warning in result.warnings:
        _log.warning("%s", warning)


@contextmanager
def _progress() -> Iterator[Callable[[int, float], None]]:
    """A live line on a terminal; otherwise a line now and then."""
    from rich.console import Console

    text = "fitting: pass {}, best log-likelihood {:.4f}"
    if sys.stderr.isatty():
        with Console(stderr=True).status("reading the log") as status:
            yield lambda passes, best: status.update(text.format(passes, best))
        return
    due = 0.0

    def report(passes: int, best: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 2
            _log.info("%s", text.format(passes, best))

    yield report
