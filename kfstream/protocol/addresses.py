"""Addresses, ids and topics."""

import ipaddress
import re

from kfstream.errors import ServiceError, quoted

DEFAULT_PORT = 7400
DEFAULT_ADDRESS = f"tcp://127.0.0.1:{DEFAULT_PORT}"
SOCKETS = ("control", "measurements", "estimates")
# No id starts with this, so a subscription to it matches nothing and can serve as a marker.
MARKER = b"\0"
EVERY_INTERFACE = ("0.0.0.0", "*", "::")


def endpoint(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def split_address(address: str) -> tuple[str, int]:
    """The host and port of `tcp://HOST:PORT`. The scheme may be left out."""
    match = re.fullmatch(r"(?:tcp://)?(?:\[([0-9a-fA-F:.]+)\]|([\w.*-]+)):([0-9]{1,5})", address)
    if not match or not 0 < int(match[3]) < 65536:
        raise ServiceError("bad_address", f"{quoted(address)} is not an address such as {DEFAULT_ADDRESS}")
    return match[1] or match[2], int(match[3])


def reachable(advertised: str, control: str) -> str:
    """An endpoint from `hello`, for a peer that reached the service at `control`."""
    host, port = split_address(advertised)
    return endpoint(split_address(control)[0], port) if host in EVERY_INTERFACE else advertised


def from_here(advertised: str) -> str:
    """One of the service's own endpoints, for another of its processes."""
    loopback = "::1" if "[" in advertised else "127.0.0.1"
    return reachable(advertised, endpoint(loopback, DEFAULT_PORT))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def estimate_topic(id: str) -> bytes:
    return id.encode() + b"\0"


def event_topic(id: str) -> bytes:
    return b"!" + estimate_topic(id)
