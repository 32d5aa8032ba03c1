"""`kfstream replay`."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from kfstream.cli.options import ColumnMap, FilterKind, LogPaths, ModelName, TimeColumn, TimeUnit, read_pairs
from kfstream.errors import LogError
from kfstream.logs.output import STANDARD_OUTPUT, refuse_overwriting, whole_file

_log = logging.getLogger(__name__)
_NOT_CSV = (".json", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".xls", ".tsv", ".gz", ".png")


def replay(
    model: ModelName,
    logs: LogPaths,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the CSV here instead of to standard output."),
    ] = None,
    filter: FilterKind = None,
    smooth: Annotated[
        bool, Option("--smooth", help="Let each estimate draw on the later readings too.")
    ] = False,
    summary: Annotated[
        Path | None, Option(metavar="FILE.json", help="Write the outcomes, log-likelihood and mean NIS here.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE.png", help="Draw readings, estimates, NIS and covariance (PNG, SVG, PDF)."),
    ] = None,
    time: TimeColumn = None,
    time_unit: TimeUnit = "s",
    map: ColumnMap = None,
    as_arrived: Annotated[
        bool, Option("--as-arrived", help="Keep the log's order, and do what the service would have done.")
    ] = False,
) -> None:
    """Filter recorded logs, and write an estimate for each time as CSV."""
    from kfstream.loading import compile_model
    from kfstream.logs.estimates_csv import column_names, write_estimates
    from kfstream.model.files import find_model
    from kfstream.replaying.details import Details
    from kfstream.replaying.run import LogOptions, run_replay

    output, options = (
        output or STANDARD_OUTPUT,
        LogOptions(time, time_unit, read_pairs(map or []), as_arrived),
    )
    if output.suffix.lower() in _NOT_CSV:
        raise LogError(f"{output}: estimates are written as CSV; end the name with .csv")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise LogError(f"{plot}: end a plot's name with .png, .svg or .pdf")
    inputs = [find_model(model), *(log.expanduser() for log in logs)]
    refuse_overwriting([path for path in (output, summary, plot) if path], inputs)
    compiled = compile_model(model, filter=filter)
    column_names(compiled.spec.states, fleet=False)
    details = Details(compiled.spec.states) if plot else None
    # All are opened first, so that a wrong path is found before a long run, and spoils none.
    with ExitStack() as files:
        summary_file, plot_file = (
            files.enter_context(whole_file(path)) if path else None for path in (summary, plot)
        )
        with whole_file(output) as file:
            track = run_replay(compiled, logs, options, smooth, details)
            write_estimates(file, track.states, track.t_ns, track.x, track.P, track.id)
        if summary_file:
            summary_file.write(json.dumps(track.summary, indent=2).encode() + b"\n")
        if plot and plot_file and details:
            from kfstream.analysis.plots import draw_replay

            draw_replay(compiled, track, details, smooth).savefig(plot_file, format=plot.suffix[1:].lower())
    outcomes = ", ".join(
        f"{count} {outcome}" for outcome, count in track.summary["outcomes"].items() if count
    )
    _log.info("%d estimate(s); %s", len(track), outcomes)
