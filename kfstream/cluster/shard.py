"""One shard, serving in a thread of whatever process holds it."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future

from kfstream.errors import KfstreamError, ServiceError
from kfstream.service.log_setup import set_up_logging
from kfstream.service.server import Server
from kfstream.service.settings import Settings
from kfstream.service.startup import ready_to_run

_log = logging.getLogger(__name__)
# A shard's three endpoints, its `run` and its `store` if it has one, as `hello` gives them.
ShardInfo = dict[str, str]


class RunningShard:
    def __init__(self, settings: Settings, on_fault: Callable[[], None]) -> None:
        """`on_fault` is called if it fails after it has started."""
        set_up_logging(f"shard {settings.hash_range.shard}: ")
        self._started: Future[Server] = Future()
        self._thread = threading.Thread(
            target=self._run, args=[settings, on_fault], name="shard", daemon=True
        )
        self._thread.start()

    def _run(self, settings: Settings, on_fault: Callable[[], None]) -> None:
        try:
            with ready_to_run(settings) as server:
                self._started.set_result(server)
                server.run()
        except Exception as error:
            if not self._started.done():
                self._started.set_exception(error)
                return
            _log.error("ending: %s", error, exc_info=not isinstance(error, KfstreamError))
            on_fault()

    def info(self) -> ShardInfo | ServiceError:
        """Wait until it serves, or has failed to start."""
        try:
            core = self._started.result().core
        except KfstreamError as error:
            message = str(error).replace("--host and --port", "--host and --shard-port")
            return ServiceError(error.code, message)
        return core.shards[0] | {"run": core.run} | ({"store": core.store_id} if core.store_id else {})

    def stop(self) -> None:
        """Returns when it has finished what had arrived, and stored a snapshot."""
        if not self._started.exception():
            self._started.result().stop()
        self._thread.join()
