"""A request on its way, in one part for each shard that it concerns."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import msgpack

from kfstream.errors import ServiceError
from kfstream.protocol.sharding import merged, shard_of

Reply = dict[str, Any]
# The front carries these out itself. Changes to models go through it so that all shards see them in one order.
FOR_THE_FRONT = frozenset(("hello", "put_model", "try_model"))


@dataclass(slots=True, eq=False)
class Call:
    number: int
    op: str
    id: Any
    packed: bytes
    future: Future[Reply]
    parts: int = 1
    answers: list[Reply | ServiceError] = field(default_factory=list)

    def divide(self, shards: int) -> dict[int, bytes]:
        """The request for each shard."""
        if self.op in ("list", "subscribed") or (self.op == "stats" and self.id is None):
            return dict.fromkeys(range(shards), self.packed)
        if not isinstance(self.id, str):
            return {0: self.packed}
        if self.op != "send" or "/" in self.id or b"keys" not in self.packed:
            return {shard_of(self.id.encode(), shards): self.packed}
        from kfstream.protocol.splitting import split_body  # pydantic would double the client's import time

        request = msgpack.unpackb(self.packed, strict_map_key=False)
        bodies = split_body(self.id, request.get("body"), shards)
        return {shard: msgpack.packb(request | {"body": body}) for shard, body in bodies.items()}

    def answer(self, answer: Reply | ServiceError) -> None:
        """One part's. The last settles the future."""
        self.answers.append(answer)
        if len(self.answers) < self.parts:
            return
        replies = [each for each in self.answers if isinstance(each, dict)]
        error = next((each for each in self.answers if isinstance(each, ServiceError)), None)
        if error is None:
            self.future.set_result(merged(self.op, replies) if self.parts > 1 else replies[0])
        elif replies and self.op == "send":
            message = (
                f"{len(replies)} of {self.parts} shards took their rows of the block; from another: {error}"
            )
            self.future.set_exception(type(error)(error.code, message))
        else:
            self.future.set_exception(error)
