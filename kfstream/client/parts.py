"""A request on its way, in one part for each shard that it concerns."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kfstream.errors import ServiceError

if TYPE_CHECKING:
    from kfstream.protocol.operations import Operation

Reply = dict[str, Any]


@dataclass(slots=True, eq=False)
class Call:
    number: int
    op: str
    id: Any
    packed: bytes
    future: Future[Reply]
    parts: int = 1
    answers: list[Reply | ServiceError] = field(default_factory=list)

    @property
    def operation(self) -> "Operation":
        """Only shards need it. It is imported late because pydantic would slow every client's start."""
        from kfstream.protocol.operations import OPERATIONS

        return OPERATIONS[self.op]

    def answer(self, answer: Reply | ServiceError) -> None:
        """Take the answer to one part. The last one completes the future."""
        self.answers.append(answer)
        if len(self.answers) < self.parts:
            return
        replies = [each for each in self.answers if isinstance(each, dict)]
        error = next((each for each in self.answers if isinstance(each, ServiceError)), None)
        if error is None:
            merge = self.operation.merge if self.parts > 1 else None
            self.future.set_result(replies[0] | merge(replies) if merge else replies[0])
        elif replies and self.op == "send":
            message = (
                f"{len(replies)} of {self.parts} shards took their rows of the block; from another: {error}"
            )
            self.future.set_exception(type(error)(error.code, message))
        else:
            self.future.set_exception(error)
