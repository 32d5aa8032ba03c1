import pytest

from serving import Service


@pytest.fixture(scope="session")
def service():
    """One service for all the tests that keep to models and ids of their own."""
    with Service("--memory") as running:
        yield running


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the tests in tests/stress at full size")
