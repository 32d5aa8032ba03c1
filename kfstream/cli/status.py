"""`kfstream status`."""

import json
import sys
from datetime import timedelta
from typing import Annotated

from typer import Option

from kfstream.cli.options import Connect
from kfstream.protocol.addresses import DEFAULT_ADDRESS


def status(
    connect: Connect = DEFAULT_ADDRESS,
    as_json: Annotated[bool, Option("--json", help="Print it as JSON.")] = False,
) -> None:
    """Show how a running service is doing. Exits with 1 if it is absent or cannot store."""
    from kfstream.client.blocking import Client

    with Client(connect) as client:
        hello, stats = client.hello(), client.stats()
    journal = stats["journal"]
    if as_json:
        print(json.dumps(hello | stats, indent=2))
    else:
        stored = f"{journal['bytes'] / 2**20:.1f} MiB in {journal['data']}" if journal else "none (--memory)"
        lines = {
            "service": f"kfstream {hello['version']} at {connect}, up {timedelta(seconds=round(stats['uptime']))}",
            **({"shards": len(hello["shards"])} if "forwarder" in hello else {}),
            "models": stats["models"],
            "filters": _counted(stats["instances"], stats["health"]),
            "measurements": _counted(sum(stats["outcomes"].values()), stats["outcomes"]),
            "rate": f"{stats['rates']['measurements']:,.0f} a second",
            **({"store": hello["store"]} if hello.get("store") else {}),
            "journal": f"FAILING: {journal['error']}" if journal and journal["error"] else stored,
        }
        for title, text in lines.items():
            print(f"{title:<14}{text}")
    if journal and journal["error"]:
        sys.exit(1)


def _counted(total: int, counts: dict[str, int]) -> str:
    parts = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
    return f"{total:,} ({parts})" if parts else "0"
