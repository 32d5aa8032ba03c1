"""`kfstream demo`."""

import os
from typing import Annotated

from typer import Option


def demo(
    seconds: Annotated[
        float | None, Option(help="Stop after this long, with the errors' RMSE. Otherwise press Ctrl-C.")
    ] = None,
    seed: Annotated[int, Option(help="Seeds the sensors and their links.")] = 0,
    port: Annotated[
        int, Option(min=0, max=65533, help="The service's control port; 0 finds a free one.")
    ] = 0,
) -> None:
    """Watch the service track two simulated, faulty sensors."""
    from kfstream_clients.demo.run import run_demo

    # The demo has a service of its own, which the settings for a real one must not reach.
    for name in [name for name in os.environ if name.startswith("KFSTREAM_")]:
        del os.environ[name]
    run_demo(seconds, seed, port)
