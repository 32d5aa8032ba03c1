"""`kfstream check`."""

from typing import Annotated

from typer import Option

from kfstream.cli.options import FilterKind, ModelName
from kfstream.errors import ModelError
from kfstream.stamps import read_duration


def check(
    model: ModelName,
    step: Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="The time between readings, such as 0.02 or 10m, if the model has no period.",
        ),
    ] = None,
    filter: FilterKind = None,
) -> None:
    """Say what a model's sensors reveal, how well, and whether the filter will go blind."""
    from kfstream.analysis.check import Check
    from kfstream.loading import compile_model

    def report(kind: str | None) -> None:
        sections = Check(compile_model(model, filter=kind), seconds).sections()
        print("\n\n".join("\n  ".join([title, *lines]) for title, lines in sections.items()))

    seconds = None if step is None else _read_step(step)
    try:
        report(filter)
    except ModelError as error:
        if "`kfstream check` says why" in str(error):  # there is no steady gain
            report("kf")
        raise


def _read_step(text: str) -> float:
    try:
        seconds = read_duration(text)
    except ValueError as error:
        raise ModelError(f"--step: {error}") from None
    if not 1e-9 <= seconds <= 1e8:
        raise ModelError("--step: should be a positive number of seconds, from 1e-9 to 1e8")
    return seconds
