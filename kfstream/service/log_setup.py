"""The service's log: lines with the time, rate-limited for each logger."""

import logging
import os
import time
from collections import Counter

_LINES_A_MINUTE = 20


class _RateLimit(logging.Filter):
    """Each logger has its own limit, so a flood of bad input cannot hide a failing disk."""

    def __init__(self) -> None:
        super().__init__()
        self._minute_ends = 0.0
        self._lines: Counter[str] = Counter()

    def filter(self, record: logging.LogRecord) -> bool:
        if (now := time.monotonic()) >= self._minute_ends:
            self._minute_ends, self._lines = now + 60, Counter()
        self._lines[record.name] += 1
        if self._lines[record.name] == _LINES_A_MINUTE:
            record.msg = f"{record.msg} [no more like this are logged this minute]"
        return self._lines[record.name] <= _LINES_A_MINUTE


def set_up_logging(prefix: str = "") -> None:
    logging.basicConfig()
    logging.getLogger("kfstream").setLevel(logging.INFO)
    # systemd's journal stamps each line itself.
    form = ("" if "JOURNAL_STREAM" in os.environ else "%(asctime)s ") + f"{prefix}%(message)s"
    for handler in logging.getLogger().handlers:
        handler.setFormatter(logging.Formatter(form, "%Y-%m-%d %H:%M:%S"))
        handler.addFilter(_RateLimit())
