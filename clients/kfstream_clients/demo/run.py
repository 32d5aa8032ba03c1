"""The demo from start to finish."""

import logging
import os
import re
import signal
import sys
import threading
import time
import webbrowser
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

from rich.console import Console
from rich.live import Live

from kfstream import Client, Estimate, Subscription
from kfstream_clients.demo import view
from kfstream_clients.demo.children import Child, DemoError
from kfstream_clients.demo.scenes import LINK, Scene, scenes
from kfstream_clients.demo.score import Score

log = logging.getLogger("kfstream.demo")

_FRAME_SECONDS = 0.1
_LINE_SECONDS = 1.0
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def run_demo(seconds: float | None, seed: int, port: int, browse: bool) -> None:
    if seconds is not None and not 0.1 <= seconds <= 1e9:
        raise DemoError(f"--seconds must be from 0.1 to 1e9, not {seconds}")
    scores: list[Score] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt)
    with suppress(KeyboardInterrupt), ExitStack() as children:
        try:
            service = children.enter_context(
                Child("serve", "--memory", f"--port={port}", "aqm", "cart_pendulum")
            )
            address = _address_when_ready(service)
            dashboard = children.enter_context(Child("dashboard", "--port=0", f"--connect={address}"))
            with Client(address) as client:
                scores += map(Score, scenes(client.models()))
                for score in scores:
                    client.put_model(score.scene.model)
                page = _address_when_ready(dashboard)
                log.info("The service is on %s\nThe dashboard is on %s\n%s", address, page, view.LINK_TEXT)
                if browse and _has_browser():
                    threading.Thread(target=webbrowser.open, args=[page], daemon=True).start()
                estimates = client.subscribe("")  # before the sensors start, so that none is missed
                sensors = [
                    children.enter_context(_sensor(each.scene, address, seconds, seed)) for each in scores
                ]
                _watch(client, estimates, service, sensors, scores)
        finally:
            _ignore_signals()
    if any(score.newest for score in scores):
        print(view.summary(scores))


def _has_browser() -> bool:
    """With no desktop, `webbrowser` would start a text browser on top of our own display."""
    has_desktop = sys.platform in ("darwin", "win32") or any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
    )
    return has_desktop and sys.stdout.isatty()


def _interrupt(number: int, frame: FrameType | None) -> None:
    _ignore_signals()
    raise KeyboardInterrupt


def _ignore_signals() -> None:
    """An impatient second Ctrl-C must not cut the clean-up short."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _address_when_ready(service: Child) -> str:
    while True:
        for note in service.notes():
            if ready := re.match(r"(?:serving|dashboard) on (\w+://[\d.]+:\d+)", note):
                return ready[1]
            log.info("%s", note)
        _require_running(service)
        time.sleep(0.02)


def _require_running(service: Child) -> None:
    if service.finished():
        raise DemoError("the service was stopped")


def _sensor(scene: Scene, address: str, seconds: float | None, seed: int) -> Child:
    settings = {"connect": address, "model": scene.model["name"], "seed": seed, "seconds": seconds, **LINK}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items() if value is not None]
    return Child("sim", scene.simulator, *scene.flags, *flags)


def _watch(
    client: Client,
    estimates: Subscription[Estimate],
    service: Child,
    sensors: list[Child],
    scores: list[Score],
) -> None:
    """Scores estimates until the sensors end."""
    by_id = {score.scene.id: score for score in scores}
    with _display(scores) as show:
        ended = False
        while not ended:
            # A sensor ends only when the service has answered it, so one more frame brings the rest.
            ended = sum(sensor.finished() for sensor in sensors) == len(sensors)
            frame_end = time.monotonic() + _FRAME_SECONDS
            while (estimate := estimates.get(max(0.0, frame_end - time.monotonic()))) is not None:
                if estimate.id in by_id:
                    by_id[estimate.id].add(estimate)
                if not ended and time.monotonic() > frame_end:
                    break
            _require_running(service)  # or the next request would wait for a restart
            for score in scores:
                if score.newest:
                    score.outcomes = client.stats(score.scene.id)["outcomes"]
            show()


@contextmanager
def _display(scores: list[Score]) -> Iterator[Callable[[], None]]:
    console = Console()
    if console.is_terminal and not console.is_dumb_terminal:
        with Live(
            view.live(scores, console.width), console=console, auto_refresh=False, transient=True
        ) as live:
            yield lambda: live.update(view.live(scores, console.width), refresh=True)
        return

    next_line = time.monotonic() + _LINE_SECONDS

    def print_lines() -> None:
        nonlocal next_line
        if time.monotonic() >= next_line:
            next_line = time.monotonic() + _LINE_SECONDS
            print(*map(view.line, scores), sep="\n", flush=True)

    yield print_lines
