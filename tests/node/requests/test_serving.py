"""Routing and forwarding, on a chain of emulated nodes with scripted placement."""

import pytest

from tests.live import CATALOG, Cluster, chain, until
from tests.virtual import Net


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    network = chain(tasks=("local", "upstream", "far"), memory_mb=1000)
    network["nodes"][1]["device"] = "server"
    holds = {"edge": ["local/small", "upstream/small"], "middle": ["upstream/large"]}
    with Cluster(tmp_path_factory.mktemp("chain"), network, holds=holds) as cluster:
        until(lambda: cluster.served_by("edge", task="upstream") == "middle")
        yield cluster


def test_an_emulated_answer_says_so_and_has_no_detections(cluster):
    answer = cluster.infer("edge").json()
    timing = answer.pop("timing_ms")
    assert answer == {
        "file": None,
        "task": "local",
        "variant": "small",
        "accuracy": 50,
        "node": "edge",
        "path": ["edge"],
        "emulated": True,
        "image": None,
        "detections": [],
        "tiles": 0,
    }
    assert timing["total"] >= timing["inference"] - 2 == 8


def test_a_cheaper_model_upstream_beats_one_that_could_serve_here(cluster):
    answer = cluster.infer("edge", task="upstream").json()
    assert (answer["variant"], answer["path"]) == ("large", ["edge", "middle"])


def test_a_request_goes_hop_by_hop_and_pays_each_injected_rtt(cluster):
    answer = cluster.infer("edge", task="far").json()
    assert answer["path"] == ["edge", "middle", "cloud"]
    assert answer["timing_ms"]["total"] > 5 + 80


def test_allocation_follows_the_contract(cluster):
    allocation = cluster.get("middle", "/allocation").json()
    model = {"task": "upstream", "variant": "large", "copies": 1}
    assert allocation["loaded"] == [model | {"file": None, "memory_mb": 400, "pinned": False}]
    assert allocation["fractional"] == [model]
    assert (allocation["budget_mb"], allocation["used_mb"]) == (1000, 400)
    assert cluster.get("cloud", "/allocation").json()["budget_mb"] is None


def test_network_gives_urls_paths_and_the_cost_at_the_repository(cluster):
    network = cluster.get("edge", "/network").json()
    assert [node["url"] for node in network["nodes"]] == [*map(cluster.url, cluster.names)]
    assert network["tasks"][0]["path"] == ["edge", "middle", "cloud"]
    assert network["tasks"][0]["repository_cost_ms"] == 85 + 10 + 20


def test_min_accuracy_passes_over_a_cheaper_model(cluster):
    assert cluster.served_by("edge", task="local", min_accuracy=70) == "cloud"


def test_max_latency_passes_over_a_cheaper_model(cluster):
    assert until(lambda: cluster.served_by("edge", task="upstream", max_latency_ms=12)) == "edge"


def test_needs_that_nothing_meets_get_what_could_be_offered(cluster):
    response = cluster.infer("edge", task="local", min_accuracy=70, max_latency_ms=50)
    assert response.status_code == 422
    assert "large at cloud (accuracy 80, 95 ms)" in response.json()["error"]
    assert [offer["node"] for offer in response.json()["offers"]] == ["edge", "cloud"]


def test_the_explanation_sets_the_winner_beside_the_alternatives(cluster):
    explanation = cluster.infer("edge", task="upstream", explain=True).json()["explain"]
    parts = ("node", "rtt_ms", "inference_ms", "accuracy_cost_ms", "chosen")
    assert [tuple(option[part] for part in parts) for option in explanation["options"]] == [
        ("middle", 5, 10, 20, True),
        ("edge", 0, 10, 50, False),
        ("cloud", 85, 10, 20, False),
    ]
    assert explanation["reason"].startswith("large at middle cost ")


def test_a_busy_model_spills_upstream(tmp_path):
    small, large = CATALOG["models"]["family"]
    catalog = {"models": {"family": [small | {"fps": {"edge": 2, "server": 1}}, large]}}
    network = chain(rtts=(600,), slot_seconds=60)
    with Net(tmp_path, network, catalog=catalog, holds={"edge": ["cats/small"]}) as net:
        assert net.burst("edge", 8).served_by.keys() == {"edge", "cloud"}
        assert net.served_by("edge") == "edge"


def test_rtts_that_are_not_injected_are_measured(tmp_path):
    with Net(tmp_path, chain(rtts=(4,)), holds={"edge": ["cats/small"]}) as net:
        # By the file's figure the edge would win; the cloud is really next door.
        net.restart_with(chain(rtts=(5000,), inject_rtt=False))
        net.until(lambda: net.loaded("edge") == {"cats/small"})
        assert net.served_by("edge") == "cloud"
        assert net.status("edge")["upstream"][0]["rtt_ms"] == pytest.approx(4, abs=0.5)


def test_a_custom_policy_that_passes_the_budget_is_refused_and_serving_goes_on(tmp_path):
    with Cluster(tmp_path, chain(rtts=(5,)), "--policy=tests.policies:Greedy") as cluster:
        until(lambda: cluster.infer("edge") and "of a budget of 100" in cluster.log("edge"))
        assert (cluster.served_by("edge"), cluster.loaded("edge")) == ("cloud", set())
