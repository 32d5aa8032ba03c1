"""The few control requests that a simulator makes, on nothing but pyzmq and msgpack."""

from typing import Any

import msgpack
import zmq

from kfstream.errors import NoServiceError, ServiceError, quoted

PATIENCE_SECONDS = 3


class Control:
    def __init__(self, context: zmq.Context[Any], address: str) -> None:
        self._address = address
        self._socket = context.socket(zmq.REQ)
        self._socket.linger = 0
        self._socket.sndtimeo = self._socket.rcvtimeo = PATIENCE_SECONDS * 1000
        try:
            self._socket.connect(address)
        except zmq.ZMQError as error:
            raise ServiceError(
                "bad_address", f"cannot connect to {quoted(address)}: write it like tcp://127.0.0.1:7400"
            ) from error

    def measurements_endpoint(self) -> str:
        return str(self._ask(op="hello")["shards"][0]["measurements"])

    def start_afresh(self, id: str) -> None:
        """A new run is a new system on a new clock: an earlier run's filter would refuse it as too old."""
        try:
            self._ask(op="reset", id=id)
        except NoServiceError:
            raise
        except ServiceError:
            self._ask(op="create", id=id)

    def outcomes(self, id: str) -> dict[str, int]:
        return dict(self._ask(op="stats", id=id)["outcomes"])

    def _ask(self, **request: str) -> Any:
        try:
            self._socket.send(msgpack.packb(request))
            reply = msgpack.unpackb(self._socket.recv())
        except zmq.Again:
            raise NoServiceError(
                "no_service",
                f"no service answered at {self._address} within {PATIENCE_SECONDS} s: "
                "start one with `kfstream serve aqm cart_pendulum`, or write a log with -o",
            ) from None
        if not reply["ok"]:
            raise ServiceError(reply["error"]["code"], reply["error"]["message"])
        return reply
