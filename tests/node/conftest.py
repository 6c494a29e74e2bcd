import pytest

from infida_models.catalog import built_in_catalogs, load_catalog
from infida_models.storage.store import ModelStore


@pytest.fixture(scope="session")
def tiny_288p():
    """The smallest built-in model that needs no quantizing, ready in the tests' own home."""
    family = load_catalog(built_in_catalogs()["yolov4"]).families["yolov4"]
    variant = next(variant for variant in family if variant.name == "tiny-288p")
    ModelStore().ensure(variant)
    return variant
