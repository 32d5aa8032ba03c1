"""The monitors as a user runs them: the dashboard in Chromium, and the monitor on a terminal."""

import fcntl
import os
import pty
import re
import shutil
import socket
import struct
import subprocess
import sys
import termios
import threading
from contextlib import contextmanager, suppress

import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from kfstream_clients.dashboard.server import build_app

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(not CHROMIUM, reason="there is no chromium on PATH")
expect.set_options(timeout=30_000)
_OFFLINE = [
    "--disable-background-networking",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def running(*words, **popen):
    with subprocess.Popen([sys.executable, "-m", "kfstream", *map(str, words)], **popen) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def dashboard(address):
    """Its process, with `url` set."""
    with running("dashboard", "--port=0", "--connect", address, stderr=subprocess.PIPE, text=True) as process:
        process.url = re.search(r"http://\S+", process.stderr.readline())[0]
        yield process


@contextmanager
def browser_page(url):
    """Fails if the page logs an error, opens a dialog or asks another server for anything."""
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE).new_page(), []
        page.set_viewport_size({"width": 1400, "height": 1000})
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.goto(url)
        yield page
        assert not faults


class Terminal:
    def __init__(self, process, master):
        self.process, self._master, self.output = process, master, b""
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with suppress(OSError):
            while chunk := os.read(self._master, 1 << 16):
                self.output = self.output[-(1 << 20) :] + chunk

    def type(self, keys):
        """`output` then holds only what is drawn after this."""
        self.output = b""
        os.write(self._master, keys.encode())


@contextmanager
def terminal_monitor(address):
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 45, 160, 0, 0))
    environment = os.environ | {"TERM": "xterm-256color", "COLUMNS": "160", "LINES": "45"}
    try:
        with running(
            "monitor", "--connect", address, stdin=slave, stdout=slave, stderr=slave, env=environment
        ) as process:
            yield Terminal(process, master)
    finally:
        os.close(slave)
        os.close(master)


@contextmanager
def page_of(watcher):
    """The dashboard of a watcher that the test has made up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        config = uvicorn.Config(
            build_app(watcher), log_config=None, lifespan="off", timeout_graceful_shutdown=1
        )
        thread = threading.Thread(target=(server := uvicorn.Server(config)).run, args=[[listener]])
        thread.start()
        try:
            with browser_page(f"http://127.0.0.1:{listener.getsockname()[1]}") as page:
                yield page
        finally:
            server.should_exit = True
            thread.join()
