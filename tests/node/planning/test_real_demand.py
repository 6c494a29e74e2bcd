"""Shared models, needs, outages and surges, on live nodes."""

import json

import pytest

from tests.live import CATALOG, Cluster, Traffic, chain, real_pair, until
from tests.virtual import Net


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
    for task in network["tasks"]:
        # On a busy host the link can look narrow, and a shrunk photo gives other boxes.
        task["shrink"] = False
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


@pytest.mark.parametrize("policy", ["infida-stable", "infida"])
@pytest.mark.parametrize(("cloud_mb", "status"), [(None, 200), (300, 422)])
def test_a_repository_with_room_loads_what_a_request_needs(tmp_path, cloud_mb, status, policy):
    # At this alpha the repository's own model is the small one.
    network = chain(tasks=["cats"], memory_mb=0, alpha=0.1, slot_seconds=60)
    network["nodes"][-1]["memory_mb"] = cloud_mb
    with Net(tmp_path, network, policy) as net:
        response = net.infer("edge", min_accuracy=70)
        assert response.status_code == status
        assert response.json().get("variant") == ("large" if status == 200 else None)
        assert net.infer("edge", min_accuracy=81).status_code == 422
        assert net.infer("edge").json()["variant"] == "small"
        net.run(670)
        assert not net.loaded("cloud")


@pytest.mark.parametrize("compute", ["shared", "per-model"])
def test_steady_needs_draw_a_model_to_the_edge_and_one_odd_request_does_not(tmp_path, compute):
    small, large = CATALOG["models"]["family"]
    catalog = {"models": {"family": [small, large | {"fps": {"edge": 40, "server": 100}}]}}
    network = chain(rtts=(80,), tasks=["cats"], memory_mb=400, alpha=0.1, compute=compute)
    with Net(tmp_path, network, catalog=catalog) as net:
        net.send("edge", 2, 20, wait=False)
        net.until(lambda: net.loaded("edge") == {"cats/small"})
        assert net.served_by("edge", min_accuracy=70) == "cloud"
        net.run(8)
        assert "evicted" not in net.log("edge")
        assert net.send("edge", 5, 100, min_accuracy=70).after(10).served_by.keys() == {"edge"}


def test_free_memory_holds_a_second_variant_for_needs_on_a_shared_device(tmp_path):
    network = chain(rtts=(800,), tasks=["cats"], memory_mb=500, slot_seconds=2)
    with Net(tmp_path, network) as net:
        net.send("edge", 50, 1000, wait=False)
        net.until(lambda: net.loaded("edge") == {"cats/small"})
        assert net.served_by("edge", min_accuracy=70, max_latency_ms=500) == "edge"
        net.run(10)
        assert net.loaded("edge") == {"cats/small", "cats/large"}


@pytest.mark.parametrize("alpha", [5, 500])
def test_a_node_that_is_cut_off_covers_every_task_without_waiting_for_the_slot(tmp_path, alpha):
    # At these alphas no model at the edge is worth holding while the cloud is there.
    network = chain(rtts=(1,), memory_mb=450, alpha=alpha, slot_seconds=3600)
    with Net(tmp_path, network) as net:
        assert net.served_by("edge") == "cloud"
        net.fault(kill="cloud")
        assert net.send("edge", 8, 80, ["cats"]).served_by == {"edge": 80}
        assert net.served_by("edge", task="dogs") == "edge"
        assert net.loaded("edge") == {"cats/small", "dogs/small"}


def test_a_cold_start_does_not_wait_for_the_slot(tmp_path):
    with Net(tmp_path, chain(rtts=(80,), slot_seconds=3600)) as net:
        assert net.send("edge", 10, 100).after(3).served_by.keys() == {"edge"}


def test_early_plans_become_rare_while_their_cause_lasts(tmp_path):
    with Net(tmp_path, chain(rtts=(5,), slot_seconds=3600)) as net:
        net.fault(kill="cloud")
        net.send("edge", 10, 2000, ["cats", "dogs"])
        assert net.status("edge")["slot"] < 25 and net.log("edge").count("evicted") <= 2
