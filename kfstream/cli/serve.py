"""`kfstream serve`."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from kfstream.cli.options import DEFAULT_DATA
from kfstream.errors import ModelError, ServiceError
from kfstream.protocol.addresses import DEFAULT_PORT, is_loopback, split_address

_MOST_SHARDS = 256  # a client has three sockets for each, and ZeroMQ allows it 1,023


def _setting(name: str, help: str, **more: Any) -> Any:
    return Option(f"--{name}", envvar=f"KFSTREAM_{name.upper().replace('-', '_')}", help=help, **more)


def serve(
    models: Annotated[
        list[str] | None,
        Argument(
            metavar="[MODEL]...", envvar="KFSTREAM_MODELS", help="Model files, or names of bundled models."
        ),
    ] = None,
    port: Annotated[
        int, _setting("port", "The first of three ports in a row; 0 picks free ones.", min=0, max=65533)
    ] = DEFAULT_PORT,
    host: Annotated[str, _setting("host", "The address to listen on.")] = "127.0.0.1",
    data: Annotated[
        str | None,
        _setting(
            "data", f"A folder or postgresql://... for the state; else ./{DEFAULT_DATA}.", metavar="DIR|URL"
        ),
    ] = None,
    memory: Annotated[bool, _setting("memory", "Keep nothing on disk.")] = False,
    subscribe: Annotated[
        list[str] | None,
        _setting("subscribe", "Also read from a sensor that binds its own PUB socket.", metavar="ENDPOINT"),
    ] = None,
    retain_size: Annotated[str, _setting("retain-size", "The most journal to keep.", metavar="SIZE")] = "1G",
    retain_age: Annotated[str, _setting("retain-age", "The oldest journal to keep.", metavar="AGE")] = "7d",
    expire: Annotated[
        str | None, _setting("expire", "Delete filters that are idle this long.", metavar="AGE")
    ] = None,
    replace: Annotated[
        bool, _setting("replace", "Delete stored filters whose model now has other states.")
    ] = False,
    limit: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Change a limit, as does KFSTREAM_LIMIT_NAME. Repeatable."),
    ] = None,
    key: Annotated[
        Path | None, _setting("key", "The server's .key_secret file, to require keys.", metavar="FILE")
    ] = None,
    allow: Annotated[
        list[Path] | None,
        _setting("allow", "A client's .key file, or a folder of them. Repeatable.", metavar="PATH"),
    ] = None,
    insecure: Annotated[bool, _setting("insecure", "Allow listening beyond loopback without keys.")] = False,
    metrics: Annotated[
        str | None, _setting("metrics", "Serve Prometheus metrics here.", metavar="[HOST:]PORT")
    ] = None,
    shards: Annotated[
        int | None,
        _setting(
            "shards",
            "Divide the filters among K processes; else as stored.",
            metavar="K",
            min=1,
            max=_MOST_SHARDS,
        ),
    ] = None,
    shard_port: Annotated[
        int,
        _setting(
            "shard-port",
            "The shards' first port, three for each; 0 picks free ones.",
            metavar="PORT",
            min=0,
            max=65533,
        ),
    ] = 0,
    ray: Annotated[
        str | None, _setting("ray", "Run the shards on the Ray cluster with this head.", metavar="HOST:PORT")
    ] = None,
    copy_from: Annotated[
        str | None,
        _setting("copy-from", "Fill an empty --data with the state stored here.", metavar="DIR|URL"),
    ] = None,
) -> None:
    """Run the service: measurements in, live estimates out."""
    from kfstream.cluster.startup import ClusterSettings, run
    from kfstream.limits import read_duration, read_limits, read_size
    from kfstream.loading import compile_model
    from kfstream.service.durability.journal import Retention
    from kfstream.service.log_setup import set_up_logging
    from kfstream.service.net.access import Access
    from kfstream.service.settings import Settings
    from kfstream.store.opening import is_database

    if memory and data and data != os.environ.get("KFSTREAM_DATA"):
        raise ServiceError("bad_setting", "--data and --memory (or KFSTREAM_MEMORY) cannot go together")
    if memory and copy_from:
        raise ServiceError("bad_setting", "--copy-from and --memory cannot go together")
    if ray and not (memory or is_database(data or "")):
        raise ServiceError(
            "bad_setting",
            "on Ray a shard can move to any machine, so it needs --data postgresql://... (or --memory)",
        )
    if allow and not key:
        raise ServiceError("bad_setting", "--allow needs the server's own --key; `kfstream keygen` makes one")
    if not (is_loopback(host) or key or insecure):
        raise ServiceError(
            "insecure",
            f"on {host} anyone who reaches the ports could use the service; give --key and --allow, or --insecure",
        )
    metrics_at = split_address(metrics if ":" in metrics else f"127.0.0.1:{metrics}") if metrics else None
    if metrics_at and not (is_loopback(metrics_at[0]) or insecure):
        raise ServiceError(
            "insecure", "keys do not guard the metrics, so serving them beyond loopback needs --insecure"
        )
    settings = Settings(
        host=host,
        port=port,
        subscribe=subscribe or (),
        retention=Retention(
            read_size("--retain-size", retain_size), read_duration("--retain-age", retain_age)
        ),
        limits=read_limits(limit or (), os.environ),
        expire=read_duration("--expire", expire) if expire else None,
        replace=replace,
        access=Access(key, allow or ()) if key else None,
        metrics=metrics_at,
    )
    compiled = [compile_model(model, limits=settings.limits) for model in models or ()]
    names = [model.spec.name for model in compiled]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"two of the models are named {twice[0]!r}; give one another name")
    set_up_logging()
    location = None if memory else data or DEFAULT_DATA
    run(
        settings,
        ClusterSettings(data=location, copy_from=copy_from, shards=shards, shard_port=shard_port, ray=ray),
        compiled,
    )
