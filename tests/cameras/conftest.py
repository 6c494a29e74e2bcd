import pytest
from PIL import Image

from tests.cameras.blocks import blocks_node
from tests.live import Cluster, real_pair


@pytest.fixture(scope="package")
def node(tmp_path_factory):
    """One real node, with tasks for everything, for dogs, and with a smaller model."""
    network = real_pair(["tiny-416p"], tasks=["objects", "dogs", "small"])
    network |= {"nodes": network["nodes"][-1:], "links": []}
    # On a busy host, two threads spend most of their time waiting for each other.
    network["nodes"][0]["threads"] = 1
    network["tasks"][1]["classes"] = ["dog"]
    network["tasks"][2]["variants"] = ["tiny-288p"]
    with Cluster(tmp_path_factory.mktemp("node"), network) as cluster:
        cluster.flag = f"--url={cluster.url('cloud')}"
        yield cluster


@pytest.fixture(scope="package")
def dog(data):
    """768×576, with a dog at about 137, 205, 319, 541."""
    with Image.open(data / "photos/dog.jpg") as photo:
        return photo.convert("RGB")


@pytest.fixture(scope="package")
def blocks(tmp_path_factory):
    """A real node whose model finds coloured blocks, exactly and at almost no cost."""
    with blocks_node(tmp_path_factory.mktemp("blocks")) as cluster:
        cluster.flag = f"--url={cluster.url('cloud')}"
        yield cluster
