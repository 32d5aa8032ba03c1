"""`kfstream export`."""

import json
import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Option

from kfstream.cli.options import DEFAULT_DATA
from kfstream.errors import LogError
from kfstream.offline.formats.output import STANDARD_OUTPUT, refuse_overwriting, whole_file

_log = logging.getLogger(__name__)


def export(
    data: Annotated[
        str, Option(metavar="DIR|URL", envvar="KFSTREAM_DATA", help="The service's folder or database.")
    ] = DEFAULT_DATA,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.jsonl", help="Write here instead of to standard output.")
    ] = STANDARD_OUTPUT,
    id: Annotated[str, Option(metavar="MODEL[/KEY]", help="Only this model's filters, or this one.")] = "",
) -> None:
    """Write the journal as a JSON Lines log, for `replay --as-arrived`. The service may be running."""
    from kfstream.store.export import exported_lines
    from kfstream.store.opening import open_data, require_layout

    if output.suffix.lower() in (".csv", ".tsv", ".parquet", ".gz"):
        raise LogError(f"{output}: the journal is written as JSON Lines; end the name with .jsonl")
    count = 0
    with closing(open_data(data, serving=False)) as stores:
        require_layout(stores)
        files = ("store.sqlite*", "layout-*/shard-*/store.sqlite*")
        refuse_overwriting([output], [path for pattern in files for path in Path(stores.name).glob(pattern)])
        with whole_file(output) as file:
            for line in exported_lines(stores, id.rstrip("/")):
                file.write(json.dumps(line).encode() + b"\n")
                count += 1
    _log.info("%d line(s)", count)
