"""Several nodes at a site, several repositories, and sites that cannot be dialled."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.live import CATALOG, JPEG, Cluster, Traffic, sites, until

CLOUD, EMPTY = {"device": "server"}, {"memory_mb": 0}
SHOP = {"memory_mb": 100, "replicas": 2}


def slow(fps):
    return {
        "models": {
            "family": [CATALOG["models"]["family"][0] | {"fps": {"edge": fps, "server": 500}}]
        }
    }


def test_a_sibling_takes_the_excess_in_one_step(tmp_path):
    network = sites({"shop": SHOP | {"replicas": 3}, "cloud": CLOUD}, [("shop", "cloud", 400)])
    holds = {f"shop-{n}": ["cats/small"] for n in (1, 2, 3)}
    with Cluster(tmp_path, network, catalog=slow(20), holds=holds) as cluster:
        assert cluster.served_by("shop-1") == "shop-1"
        with ThreadPoolExecutor(6) as clients:
            answers = [*clients.map(lambda _: cluster.infer("shop-1").json(), range(90))]
        paths = {tuple(answer["path"]) for answer in answers if answer["node"] != "cloud"}
        assert paths == {("shop-1",), ("shop-1", "shop-2"), ("shop-1", "shop-3")}


def test_the_replicas_of_a_site_are_behind_one_link(tmp_path):
    network = sites({"shop": EMPTY, "cloud": CLOUD | {"replicas": 3}}, [("shop", "cloud", 1)])
    network["links"][0]["mbit_s"] = 1
    with Cluster(tmp_path, network) as cluster, ThreadPoolExecutor(3) as clients:
        # Each upload takes 0.4 s, and they go one after another.
        answers = clients.map(
            lambda _: cluster.infer("shop", JPEG + bytes(50_000)).json(), range(3)
        )
        assert max(answer["timing_ms"]["total"] for answer in answers) > 700
        assert cluster.metric("shop", "infida_link_sent_bytes_total") == 3 * (len(JPEG) + 50_000)


def test_siblings_cover_more_tasks_together(tmp_path):
    network = sites({"shop": SHOP, "cloud": CLOUD}, [("shop", "cloud", 80)], tasks=["cats", "dogs"])
    with Cluster(tmp_path, network) as cluster, Traffic(cluster.url("shop-1"), ["cats", "dogs"]):
        until(lambda: len(cluster.loaded("shop-1") | cluster.loaded("shop-2")) == 2)
        for task in ("cats", "dogs"):
            until(lambda task=task: cluster.served_by("shop-2", task=task) != "cloud")


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_load_spreads_over_replicas_and_goes_around_a_lost_one(tmp_path, stop):
    network = sites({"shop": EMPTY, "cloud": CLOUD | {"replicas": 2}}, [("shop", "cloud", 5)])
    with Cluster(tmp_path, network) as cluster, Traffic(cluster.url("shop"), clients=4) as traffic:
        until(lambda: min(traffic.served_by["cloud-1"], traffic.served_by["cloud-2"]) > 20)
        getattr(cluster.processes["cloud-1"], stop)()
        cluster.processes["cloud-1"].wait()
        traffic.wait_for(50)
        before = traffic.served_by["cloud-1"]
        cluster.start("cloud-1")
        until(lambda: traffic.served_by["cloud-1"] > before + 10)
        assert set(traffic.statuses) == {200}


@pytest.mark.parametrize(
    "links",
    [
        [("shop", "hub", 2), ("hub", "east", 20), ("hub", "west", 5)],
        # The hub's own first choice leads through the shop.
        [("shop", "east", 20), ("shop", "hub", 2), ("hub", "west", 5)],
        # The shortest way to west passes east, and then the only way does.
        [("shop", "hub", 2), ("hub", "east", 5), ("east", "west", 5), ("hub", "west", 20)],
        [("shop", "hub", 2), ("hub", "east", 5), ("east", "west", 5)],
    ],
)
@pytest.mark.slow
def test_traffic_moves_to_the_second_repository_and_returns(tmp_path, links):
    nodes = {"shop": EMPTY, "hub": EMPTY, "east": CLOUD, "west": CLOUD}
    with (
        Cluster(tmp_path, sites(nodes, links, ["east", "west"])) as cluster,
        Traffic(cluster.url("shop"), clients=4) as traffic,
    ):
        until(lambda: traffic.served_by["east"] > 20)
        assert {cluster.served_by("shop") for _ in range(10)} == {"east"}
        cluster.kill("east")
        until(lambda: traffic.served_by["west"] > 50)
        cluster.start("east")
        until(lambda: {cluster.served_by("shop") for _ in range(10)} == {"east"})
        assert set(traffic.statuses) == {200}, traffic.errors


@pytest.mark.slow
def test_a_full_repository_passes_its_excess_to_the_next(tmp_path, data):
    nodes = {"shop": EMPTY, "east": {"threads": 1}, "west": {"threads": 1}}
    network = sites(
        nodes,
        [("shop", "east", 1), ("shop", "west", 1)],
        ["east", "west"],
        runtime="onnx",
        catalog="yolov4",
    )
    network["tasks"][0] |= {"models": "yolov4", "variants": ["tiny-416p"]}
    for node in network["nodes"]:
        node["device"] = "cpu"
    photo = (data / "photos/dog.jpg").read_bytes()
    with Cluster(tmp_path, network) as cluster:
        until(lambda: cluster.infer("shop", photo).json()["node"] == "east")
        with Traffic(cluster.url("shop"), clients=20, image=photo) as traffic:
            until(lambda: traffic.served_by["west"] > 5)


def test_a_sibling_loads_what_a_full_node_cannot_for_needs_and_in_an_outage(tmp_path):
    nodes = {"till": EMPTY | {"site": "shop"}, "office": {"site": "shop", "memory_mb": 200}}
    network = sites(
        nodes | {"cloud": CLOUD}, [("shop", "cloud", 300)], tasks=["cats", "dogs"], slot_seconds=60
    )
    with Cluster(tmp_path, network) as cluster:
        assert cluster.served_by("till", task="cats", max_latency_ms=250) == "office"
        assert cluster.infer("till", min_accuracy=99).status_code == 422
        cluster.kill("cloud")
        assert cluster.served_by("till", task="dogs") == "office"


def test_needs_are_met_by_any_repository_and_a_refusal_lists_them_all(tmp_path):
    nodes = {"shop": EMPTY, "east": CLOUD, "west": CLOUD}
    network = sites(nodes, [("shop", "east", 300), ("shop", "west", 20)], ["east", "west"])
    with Cluster(tmp_path, network) as cluster:
        until(lambda: cluster.served_by("shop") == "east")
        until(lambda: cluster.served_by("shop", max_latency_ms=250) == "west")
        offers = cluster.infer("shop", max_latency_ms=1).json()["offers"]
        assert {offer["node"] for offer in offers} == {"east", "west"}


def test_the_cloud_shows_nodes_that_it_cannot_dial(tmp_path):
    nodes = {"shop": EMPTY, "hub": EMPTY, "cloud": CLOUD}
    cluster = Cluster(tmp_path, sites(nodes, [("shop", "hub", 2), ("hub", "cloud", 5)]))
    # The cloud looks for the others at ports where nothing listens, or where it listens itself.
    cluster.start(
        "cloud", f"--base-port={cluster.base_port + 2}", f"--port={cluster.port('cloud')}"
    )

    def reachable():
        statuses = cluster.get("cloud", "/status").json()["nodes"]
        return {name for name, status in statuses.items() if status.get("node") == name}

    with cluster:
        until(lambda: reachable() == {"shop", "hub", "cloud"})
        cluster.kill("shop")
        until(lambda: reachable() == {"hub", "cloud"})
