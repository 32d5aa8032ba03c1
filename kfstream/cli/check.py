"""`kfstream check`."""

from typing import Annotated

from typer import Option

from kfstream.cli.options import FilterKind, ModelName
from kfstream.errors import ModelError


def check(
    model: ModelName,
    step: Annotated[
        float | None, Option(metavar="SECONDS", help="The time between readings, if the model has no period.")
    ] = None,
    filter: FilterKind = None,
) -> None:
    """Say what a model's sensors reveal, how well, and whether the filter will go blind."""
    from kfstream.analysis.check import Check
    from kfstream.loading import compile_model

    if step is not None and not 1e-9 <= step <= 1e8:
        raise ModelError("--step: should be a positive number of seconds")
    sections = Check(compile_model(model, filter=filter), step).sections()
    print("\n\n".join("\n  ".join([title, *lines]) for title, lines in sections.items()))
