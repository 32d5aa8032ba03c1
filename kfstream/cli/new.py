"""`kfstream new`."""

import logging
import re
import sys
from itertools import takewhile
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kfstream.errors import ModelError
from kfstream.model.files import STARTER, bundled_names, bundled_path, find_model
from kfstream.model.text import read_model_text

_log = logging.getLogger(__name__)


def _description(name: str) -> str:
    """The first sentence of the comment that a bundled model starts with."""
    lines = takewhile(lambda line: line.startswith("#"), read_model_text(bundled_path(name)).splitlines())
    return re.split(r"(?<=\.) ", " ".join(line.lstrip("# ") for line in lines))[0]


def _list_bundled() -> None:
    """Through a pipe, standard output has only the names, for scripts. The descriptions go to standard error."""
    width = max(map(len, names := bundled_names()))
    described = "\n".join(f"{name:<{width}}  {_description(name)}" for name in names)
    print(described, file=sys.stdout if sys.stdout.isatty() else sys.stderr)
    if not sys.stdout.isatty():
        print("\n".join(names))


def new(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="Where to write it; else to standard output.")
    ] = None,
    source: Annotated[
        str | None, Option("--from", metavar="MODEL", help="Copy this bundled model instead.")
    ] = None,
    list_bundled: Annotated[bool, Option("--list", help="List and describe the bundled models.")] = False,
) -> None:
    """Write a commented model file to start from."""
    if list_bundled:
        _list_bundled()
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
