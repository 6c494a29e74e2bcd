import pytest

from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.storage.store import ModelStore


@pytest.fixture(scope="session")
def built_in():
    family = load_catalog(built_in_catalogs()["yolov4"]).families["yolov4"]
    return {variant.name: variant for variant in family}


@pytest.fixture(scope="session")
def store(infida_home):
    """The store that all tests share, in which the tiny variants are built once."""
    return ModelStore(infida_home)
