"""The dashboard's web server, on loopback."""

import asyncio
import json
import logging
import os
import socket
from contextlib import suppress
from pathlib import Path

import uvicorn
from pydantic_core import to_json
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.routing import Mount, WebSocketRoute
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from kfstream import ServiceError
from kfstream_clients.dashboard.view import View
from kfstream_clients.watch.watcher import Watcher

_log = logging.getLogger("kfstream.dashboard")
_FRAME_S = 0.1
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def _with_headers(app: ASGIApp) -> ASGIApp:
    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await app(scope, receive, send_with_headers)

    return wrapped


def _is_own_page(headers: Headers) -> bool:
    """A browser lets any site open a socket to loopback. Only the Origin header says which site it is."""
    return headers.get("origin") == f"http://{headers.get('host')}"


def build_app(watcher: Watcher) -> ASGIApp:
    async def live(page: WebSocket) -> None:
        if not _is_own_page(page.headers):
            await page.close(1008)
            return
        await page.accept()
        view = View(watcher.fleet, watcher.address)
        # The page asks for each frame once it has drawn the last, so a slow or hidden one gets no backlog.
        with suppress(WebSocketDisconnect, RuntimeError, KeyError):
            while True:
                with suppress(ValueError, RecursionError):
                    view.choose(json.loads(await page.receive_text()))
                await page.send_text(to_json(view.update(), inf_nan_mode="null").decode())
                await asyncio.sleep(_FRAME_S)

    files = StaticFiles(directory=Path(__file__).with_name("page"), html=True)
    app = Starlette(routes=[WebSocketRoute("/live", live), Mount("/", _with_headers(files))])
    # Refuse other host names, which guards against DNS rebinding.
    return TrustedHostMiddleware(app, allowed_hosts=["127.0.0.1", "localhost"], www_redirect=False)


def run_dashboard(address: str, prefix: str, port: int) -> None:
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise ServiceError(
            "bind", f"cannot listen on port {port}: {os.strerror(error.errno or 0)}; choose with --port"
        ) from None
    with listener, suppress(KeyboardInterrupt), Watcher(address, prefix) as watcher:
        config = uvicorn.Config(
            build_app(watcher),
            log_level="error",
            lifespan="off",
            ws_max_size=1 << 16,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=1,
        )
        _log.info("dashboard on http://127.0.0.1:%d", listener.getsockname()[1])
        uvicorn.Server(config).run([listener])
