import pytest

from serving import Service


@pytest.fixture(scope="session")
def service():
    """One service for all the tests that keep to models and ids of their own."""
    with Service("--memory") as running:
        yield running
