"""The client for asyncio. Each method is the twin of one of `Client`."""

import asyncio
import builtins
import weakref
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Generic, Literal, Self, TypeVar, cast, overload

import zmq.asyncio
from numpy.typing import ArrayLike

from kfstream.client import calls
from kfstream.client.connection import Connection
from kfstream.client.pipeline import Pipeline
from kfstream.client.stream import PAUSES, Stream
from kfstream.protocol.addresses import DEFAULT_ADDRESS
from kfstream.protocol.estimates import Estimate, Event, read_estimate
from kfstream.protocol.keys import Credentials, PathLike

Item = TypeVar("Item", bound=Estimate | Event)
_ITEMS_BETWEEN_YIELDS = 64


class AsyncSubscription(Generic[Item]):
    """Estimates as they are published. It is live once awaited, and before its client's next request."""

    def __init__(self, client: "AsyncClient", prefix: str, events: bool) -> None:
        self._client = client
        self._closed = False
        self._stream: Stream | None = None
        self._waiter: zmq.asyncio.Socket | None = None
        self._taken = 0
        self._opening = asyncio.ensure_future(self._open(prefix, events))

    async def _open(self, prefix: str, events: bool) -> None:
        connection = self._client._connection
        hello = await asyncio.wrap_future(connection.submit(calls.request("hello")))
        stream = self._stream = Stream(connection, hello, prefix, events)
        for pause in PAUSES:
            stream.follow()
            stream.socket.poll(0)
            if (await asyncio.wrap_future(connection.submit(stream.question)))["subscribed"]:
                self._waiter = zmq.asyncio.Socket.from_socket(stream.socket)
                return
            await asyncio.sleep(pause)
        raise stream.give_up()

    async def _opened(self) -> Self:
        if not self._closed:
            await asyncio.shield(self._opening)
        return self

    async def get(self, timeout: float | None = None) -> Item | None:
        """The next item, or None after `timeout` seconds."""
        await self._opened()
        self._taken += 1
        if self._taken % _ITEMS_BETWEEN_YIELDS == 0:
            await asyncio.sleep(0)  # a steady flow must not starve the other tasks
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._stream and self._waiter and not self._closed:
                    if (item := self._stream.take()) is not None:
                        return cast(Item, item)
                    # Closing cancels the poll; `wait` keeps that from cancelling our caller.
                    readable = asyncio.ensure_future(self._waiter.poll())
                    try:
                        await asyncio.wait([readable], timeout=self._stream.longest_wait)
                    finally:
                        readable.cancel()
        return None

    def close(self) -> None:
        self._closed = True
        self._opening.cancel()
        self._client._subscriptions.discard(self)
        if self._waiter is not None:
            self._waiter.close()
        elif self._stream is not None:
            self._stream.socket.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self._opened().__await__()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Item:
        if (item := await self.get()) is None:
            raise StopAsyncIteration
        return item

    async def __aenter__(self) -> Self:
        return await self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class AsyncClient:
    """`Client` for asyncio. Requests from concurrent tasks are pipelined."""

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
        self._subscriptions: weakref.WeakSet[AsyncSubscription[Any]] = weakref.WeakSet()
        weakref.finalize(self, self._connection.close)

    async def _submit(self, request: dict[str, Any]) -> Future[dict[str, Any]]:
        if opening := [each._opening for each in self._subscriptions if not each._opening.done()]:
            await asyncio.wait(opening)
        return self._connection.submit(request)

    async def _ask(self, request: dict[str, Any]) -> dict[str, Any]:
        return await asyncio.wrap_future(await self._submit(request))

    async def hello(self) -> dict[str, Any]:
        return calls.content(await self._ask(calls.request("hello")))

    async def put_model(self, model: Any, *, replace: bool = False) -> str:
        return str((await self._ask(calls.put_model(model, replace)))["name"])

    async def models(self) -> dict[str, dict[str, Any]]:
        return calls.read_models(await self._ask(calls.request("models")))

    async def create(
        self, id: str, *, params: Mapping[str, float] | None = None, initial: Mapping[str, Any] | None = None
    ) -> None:
        await self._ask(calls.request("create", id=id, params=params, initial=initial))

    async def reset(
        self, id: str, *, params: Mapping[str, float] | None = None, initial: Mapping[str, Any] | None = None
    ) -> None:
        await self._ask(calls.request("reset", id=id, params=params, initial=initial))

    async def delete(self, id: str) -> None:
        await self._ask(calls.request("delete", id=id))

    async def list(self, prefix: str = "") -> builtins.list[str]:
        return builtins.list((await self._ask(calls.request("list", id=prefix)))["ids"])

    async def send(self, id: str, body: Any = None, **measurement: Any) -> Counter[str]:
        return calls.outcomes(id, await self._ask(calls.send(id, body, measurement)))

    async def enqueue(self, id: str, body: Any = None, **measurement: Any) -> None:
        while oldest := self._pipeline.to_wait_for():
            await asyncio.gather(asyncio.wrap_future(oldest), return_exceptions=True)
        self._pipeline.add(id, await self._submit(calls.send(id, body, measurement)))

    async def flush(self) -> Counter[str]:
        while oldest := self._pipeline.to_wait_for(leaving=0):
            await asyncio.gather(asyncio.wrap_future(oldest), return_exceptions=True)
        return self._pipeline.take_outcomes()

    async def send_block(
        self,
        id: str,
        t_ns: ArrayLike,
        z: ArrayLike,
        *,
        sensor: str | None = None,
        keys: Sequence[str] | None = None,
    ) -> Counter[str]:
        return await self.send(id, calls.block(t_ns, z, sensor, keys))

    async def get(self, id: str) -> Estimate:
        return read_estimate((await self._ask(calls.request("get", id=id)))["estimate"])

    async def forecast(self, id: str, t: float | None = None, *, t_ns: int | None = None) -> Estimate:
        return read_estimate((await self._ask(calls.request("forecast", id=id, t=t, t_ns=t_ns)))["estimate"])

    async def smooth(self, id: str, t: float | None = None, *, t_ns: int | None = None) -> Estimate:
        return read_estimate((await self._ask(calls.request("smooth", id=id, t=t, t_ns=t_ns)))["estimate"])

    async def stats(self, id: str | None = None) -> dict[str, Any]:
        return calls.content(await self._ask(calls.request("stats", id=id)))

    @overload
    def subscribe(
        self, prefix: str = "", *, events: Literal[False] = False
    ) -> AsyncSubscription[Estimate]: ...
    @overload
    def subscribe(self, prefix: str = "", *, events: bool) -> AsyncSubscription[Estimate | Event]: ...
    def subscribe(self, prefix: str = "", *, events: bool = False) -> AsyncSubscription[Any]:
        subscription: AsyncSubscription[Any] = AsyncSubscription(self, prefix, events)
        self._subscriptions.add(subscription)
        return subscription

    async def close(self) -> None:
        for subscription in builtins.list(self._subscriptions):
            subscription.close()
        try:
            await self.flush()
        finally:
            self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
