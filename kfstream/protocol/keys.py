"""CURVE keys, in ZeroMQ's own certificate files."""

import os
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth.certs import create_certificates, load_certificate
from zmq.utils import z85

from kfstream.errors import ServiceError
from kfstream.protocol.sockets import Socket

PathLike = str | os.PathLike[str]


def _read(path: PathLike) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(Path(path).expanduser())
        if any(len(key) != 40 or not z85.decode(key) for key in (public, secret or public)):
            raise ValueError
    except OSError as error:
        raise ServiceError("bad_key", f"{path}: {error.strerror or 'no such key file'}") from None
    except Exception:
        raise ServiceError("bad_key", f"{path}: is not a key file; `kfstream keygen` makes them") from None
    return public, secret


def read_public_key(path: PathLike) -> bytes:
    return _read(path)[0]


def read_key_pair(path: PathLike) -> tuple[bytes, bytes]:
    public, secret = _read(path)
    if secret is None:
        raise ServiceError("bad_key", f"{path}: is only a public key; give the .key_secret file")
    return public, secret


def write_key_pair(name: Path) -> list[str]:
    """NAME.key, to hand out, and NAME.key_secret, which only its owner can read."""
    paths = [Path(f"{name}.key"), Path(f"{name}.key_secret")]
    if existing := [path for path in paths if os.path.lexists(path)]:
        raise ServiceError("bad_key", f"{existing[0]}: exists already; choose another name")
    try:
        name.parent.mkdir(parents=True, exist_ok=True)
        paths[1].touch(0o600, exist_ok=False)
        return list(create_certificates(name.parent, name.name))
    except OSError as error:
        raise ServiceError("bad_key", f"cannot write {paths[1]}: {error.strerror}") from None


@dataclass(frozen=True, repr=False)
class Credentials:
    """A client's key pair, and the public key of its server."""

    public: bytes
    secret: bytes
    server: bytes

    @classmethod
    def find(cls, key: PathLike | None = None, server_key: PathLike | None = None) -> "Credentials | None":
        """From these files, or else from those that the environment names."""
        key = key or os.environ.get("KFSTREAM_CLIENT_KEY")
        server_key = server_key or os.environ.get("KFSTREAM_SERVER_KEY")
        if not key and not server_key:
            return None
        if not key or not server_key:
            raise ServiceError(
                "bad_key",
                "a client needs both its own secret key (KFSTREAM_CLIENT_KEY) "
                "and the server's public one (KFSTREAM_SERVER_KEY)",
            )
        return cls(*read_key_pair(key), read_public_key(server_key))

    def show_on(self, socket: Socket) -> None:
        socket.setsockopt(zmq.CURVE_PUBLICKEY, self.public)
        socket.setsockopt(zmq.CURVE_SECRETKEY, self.secret)
        socket.setsockopt(zmq.CURVE_SERVERKEY, self.server)
