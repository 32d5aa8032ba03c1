"""The client for programs without asyncio."""

import builtins
import math
import time
import weakref
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Generic, Literal, Self, TypeVar, cast, overload

from numpy.typing import ArrayLike

from kfstream.client import calls
from kfstream.client.connection import Connection
from kfstream.client.pipeline import Pipeline
from kfstream.client.stream import PAUSES, Stream
from kfstream.protocol.addresses import DEFAULT_ADDRESS
from kfstream.protocol.estimates import Estimate, Event, read_estimate
from kfstream.protocol.keys import Credentials, PathLike

Item = TypeVar("Item", bound=Estimate | Event)


class Subscription(Generic[Item]):
    """Estimates as they are published. It carries on across a restart of the service. Use it from one thread."""

    def __init__(self, client: "Client", stream: Stream) -> None:
        self._client = client  # which owns the sockets
        self._stream = stream

    def get(self, timeout: float | None = None) -> Item | None:
        """The next item, or None after `timeout` seconds."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while not self._stream.socket.closed:
            if (item := self._stream.take()) is not None:
                return cast(Item, item)
            if (left := deadline - time.monotonic()) <= 0:
                break
            self._stream.socket.poll(math.ceil(min(left, self._stream.longest_wait) * 1000))
        return None

    def close(self) -> None:
        self._stream.socket.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item:
        if (item := self.get()) is None:
            raise StopIteration
        return item

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Client:
    """A connection to a service, which threads may share. A refused request raises `ServiceError`.

    After `timeout` seconds of silence a call raises `NoServiceError`. The default is 3 s for the first
    contact and 10 s later, which rides out a restart. For a service with keys, `key` is the client's
    .key_secret file and `server_key` the server's .key file; else KFSTREAM_CLIENT_KEY and KFSTREAM_SERVER_KEY.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        timeout: float | None = None,
        key: PathLike | None = None,
        server_key: PathLike | None = None,
    ) -> None:
        self._connection = Connection(address, timeout, Credentials.find(key, server_key))
        self._pipeline = Pipeline()
        weakref.finalize(self, self._connection.close)

    def _ask(self, request: dict[str, Any]) -> dict[str, Any]:
        return self._connection.submit(request).result()

    def hello(self) -> dict[str, Any]:
        """The service's `protocol`, `version`, `run`, `store` and `shards`."""
        return calls.content(self._ask(calls.request("hello")))

    def put_model(self, model: Any, *, replace: bool = False) -> str:
        """Add or change a model: a path, a bundled name, a dict or a `Model`. Returns its name.

        Instances keep their state. If some cannot, that is refused, unless `replace` lets them be deleted.
        """
        return str(self._ask(calls.put_model(model, replace))["name"])

    def models(self) -> dict[str, dict[str, Any]]:
        """Each model's content, by name."""
        return calls.read_models(self._ask(calls.request("models")))

    def create(
        self, id: str, *, params: Mapping[str, float] | None = None, initial: Mapping[str, Any] | None = None
    ) -> None:
        """Create an instance ahead of its first measurement, with its own parameters or start."""
        self._ask(calls.request("create", id=id, params=params, initial=initial))

    def reset(
        self, id: str, *, params: Mapping[str, float] | None = None, initial: Mapping[str, Any] | None = None
    ) -> None:
        """Put an instance back to its prior, ready for any clock."""
        self._ask(calls.request("reset", id=id, params=params, initial=initial))

    def delete(self, id: str) -> None:
        self._ask(calls.request("delete", id=id))

    def list(self, prefix: str = "") -> builtins.list[str]:
        """The ids that start with `prefix`."""
        return builtins.list(self._ask(calls.request("list", id=prefix))["ids"])

    def send(self, id: str, body: Any = None, **measurement: Any) -> Counter[str]:
        """Send a measurement by its fields (`t=`, `z=`, ...), or a body such as a list of them.

        Returns a count by outcome. The reason for each refusal is logged.
        """
        return calls.outcomes(id, self._ask(calls.send(id, body, measurement)))

    def enqueue(self, id: str, body: Any = None, **measurement: Any) -> None:
        """`send` without waiting for the answer, unless thousands are unanswered. It may raise for an earlier one."""
        while oldest := self._pipeline.to_wait_for():
            oldest.exception()
        self._pipeline.add(id, self._connection.submit(calls.send(id, body, measurement)))

    def flush(self) -> Counter[str]:
        """Wait until all that was enqueued is stored. Returns its count by outcome, since the last flush."""
        while oldest := self._pipeline.to_wait_for(leaving=0):
            oldest.exception()
        return self._pipeline.take_outcomes()

    def send_block(
        self,
        id: str,
        t_ns: ArrayLike,
        z: ArrayLike,
        *,
        sensor: str | None = None,
        keys: Sequence[str] | None = None,
    ) -> Counter[str]:
        """Send arrays: a row of `z` for each stamp. With `keys`, one for each row, `id` is the model's name."""
        return self.send(id, calls.block(t_ns, z, sensor, keys))

    def get(self, id: str) -> Estimate:
        """The newest estimate."""
        return read_estimate(self._ask(calls.request("get", id=id))["estimate"])

    def forecast(self, id: str, t: float | None = None, *, t_ns: int | None = None) -> Estimate:
        """The estimate for a later time. The filter is unchanged."""
        return read_estimate(self._ask(calls.request("forecast", id=id, t=t, t_ns=t_ns))["estimate"])

    def smooth(self, id: str, t: float | None = None, *, t_ns: int | None = None) -> Estimate:
        """The estimate for a time within the window, in the light of all that has come since."""
        return read_estimate(self._ask(calls.request("smooth", id=id, t=t, t_ns=t_ns))["estimate"])

    def stats(self, id: str | None = None) -> dict[str, Any]:
        """Counts and rates, of one instance or of the service."""
        return calls.content(self._ask(calls.request("stats", id=id)))

    @overload
    def subscribe(self, prefix: str = "", *, events: Literal[False] = False) -> Subscription[Estimate]: ...
    @overload
    def subscribe(self, prefix: str = "", *, events: bool) -> Subscription[Estimate | Event]: ...
    def subscribe(self, prefix: str = "", *, events: bool = False) -> Subscription[Any]:
        """The estimates, and optionally events, of ids that start with `prefix`. End it with "\\0" for one id.

        The subscription is live when this returns.
        """
        stream = Stream(self._connection, self.hello(), prefix, events)
        for pause in PAUSES:
            stream.follow()
            stream.socket.poll(0)  # lets the socket pass its subscriptions on
            if self._ask(stream.question)["subscribed"]:
                return Subscription(self, stream)
            time.sleep(pause)
        raise stream.give_up()

    def close(self) -> None:
        """Flush, then close the connection and its subscriptions."""
        try:
            self.flush()
        finally:
            self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
