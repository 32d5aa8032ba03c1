"""`kfstream inspect`."""

from typing import TYPE_CHECKING

from kfstream.cli.log_settings import with_log_settings
from kfstream.cli.options import LogPaths
from kfstream.cli.progress import progress_bars

if TYPE_CHECKING:
    from kfstream.offline.formats.settings import LogSettings


@with_log_settings
def inspect(logs: LogPaths, *, settings: "LogSettings") -> None:
    """Show what logs hold: their times, and their columns, sensors or topics."""
    from kfstream.offline.mapping.overview import overview

    with progress_bars() as progress:
        lines = list(overview(logs, settings, progress))
    for line in lines:
        print(line if line.isprintable() else ascii(line)[1:-1])
