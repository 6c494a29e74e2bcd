"""Shared models, needs, outages and surges, on live nodes."""

import json

import pytest

from infida.node.control.surges import Surges
from tests.live import CATALOG, Cluster, Traffic, chain, real_pair, until


def by_classes(network):
    for task in network["tasks"]:
        task["classes"] = [task["name"]]
    return network


def test_tasks_that_differ_only_in_classes_share_one_copy(tmp_path):
    network = by_classes(chain(rtts=(80,), tasks=["cats", "dogs", "birds"]))
    network["tasks"][2]["own_copy"] = True
    with Cluster(tmp_path, network) as cluster:
        cloud = cluster.get("cloud", "/allocation").json()
        assert cloud["used_mb"] == sum(model["memory_mb"] for model in cloud["loaded"]) == 800
        with Traffic(cluster.url("edge"), ["dogs"]):
            until(lambda: cluster.loaded("edge") == {"cats/small", "dogs/small"})
        answer = cluster.infer("edge", task="dogs").json()
        assert (answer["node"], answer["task"]) == ("edge", "dogs")
        assert cluster.served_by("edge", task="cats") == "edge"
        assert cluster.get("edge", "/allocation").json()["used_mb"] == 100


@pytest.mark.slow
def test_a_shared_real_model_gives_each_task_its_own_classes(tmp_path, data):
    network = by_classes(real_pair(["tiny-288p"], tasks=["dog", "car"]))
    with Cluster(tmp_path, network) as cluster:
        for task in ("dog", "car"):
            answer = cluster.infer("edge", (data / "photos/dog.jpg").read_bytes(), task=task).json()
            assert {found["label"] for found in answer["detections"]} == {task}
        assert cluster.log("cloud").count("loaded ") == 1


def test_state_from_before_the_tasks_shared_opens(tmp_path):
    network, env = chain(rtts=(80,)), {"INFIDA_HOME": str(tmp_path / "home")}
    with Cluster(tmp_path, network, env=env) as cluster, Traffic(cluster.url("edge"), ["dogs"]):
        saved = until(lambda: next(tmp_path.glob("home/state/*/edge*.json"), None))
        until(lambda: json.loads(saved.read_text())["held"])
    with Cluster(tmp_path, by_classes(network), env=env) as cluster:
        until(lambda: cluster.loaded("edge") == {"cats/small", "dogs/small"})
        assert "held before the restart" in cluster.log("edge")


@pytest.mark.parametrize(("cloud_mb", "status"), [(None, 200), (300, 422)])
def test_a_repository_with_room_loads_the_variant_that_a_request_needs(tmp_path, cloud_mb, status):
    # At this alpha the repository's own model is the small one.
    network = chain(tasks=["cats"], memory_mb=0, alpha=0.1)
    network["nodes"][-1]["memory_mb"] = cloud_mb
    with Cluster(tmp_path, network) as cluster:
        response = cluster.infer("edge", min_accuracy=70)
        assert response.status_code == status
        assert response.json().get("variant") == ("large" if status == 200 else None)
        assert cluster.infer("edge", min_accuracy=81).status_code == 422
        assert cluster.infer("edge").json()["variant"] == "small"


@pytest.mark.parametrize("compute", ["shared", "per-model"])
def test_steady_needs_draw_a_model_to_the_edge_and_one_odd_request_does_not(tmp_path, compute):
    small, large = CATALOG["models"]["family"]
    catalog = {"models": {"family": [small, large | {"fps": {"edge": 40, "server": 100}}]}}
    network = chain(rtts=(80,), tasks=["cats"], memory_mb=400, alpha=0.1, compute=compute)

    def strict():
        return cluster.served_by("edge", min_accuracy=70)

    with Cluster(tmp_path, network, catalog=catalog) as cluster:
        with Traffic(cluster.url("edge")):
            until(lambda: cluster.loaded("edge") == {"cats/small"})
            assert strict() == "cloud"
            slot = cluster.status("edge")["slot"]
            until(lambda: cluster.status("edge")["slot"] > slot + 4)
            assert "evicted" not in cluster.log("edge")
        until(lambda: strict() == "edge")


def test_a_node_that_is_cut_off_covers_every_task_without_waiting_for_the_slot(tmp_path):
    # At this alpha no model at the edge is worth holding while the cloud is there.
    network = chain(rtts=(1,), memory_mb=450, alpha=5, slot_seconds=3600)
    with Cluster(tmp_path, network) as cluster:
        assert cluster.served_by("edge") == "cloud"
        cluster.kill("cloud")
        assert [cluster.served_by("edge", task=task) for task in ("cats", "dogs")] == ["edge"] * 2
        assert cluster.loaded("edge") == {"cats/small", "dogs/small"}


def test_a_cold_start_does_not_wait_for_the_slot(tmp_path):
    network = chain(rtts=(80,), slot_seconds=3600)
    with Cluster(tmp_path, network) as cluster, Traffic(cluster.url("edge")) as traffic:
        until(lambda: traffic.served_by["edge"])


def test_early_decisions_need_a_surge_and_are_bounded():
    surges, ends = Surges(), 0
    surges.end_slot({"steady": 600}, 60, 60, early=False)
    assert not surges.should_end({"steady": 60, "rare": 5}, 3, 60)
    for number in range(30):
        counts = {f"new-{number}": 100}
        if surges.should_end(counts, 2, 60):
            assert surges.end_slot(counts, 2, 60, early=True)["steady"] == 10
            ends += 1
    assert ends == 3
