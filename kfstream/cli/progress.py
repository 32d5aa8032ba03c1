"""A progress bar for each log that takes a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_SHOWN_AFTER_S = 0.5


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """Gives a function that takes a log's name and the share of it that is read. It draws only on a terminal."""
    started, tasks = time.monotonic(), dict[str, Any]()
    bars: Any = None

    def report(name: str, share: float) -> None:
        nonlocal bars
        if bars is None and sys.stderr.isatty() and time.monotonic() > started + _SHOWN_AFTER_S:
            from rich.console import Console
            from rich.progress import Progress, TextColumn

            columns = TextColumn("{task.description}", markup=False), *Progress.get_default_columns()[1:]
            bars = stack.enter_context(
                Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            )
        if bars is not None:
            tasks[name] = tasks[name] if name in tasks else bars.add_task(name, total=1)
            bars.update(tasks[name], completed=share)

    with ExitStack() as stack:
        yield report
