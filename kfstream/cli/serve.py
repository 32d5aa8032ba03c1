"""`kfstream serve`."""

from contextlib import closing
from typing import Annotated

from typer import Argument, Option

from kfstream.errors import ModelError, ServiceError
from kfstream.protocol.addresses import DEFAULT_PORT, is_loopback


def serve(
    models: Annotated[
        list[str] | None, Argument(metavar="[MODEL]...", help="Model files, or names of bundled models.")
    ] = None,
    port: Annotated[
        int, Option(min=0, max=65533, help="The first of three ports in a row; 0 picks free ones.")
    ] = DEFAULT_PORT,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    memory: Annotated[bool, Option("--memory", help="Keep nothing on disk.")] = False,
    subscribe: Annotated[
        list[str] | None,
        Option(metavar="ENDPOINT", help="Also read from a sensor that binds its own PUB socket."),
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow listening beyond loopback, open to all.")
    ] = False,
) -> None:
    """Run the service: measurements in, live estimates out."""
    from kfstream.limits import DEFAULT_LIMITS
    from kfstream.loading import compile_model
    from kfstream.service.server import Server

    if not is_loopback(host) and not insecure:
        raise ServiceError(
            "insecure", f"on {host} anyone who can reach the ports could use the service; add --insecure"
        )
    compiled = [compile_model(model) for model in models or ()]
    names = [model.spec.name for model in compiled]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"two of the models are named {twice[0]!r}; give one another name")
    with closing(Server(host, port, subscribe or (), DEFAULT_LIMITS)) as server:
        server.run(compiled)
