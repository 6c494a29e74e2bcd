"""A node of a release runs below, and then above, a node of today's."""

import pytest

from infida import Client
from tests.live import JPEG, Cluster, Traffic, chain, real_pair, until
from tests.releases.checkouts import RELEASES, environment_for
from tests.throttle import Throttle, camera_frame

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("old_node", ["edge", "cloud"])]


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    variables = environment_for(request.param, tmp_path_factory.mktemp("released"))
    return variables | {"RELEASE": request.param}


def assert_no_complaints(cluster):
    statuses = cluster.get("edge", "/status").json()["nodes"]
    assert {name: node["problems"] for name, node in statuses.items()} == {"edge": [], "cloud": []}
    assert "Traceback" not in cluster.log("edge") + cluster.log("cloud")


@pytest.mark.parametrize("policy", ["infida-stable", "infida"])
def test_requests_errors_and_control_messages_pass(tmp_path, released, old_node, policy):
    cluster = Cluster(tmp_path, chain(rtts=(80,)), f"--policy={policy}")
    cluster.start(old_node, env=released)
    with cluster:
        for image in (JPEG, JPEG + bytes(100_000)):
            answer = cluster.infer("edge", image, min_accuracy=70, explain=True).json()
            assert (answer["path"], answer["variant"]) == (["edge", "cloud"], "large")
            assert "large at cloud" in answer["explain"]["reason"]
        assert cluster.infer("edge", min_accuracy=99).status_code == 422
        with Traffic(cluster.url("edge"), tasks=["dogs"]) as traffic:
            until(lambda: cluster.loaded("edge") == {"dogs/small"})
            until(lambda: traffic.served_by["edge"])
        assert set(traffic.statuses) == {200}
        assert_no_complaints(cluster)


def test_camera_frames_pass_a_narrow_link(tmp_path, released, old_node, data):
    cluster = Cluster(tmp_path, real_pair(["tiny-288p"], inject_rtt=False))
    frame = camera_frame((data / "photos" / "dog.jpg").read_bytes())
    with Throttle(cluster.port("cloud"), cluster.base_port + 9, 10) as link:
        for name, flags in ("cloud", [f"--port={cluster.base_port + 9}"]), ("edge", []):
            cluster.start(name, *flags, env=released if name == old_node else {})
        with cluster:
            cluster.infer("edge", frame)
            before, answer = link.carried, cluster.infer("edge", frame).json()
            shrinks = (old_node, released["RELEASE"]) != ("edge", "1293623")
            assert (link.carried - before < len(frame)) == shrinks
            assert answer["image"] == {"width": 1920, "height": 1080} and answer["detections"]
            assert_no_complaints(cluster)


def test_real_detections_and_model_files_pass(tmp_path, released, old_node, data):
    cluster = Cluster(tmp_path, real_pair(["tiny-288p"], memory_mb=200), holds={})
    for name in cluster.names:
        own_cache = {"INFIDA_HOME": str(tmp_path / "home")} if name == "edge" else {}
        cluster.start(name, env=own_cache | (released if name == old_node else {}))
    dog = (data / "photos" / "dog.jpg").read_bytes()
    with cluster:
        forwarded = cluster.infer("edge", dog).json()
        assert forwarded["node"] == "cloud"
        assert "dog" in {found["label"] for found in forwarded["detections"]}
        until(lambda: "fetched tiny-288p" in cluster.log("edge"), 120)
        assert_no_complaints(cluster)


def test_tiles_are_left_out_and_a_shaped_frame_stays_wide(tmp_path, released, old_node, data):
    cluster = Cluster(tmp_path, real_pair(["tiny-288p"]))
    cluster.start(old_node, env=released)
    frame = camera_frame((data / "photos" / "dog.jpg").read_bytes())
    with cluster, Client(cluster.url("edge")) as client:
        result = client.infer(frame, tiles=True, max_detections=1, max_overlap=0.6, min_score=0.1)
        assert (result.tiles, result.tiles_skipped) == (0, "old node")
        if old_node == "cloud":
            assert len(result.detections) == 1 and result.truncated
        elif inputs := client.network()["tasks"][0].get("inputs"):
            # An earlier release keeps the proportions for every value but this one.
            assert inputs["tiny-288p"]["resize"] != "stretch"
        assert_no_complaints(cluster)
