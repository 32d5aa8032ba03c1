"""SIGINT and SIGTERM as a flag, so that a run ends between messages and never inside one."""

import signal
import time
from types import FrameType

CHECK_SECONDS = 0.05  # no wait goes longer than this without a look at the flag


class Stop:
    def __init__(self) -> None:
        self.requested = False

    def __enter__(self) -> "Stop":
        self._handlers = {
            number: signal.signal(number, self._request) for number in (signal.SIGINT, signal.SIGTERM)
        }
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def sleep_until(self, deadline: float) -> None:
        while not self.requested and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(left, CHECK_SECONDS))

    def _request(self, number: int, frame: FrameType | None) -> None:
        self.requested = True
