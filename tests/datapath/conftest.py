import pytest

from tests.support.datapath import Box


@pytest.fixture(scope="session")
def _shared_box():
    return Box()


@pytest.fixture
def box(_shared_box):
    """A router with the default constants and no routes. Loading one a test would be slow."""
    yield _shared_box
    _shared_box.reset()
