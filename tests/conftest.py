import os
import signal

import pytest

import kfstream
import launching
from database import Postgres, skip_or_fail, why_no_postgres
from serving import Service


@pytest.fixture(scope="session")
def service():
    """One service for all the tests that keep to models and ids of their own."""
    with Service("--memory") as running:
        yield running


@pytest.fixture(scope="module")
def client(service):
    with kfstream.Client(service.address) as connected:
        yield connected


@pytest.fixture(scope="session")
def postgres(request):
    skip_or_fail(request, why_no_postgres())
    with Postgres() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgresql"])
def location(request, tmp_path):
    """An empty place for `--data`, of each kind."""
    return (
        str(tmp_path / "data") if request.param == "sqlite" else request.getfixturevalue("postgres").new_url()
    )


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--cluster", action="store_true", help="fail, not skip, without PostgreSQL or Ray")
    parser.addoption("--long", action="store_true", help="run the tests in tests/stress at full size")


def is_thorough(config):
    return any(map(config.getoption, ("--slow", "--cluster", "--long")))


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the processes that the tests send it to.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    launching.forks = not is_thorough(config)
    os.environ.pop(
        "PYTHONDONTWRITEBYTECODE", None
    )  # or each process that is started compiles the sources again


def pytest_collection_modifyitems(config, items):
    is_chosen = is_thorough(config) or config.getoption("-m")
    if not is_chosen and not any("::" in argument for argument in config.args):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
