"""Work that is too long for one turn: deep rewinds, long gaps, large blocks.

It waits here and runs in slices, in order for each instance, while the other instances carry on.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

from kfstream.native.structs import IntMatrix
from kfstream.service.registry import Fleet
from kfstream.service.stream.receipts import Receipt
from kfstream.timeline.records import Results

Finish = Callable[[Results], None]


@dataclass(eq=False, slots=True)
class Job:
    fleet: Fleet
    id: str  # of the message that brought it
    rows: IntMatrix
    out: Results
    finish: Finish
    timelines: Collection[int]
    receipts: Collection[Receipt]
    done: int = 0
    blockers: int = 0  # timelines that have an earlier job


class Backlog:
    def __init__(self, most_rows: int) -> None:
        self.queues: dict[int, deque[Job]] = {}  # by timeline
        self.rows: Counter[str] = Counter()  # by id
        self.most_rows = most_rows
        self._runnable: deque[Job] = deque()
        self._refuse_until = 0.0

    def refuse_briefly(self) -> None:
        """Refuse input for slow instances for a second, because something waits for the backlog to empty."""
        self._refuse_until = time.monotonic() + 1

    def is_full(self, id: str) -> bool:
        return id in self.rows and (self.rows[id] >= self.most_rows or time.monotonic() < self._refuse_until)

    def add(self, job: Job) -> None:
        for timeline in job.timelines:
            job.blockers += timeline in self.queues
            self.queues.setdefault(timeline, deque()).append(job)
        for receipt in job.receipts:
            receipt.unfinished += 1
        self.rows[job.id] += len(job.rows)
        if not job.blockers:
            self._runnable.append(job)

    def work(self, seconds: float) -> None:
        """Give the jobs a slice each in turn: at least one, and more until the time is up."""
        deadline = time.monotonic() + seconds
        while self._runnable:
            job = self._runnable.popleft()
            job.done = job.fleet.run_slice(job.rows, job.out, job.done)
            if job.done < len(job.rows):
                self._runnable.append(job)
            else:
                self._finish(job)
            if time.monotonic() >= deadline:
                return

    def _finish(self, job: Job) -> None:
        for timeline in job.timelines:
            queue = self.queues[timeline]
            queue.popleft()
            if not queue:
                del self.queues[timeline]
                continue
            queue[0].blockers -= 1
            if not queue[0].blockers:
                self._runnable.append(queue[0])
        self.rows[job.id] -= len(job.rows)
        if not self.rows[job.id]:
            del self.rows[job.id]
        for receipt in job.receipts:
            receipt.unfinished -= 1
        job.finish(job.out)
