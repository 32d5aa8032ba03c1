"""Ports that stay free while a test's server is down, even if other test runs share the machine.

They lie below those that `--port 0` and the system choose from, and each run has a block of its own.
"""

import itertools
import random
import socket
from contextlib import ExitStack, suppress
from functools import cache

_FIRST, _LAST, _BLOCK = 10_000, 20_000, 300
_claim = socket.socket(socket.AF_UNIX)  # its name is released when the process ends, however that happens


@cache
def _own_ports():
    blocks = range(_FIRST, _LAST - _BLOCK, _BLOCK)
    for first in random.SystemRandom().sample(blocks, len(blocks)):
        with suppress(OSError):
            _claim.bind(f"\0kfstream tests {first}")
            return itertools.cycle(range(first, first + _BLOCK, 3))
    raise RuntimeError("other test runs have every block of ports")


def free_port():
    """The first of three in a row."""
    for first in itertools.islice(_own_ports(), _BLOCK // 3):
        with suppress(OSError), ExitStack() as held:
            for port in range(first, first + 3):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise RuntimeError("every port of this test run is in use")
