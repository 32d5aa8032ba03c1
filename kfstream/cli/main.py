"""The `kfstream` command. Commands import what they need when they run, so `--help` is quick."""

import logging
import os
import sys
from importlib.metadata import entry_points

import typer

from kfstream.cli.check import check
from kfstream.cli.export import export
from kfstream.cli.fit import fit
from kfstream.cli.inspect import inspect
from kfstream.cli.keygen import keygen
from kfstream.cli.new import new
from kfstream.cli.replay import replay
from kfstream.cli.serve import serve
from kfstream.cli.status import status
from kfstream.errors import KfstreamError


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="A Kalman filter service: a model file in, live estimates out.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for built_in in (new, check, serve, status, inspect, replay, fit, export, keygen):
        app.command()(built_in)
    for entry in entry_points(group="kfstream.commands"):
        command = entry.load()
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=entry.name)
        else:
            app.command(entry.name)(command)
    return app


def main() -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("kfstream").setLevel(logging.INFO)
    try:
        build_app()(prog_name="kfstream")
    except KfstreamError as error:
        sys.exit(f"error: {error}")
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
