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
from kfstream.cli.params import read_params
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
        list[str] | None, Option(metavar="NAME[=VALUE]", help="Learn this parameter or table too; or give it a value. Repeatable.")
    ] = None,
    fix: Annotated[
        list[str] | None, Option(metavar="Q|R|SENSOR.R", help="Leave this noise as it is. Repeatable.")
    ] = None,
    assume: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="A parameter's value in these logs only."),
    ] = None,
    apart: Annotated[bool, Option("--apart", help="Each log is a run of its own, with a new filter.")] = False,
    filter: FilterKind = None,
    gate: Gate = None,
    *,
    settings: "LogSettings",
) -> None:
    """Learn Q, R and chosen parameters or tables from logs, and write the tuned model."""
    from kfstream.analysis import fit as fitting
    from kfstream.analysis.check import listed
    from kfstream.analysis.tuned_file import tuned_text
    from kfstream.analysis.unknowns import Place, find_unknowns
    from kfstream.loading import compile_model
    from kfstream.model.files import find_model
    from kfstream.offline.mapping.logs import MappedLogs

    output, path = output or STANDARD_OUTPUT, find_model(model)
    refuse_overwriting([output], [path, *(log.expanduser() for log in logs)])
    given = read_params("param", [each for each in param or [] if "=" in each])
    compiled = compile_model(model, filter=filter, gate=gate, params=given | read_params("assume", assume or []))
    unknowns = find_unknowns(compiled, [each for each in param or [] if "=" not in each], fix or [])
    settled: list[tuple[Place, float]] = [(("params", name), value) for name, value in given.items()]
    settled += [
        (("sensors", name, "gate"), sensor.gate)
        for name, sensor in compiled.spec.sensors.items()
        if gate and sensor.gate
    ]
    with whole_file(output) as file:
        with MappedLogs(compiled.spec, logs, settings) as mapped, _progress() as progress:
            result = fitting.fit(compiled, unknowns, mapped, progress, apart)
        folder = None if output == STANDARD_OUTPUT else output.expanduser().parent
        text = tuned_text(compiled, path, folder, [*settled, *unknowns.changes(result.values)])
        file.write(text.encode(errors="surrogateescape"))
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
    width = max(map(len, [*labels.values(), *(table.name for table in unknowns.tables)]))
    for each in unknowns.each:
        unit = unknowns.shown_as.get(each.param, 1)
        before, after = each.start * unit, result.values[each.param] * unit
        _log.info("  %-*s  %.6g -> %.6g%s", width, each.label, before, after, doubts.get(each.param, ""))
    for table in unknowns.tables:
        unreached, vague = (len({*table.params} & {*names}) for names in (result.unreached, result.vague))
        notes = f"; this log hardly determines {vague} of them" * bool(vague)
        notes += f"; {unreached} that it never reaches stay as they were" * bool(unreached)
        _log.info("  %-*s  %d value(s) learnt%s", width, table.name, len(table.params) - unreached, notes)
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
