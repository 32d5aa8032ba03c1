import itertools

import pytest

from serving import Peer, walk

_numbers = itertools.count()


@pytest.fixture
def name():
    return f"m{next(_numbers):04}"


@pytest.fixture
def peer(service, name):
    """A plain peer of the shared service, where `name` is a random walk."""
    with Peer(service.port, name) as connected:
        assert connected.ask(op="put_model", model=walk(name))["ok"]
        yield connected
