"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

DEFAULT_DATA = "kfstream-data"


def _seconds(given: str | float) -> float:
    from kfstream.stamps import read_duration

    try:
        return float(given)
    except ValueError:
        pass
    try:
        return read_duration(str(given))
    except ValueError as error:
        raise BadParameter(str(error)) from None


def seconds_option(help: str) -> Any:
    """A flag that takes a number of seconds, or a duration such as 10m."""
    return Option(parser=_seconds, metavar="DURATION", help=help)


Connect = Annotated[
    str, Option(metavar="ADDRESS", envvar="KFSTREAM_CONNECT", help="The service's control address.")
]
ModelName = Annotated[str, Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
LogPaths = Annotated[list[Path], Argument(metavar="LOG", help="Logs to be merged; - is standard input.")]
FilterKind = Annotated[
    str | None, Option(metavar="KIND", help="Instead of the model's: kf, ekf, ukf, steady, robust or lms.")
]
Gate = Annotated[
    float | None,
    Option(
        metavar="P", help="Give this gate, such as 0.999, to every sensor with none: it refuses outliers."
    ),
]
