import pytest

from tests.live import Cluster, real_pair


@pytest.fixture(scope="package")
def detector(tmp_path_factory):
    """Real tiny-416p in the cloud, behind an edge that can only forward."""
    network = real_pair(["tiny-416p"], tasks=("objects", "dogs/only"))
    network["tasks"][1]["classes"] = ["dog"]
    # A busy host looks like a narrow link. The edge would shrink the photos, which moves the boxes.
    for task in network["tasks"]:
        task["shrink"] = False
    with Cluster(tmp_path_factory.mktemp("detector"), network) as cluster:
        yield cluster


@pytest.fixture
def dog(data):
    return (data / "photos" / "dog.jpg").read_bytes()
