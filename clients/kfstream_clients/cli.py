"""The commands that are clients of a service."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from kfstream.cli.log_settings import with_log_settings
from kfstream.cli.options import Connect, LogPaths
from kfstream.protocol.addresses import DEFAULT_ADDRESS

if TYPE_CHECKING:
    from kfstream.offline.formats.settings import LogSettings

Prefix = Annotated[str, Option(help="Only ids that start with this.")]


def demo(
    seconds: Annotated[
        float | None, Option(help="Stop after this long, with the errors' RMSE. Otherwise press Ctrl-C.")
    ] = None,
    seed: Annotated[int, Option(help="Seeds the sensors and their links.")] = 0,
    port: Annotated[
        int, Option(min=0, max=65533, help="The service's control port; 0 finds a free one.")
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the dashboard's address.")] = False,
) -> None:
    """Watch the service track two simulated, faulty sensors."""
    from kfstream_clients.demo.run import run_demo

    # The demo has a service of its own, which the settings for a real one must not reach.
    for name in [name for name in os.environ if name.startswith("KFSTREAM_")]:
        del os.environ[name]
    run_demo(seconds, seed, port, browse=not no_browser)


@with_log_settings
def publish(
    logs: LogPaths,
    speed: Annotated[
        float | None, Option(min=0, help="Times the recorded pace (default 1); 0 is flat out, as pipes are.")
    ] = None,
    to: Annotated[
        str | None,
        Option(
            metavar="MODEL[/KEY]",
            help="The filter to feed, unless the log's ids or the service's one model say.",
        ),
    ] = None,
    connect: Connect = DEFAULT_ADDRESS,
    *,
    settings: "LogSettings",
) -> None:
    """Send logs, or a pipe, to a running service. Every measurement is acknowledged."""
    from kfstream_clients.publish import publish_logs

    publish_logs(logs, settings, to, speed, connect)


def record(
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.jsonl", help="Else standard output.")
    ] = Path("-"),
    prefix: Prefix = "",
    seconds: Annotated[
        float | None, Option(min=0, help="Stop after this long. Otherwise press Ctrl-C.")
    ] = None,
    connect: Connect = DEFAULT_ADDRESS,
) -> None:
    """Write the live measurements, each with its estimate, as a log that `replay` and `publish` take."""
    from kfstream_clients.record import record_stream

    record_stream(output, prefix, seconds, connect)


def dashboard(
    connect: Connect = DEFAULT_ADDRESS,
    port: Annotated[
        int, Option(min=0, max=65535, help="The page's port on loopback; 0 finds a free one.")
    ] = 7410,
    prefix: Prefix = "",
) -> None:
    """Serve a page that shows each filter live."""
    from kfstream_clients.dashboard.server import run_dashboard

    run_dashboard(connect, prefix, port)


def monitor(
    connect: Connect = DEFAULT_ADDRESS,
    prefix: Prefix = "",
    as_json: Annotated[bool, Option("--json", help="Print lines of JSON.")] = False,
    interval: Annotated[
        float, Option(min=0.01, help="For lines: the least seconds between two of one filter.")
    ] = 1,
    seconds: Annotated[float | None, Option(min=0.1, help="Stop after this long.")] = None,
) -> None:
    """Show the fleet and one filter's plots in the terminal; or print lines, if piped."""
    from kfstream_clients.watch.watcher import Watcher

    with Watcher(connect, prefix) as watcher:
        if as_json or not sys.stdout.isatty():
            from kfstream_clients.monitor.lines import print_lines

            print_lines(watcher, as_json, interval, seconds)
        else:
            from kfstream_clients.monitor.app import Monitor

            Monitor(watcher, seconds).run()
