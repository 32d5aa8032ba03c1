"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

DEFAULT_DATA = "kfstream-data"

Connect = Annotated[
    str, Option(metavar="ADDRESS", envvar="KFSTREAM_CONNECT", help="The service's control address.")
]
ModelName = Annotated[str, Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
LogPaths = Annotated[list[Path], Argument(metavar="LOG", help="Logs to be merged; - is standard input.")]
FilterKind = Annotated[
    str | None, Option(metavar="KIND", help="Instead of the model's: kf, ekf, ukf, steady, robust or lms.")
]
