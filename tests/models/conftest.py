import pytest

from infida_models.storage.store import ModelStore


@pytest.fixture(scope="session")
def store(infida_home):
    """The store that all tests share, in which the tiny variants are built once."""
    return ModelStore(infida_home)
