"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kfstream.errors import LogError, quoted

DEFAULT_DATA = Path("kfstream-data")

Connect = Annotated[
    str, Option(metavar="ADDRESS", envvar="KFSTREAM_CONNECT", help="The service's control address.")
]
ModelName = Annotated[str, Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
LogPaths = Annotated[list[Path], Argument(metavar="LOG", help="CSV or JSON Lines files, to be merged.")]
FilterKind = Annotated[
    str | None, Option(metavar="KIND", help="Instead of the model's: kf, ekf, ukf, steady, robust or lms.")
]
TimeColumn = Annotated[
    str | None, Option(metavar="COLUMN", help="The time column, if not t, time, timestamp or t_ns.")
]
TimeUnit = Annotated[str, Option(metavar="s|ms|us|ns", help="The unit of the times.")]
ColumnMap = Annotated[
    list[str] | None,
    Option(metavar="SENSOR.CHANNEL=COLUMN", help="Take a channel or an input from this column. Repeatable."),
]


def read_pairs(pairs: list[str]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for pair in pairs:
        channel, _, column = (part.strip() for part in pair.partition("="))
        if not (channel and column):
            raise LogError(f"--map: {quoted(pair)} should be SENSOR.CHANNEL=COLUMN")
        if mapping.setdefault(channel, column) != column:
            raise LogError(f"--map: gives {quoted(channel)} two columns")
    return mapping
