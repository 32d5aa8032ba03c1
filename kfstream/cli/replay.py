"""`kfstream replay`."""

import json
import logging
import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from kfstream.cli.log_settings import with_log_settings
from kfstream.cli.options import FilterKind, Gate, LogPaths, ModelName
from kfstream.cli.params import read_params
from kfstream.cli.progress import progress_bars
from kfstream.errors import LogError
from kfstream.offline.formats.output import STANDARD_OUTPUT, refuse_overwriting, whole_file

if TYPE_CHECKING:
    from kfstream.offline.formats.settings import LogSettings

_log = logging.getLogger(__name__)


@with_log_settings
def replay(
    model: ModelName,
    logs: LogPaths,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv, .jsonl or .parquet file; else CSV to standard output.",
        ),
    ] = STANDARD_OUTPUT,
    filter: FilterKind = None,
    smooth: Annotated[
        bool, Option("--smooth", help="Let each estimate draw on the later readings too.")
    ] = False,
    summary: Annotated[
        Path | None,
        Option(metavar="FILE.json", help="Write the outcomes, log-likelihood, mean NIS and RMSE here."),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE.png", help="Draw readings, estimates, NIS and covariance (PNG, SVG, PDF)."),
    ] = None,
    as_arrived: Annotated[
        bool, Option("--as-arrived", help="Keep the log's order, and do what the service would have done.")
    ] = False,
    gate: Gate = None,
    param: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Instead of the model's value of a parameter.")
    ] = None,
    *,
    settings: "LogSettings",
) -> None:
    """Filter recorded logs, and write an estimate for each time."""
    from kfstream.loading import compile_model
    from kfstream.model.files import find_model
    from kfstream.offline.formats.tracks import track_writer
    from kfstream.offline.mapping.logs import MappedLogs
    from kfstream.offline.replay.advice import require_some_applied
    from kfstream.offline.replay.run import Replay
    from kfstream.offline.replay.track import further_fields

    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise LogError(f"{plot}: end a plot's name with .png, .svg or .pdf")
    inputs = [find_model(model), *(log.expanduser() for log in logs)]
    refuse_overwriting([path for path in (output, summary, plot) if path], inputs)
    compiled = compile_model(model, filter=filter, gate=gate, params=read_params("param", param or []))
    # All are opened first, so that a wrong path is found before a long run, and spoils none.
    with ExitStack() as stack:
        summary_file, plot_file = (
            stack.enter_context(whole_file(path)) if path else None for path in (summary, plot)
        )
        writer = stack.enter_context(track_writer(output, compiled.spec.states))
        mapped = stack.enter_context(
            MappedLogs(compiled.spec, logs, settings, stack.enter_context(progress_bars()))
        )
        run = Replay(compiled, mapped, as_arrived, smooth, detailed=bool(plot))
        if smooth or plot:
            track = run.track()
            writer.write(track.t_ns, track.x, track.P, further_fields(track))
            results = track.summary
        else:
            results = run.stream(writer.write, writer.start_again)
        if summary_file:
            summary_file.write(json.dumps(_for_json(results), indent=2).encode() + b"\n")
        if plot and plot_file:
            from kfstream.analysis.plots import draw_replay

            if not len(track):
                require_some_applied(results["outcomes"])
            draw_replay(run, track).savefig(plot_file, format=plot.suffix[1:].lower())
    _log.info(
        "%d estimate(s); %s",
        writer.rows,
        ", ".join(f"{n} {name}" for name, n in results["outcomes"].items() if n),
    )
    if results["rmse"]:
        _log.info("RMSE: %s", ", ".join(f"{state} {error:.4g}" for state, error in results["rmse"].items()))
    require_some_applied(results["outcomes"])


def _for_json(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _for_json(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
