import pytest


@pytest.fixture
def long(request):
    """`make stress` runs these tests at full size, and shows their figures."""
    return request.config.getoption("--long")
