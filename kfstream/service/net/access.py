"""Who may connect: CURVE, and a list of clients' keys."""

import logging
from collections.abc import Sequence
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from kfstream.errors import ServiceError
from kfstream.protocol.keys import Credentials, read_key_pair, read_public_key
from kfstream.protocol.sockets import Context, Socket

_log = logging.getLogger(__name__)
_DOMAIN = "kfstream"


class Access:
    def __init__(self, key: Path, allowed: Sequence[Path]) -> None:
        """Each of `allowed` is a public key's file, or a folder of them."""
        self._public, self._secret = read_key_pair(key)
        groups = (path.glob("*.key") if path.is_dir() else [path] for path in allowed)
        self._allowed = {read_public_key(file) for files in groups for file in sorted(files)}
        if not self._allowed:
            raise ServiceError(
                "bad_key", "no client is allowed: name their .key files, or a folder of them, with --allow"
            )

    def admit_self(self) -> Credentials:
        """For the front of a sharded service, which is a client of its shards."""
        self._allowed.add(self._public)
        return Credentials(self._public, self._secret, self._public)

    def start(self, context: Context) -> ThreadAuthenticator:
        """Before any socket is bound. The caller must stop it."""
        quiet = logging.getLogger("kfstream.authenticator")
        quiet.setLevel(logging.ERROR)
        authenticator = ThreadAuthenticator(context, log=quiet)
        authenticator.configure_curve_callback(_DOMAIN, self)
        authenticator.start()
        return authenticator

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._allowed:
            _log.warning("refused a client whose key is not allowed: %s", key.decode())
        return key in self._allowed

    def guard(self, socket: Socket) -> None:
        socket.setsockopt(zmq.CURVE_SERVER, 1)
        socket.setsockopt(zmq.CURVE_PUBLICKEY, self._public)
        socket.setsockopt(zmq.CURVE_SECRETKEY, self._secret)
        # Without these two, a missing authenticator would let every key in.
        socket.setsockopt(zmq.ZAP_DOMAIN, _DOMAIN.encode())
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)
