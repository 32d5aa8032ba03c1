"""`kfstream keygen`."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def keygen(
    name: Annotated[Path, Argument(metavar="NAME", help="Such as server, or clients/sensor1.")],
) -> None:
    """Make a key pair: NAME.key, to hand out, and NAME.key_secret, to keep."""
    from kfstream.protocol.keys import write_key_pair

    print(*write_key_pair(name.expanduser()), sep="\n")
