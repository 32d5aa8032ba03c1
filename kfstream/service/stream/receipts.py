"""What became of the measurements of one `send`."""

from dataclasses import dataclass, field
from typing import Any

from kfstream.protocol.outcomes import MOST_PROBLEMS, OUTCOMES


@dataclass(slots=True)
class Receipt:
    counts: list[int] = field(default_factory=lambda: [0] * len(OUTCOMES))
    problems: list[str] = field(default_factory=list)
    unfinished: int = 0  # jobs in the backlog that will add to it
    _reply: dict[str, Any] | None = None

    def note(self, problem: str) -> None:
        if len(self.problems) < MOST_PROBLEMS:
            self.problems.append(problem)

    def reply(self) -> dict[str, Any]:
        """Once given it stays the same, whatever becomes of a held measurement."""
        if self._reply is None:
            outcomes = {name: count for name, count in zip(OUTCOMES, self.counts, strict=True) if count}
            self._reply = {"outcomes": outcomes}
            if self.problems:
                self._reply["problems"] = self.problems[:]
        return self._reply
