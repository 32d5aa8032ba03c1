"""What the service and the front both need around their loop: sockets, signals and the first log line."""

import logging
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

import zmq

from kfstream.errors import ServiceError
from kfstream.protocol.sockets import Context, Waker
from kfstream.service.net.ports import Ports, Upstream
from kfstream.service.settings import Settings

_log = logging.getLogger(__name__)


@contextmanager
def listening(settings: Settings) -> Iterator[tuple[Context, Ports, list[Upstream]]]:
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, linger=500)
        if settings.access:
            stack.callback(settings.access.start(context).stop)
        ports = Ports(context, settings.host, settings.port, settings.limits, settings.access)
        addresses = dict.fromkeys(settings.subscribe)
        yield context, ports, [Upstream(context, address, settings.limits) for address in addresses]


@contextmanager
def stopped_by_signals(stop: Callable[[], None], waker: Waker) -> Iterator[None]:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())
    signal.set_wakeup_fd(waker.write_fd, warn_on_full_buffer=False)
    try:
        yield
    finally:
        signal.set_wakeup_fd(-1)


@contextmanager
def with_flag_names() -> Iterator[None]:
    """At the start, errors name the flag `--replace` in place of the request's field `replace`."""
    try:
        yield
    except ServiceError as error:
        raise ServiceError(error.code, error.message.replace("use replace", "start with --replace")) from None


def log_ready(endpoints: dict[str, str], models: Iterable[str], shards: str = "") -> None:
    names = ", ".join(list(models)[:20]) or "none yet"
    _log.info(
        "serving on %s (measurements %s, estimates %s)%s; models: %s", *endpoints.values(), shards, names
    )
