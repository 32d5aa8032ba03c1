"""`kfstream new`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kfstream.errors import ModelError
from kfstream.model.files import STARTER, bundled_names, find_model
from kfstream.model.text import read_model_text

_log = logging.getLogger(__name__)


def new(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="Where to write it; else to standard output.")
    ] = None,
    source: Annotated[
        str | None, Option("--from", metavar="MODEL", help="Copy this bundled model instead.")
    ] = None,
    list_bundled: Annotated[bool, Option("--list", help="List the bundled models.")] = False,
) -> None:
    """Write a commented model file to start from."""
    if list_bundled:
        print("\n".join(bundled_names()))
        return
    text = read_model_text(find_model(source) if source else STARTER)
    if file is None:
        print(text, end="")
        return
    try:
        with file.expanduser().open("x", encoding="utf-8", errors="surrogateescape") as output:
            output.write(text)
    except FileExistsError:
        raise ModelError(f"{file}: exists already; choose another name") from None
    except OSError as error:
        raise ModelError(f"cannot write {file}: {error.strerror}") from None
    _log.info("wrote %s; edit it, then run `kfstream check %s`", file, file)
