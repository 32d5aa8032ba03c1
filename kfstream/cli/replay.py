"""`kfstream replay`."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kfstream.errors import LogError, quoted
from kfstream.logs.output import STANDARD_OUTPUT, refuse_overwriting, whole_file

_log = logging.getLogger(__name__)
_NOT_CSV = (".json", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".xls", ".tsv", ".gz", ".png")


def replay(
    model: Annotated[str, Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")],
    logs: Annotated[list[Path], Argument(metavar="LOG", help="CSV or JSON Lines files, to be merged.")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the CSV here instead of to standard output."),
    ] = None,
    filter: Annotated[
        str | None, Option(metavar="KIND", help="Use this estimator instead of the model's.")
    ] = None,
    summary: Annotated[
        Path | None, Option(metavar="FILE.json", help="Write the outcomes, log-likelihood and mean NIS here.")
    ] = None,
    time: Annotated[
        str | None, Option(metavar="COLUMN", help="The time column, if not t, time, timestamp or t_ns.")
    ] = None,
    time_unit: Annotated[str, Option(metavar="s|ms|us|ns", help="The unit of the times.")] = "s",
    map: Annotated[
        list[str] | None,
        Option(
            metavar="SENSOR.CHANNEL=COLUMN", help="Take a channel or an input from this column. Repeatable."
        ),
    ] = None,
    as_arrived: Annotated[
        bool, Option("--as-arrived", help="Keep the log's order, and do what the service would have done.")
    ] = False,
) -> None:
    """Filter recorded logs, and write an estimate for each time as CSV."""
    from kfstream.logs.estimates_csv import column_names, write_estimates
    from kfstream.model.files import find_model
    from kfstream.model.loading import load_model
    from kfstream.replaying import run

    output, mapping = output or STANDARD_OUTPUT, _read_pairs(map or [])
    if output.suffix.lower() in _NOT_CSV:
        raise LogError(f"{output}: estimates are written as CSV; end the name with .csv")
    inputs = [find_model(model), *(log.expanduser() for log in logs)]
    refuse_overwriting([output, summary] if summary else [output], inputs)
    loaded = load_model(model, filter=filter)
    column_names(loaded.states, fleet=False)
    # Both are opened first, so that a wrong path is found before a long run, and spoils neither.
    with ExitStack() as files:
        summary_file = files.enter_context(whole_file(summary)) if summary else None
        with whole_file(output) as file:
            track = run.replay(
                loaded, logs, time=time, time_unit=time_unit, map=mapping, as_arrived=as_arrived
            )
            write_estimates(file, track.states, track.t_ns, track.x, track.P, track.id)
        if summary_file:
            summary_file.write(json.dumps(track.summary, indent=2).encode() + b"\n")
    outcomes = ", ".join(
        f"{count} {outcome}" for outcome, count in track.summary["outcomes"].items() if count
    )
    _log.info("%d estimate(s); %s", len(track), outcomes)


def _read_pairs(pairs: list[str]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for pair in pairs:
        channel, _, column = (part.strip() for part in pair.partition("="))
        if not (channel and column):
            raise LogError(f"--map: {quoted(pair)} should be SENSOR.CHANNEL=COLUMN")
        if mapping.setdefault(channel, column) != column:
            raise LogError(f"--map: gives {quoted(channel)} two columns")
    return mapping
