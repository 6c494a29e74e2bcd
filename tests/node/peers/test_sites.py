"""Several nodes at a site, several repositories, and sites that cannot be dialled."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.live import CATALOG, JPEG, Cluster, sites, until
from tests.virtual import Net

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
    with Net(tmp_path, network, catalog=slow(20), holds=holds) as net:
        assert net.served_by("shop-1") == "shop-1"
        paths = {tuple(each.answer["path"]) for each in net.send("shop-1", 50, 200)}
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
    with Net(tmp_path, network) as net:
        net.send("shop-1", 40, 800, ["cats", "dogs"])
        assert len(net.loaded("shop-1") | net.loaded("shop-2")) == 2
        assert "cloud" not in net.send("shop-2", 10, 10, ["cats", "dogs"]).served_by


@pytest.mark.parametrize("fault", ["kill", "stop", "hang"])
def test_load_spreads_over_replicas_and_goes_around_a_lost_one(tmp_path, fault):
    network = sites({"shop": EMPTY, "cloud": CLOUD | {"replicas": 2}}, [("shop", "cloud", 5)])
    with Net(tmp_path, network) as net:
        stream = net.send("shop", 20, 400, wait=False)
        net.run(5)
        assert min(stream.served_by["cloud-1"], stream.served_by["cloud-2"]) > 20
        net.fault(**{fault: "cloud-1"})
        net.run(8)
        net.fault(start="cloud-1")
        net.run(8)
        assert stream.after(15).served_by["cloud-1"] > 20 and stream.statuses == {200: 400}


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
def test_traffic_moves_to_the_second_repository_and_returns(tmp_path, links):
    nodes = {"shop": EMPTY, "hub": EMPTY, "east": CLOUD, "west": CLOUD}
    with Net(tmp_path, sites(nodes, links, ["east", "west"])) as net:
        stream = net.send("shop", 20, 300, wait=False)
        net.run(5)
        assert stream.served_by.keys() == {"east"}
        net.fault(kill="east")
        net.run(5)
        assert stream.served_by["west"] > 90
        net.fault(start="east")
        net.run(6)
        assert stream.after(12).served_by.keys() == {"east"}
        assert stream.statuses == {200: 300}, stream.errors


def test_a_full_repository_passes_only_its_excess_to_the_next(tmp_path):
    nodes = {"shop": EMPTY, "east": CLOUD, "west": CLOUD}
    network = sites(nodes, [("shop", "east", 20), ("shop", "west", 1)], ["east", "west"])
    with Net(tmp_path, network, limited=True) as net:
        assert net.send("shop", 50, 200).served_by == {"east": 200}
        stream = net.send("shop", 150, 1500)
        assert stream.statuses == {200: 1500} and stream.served_by["east"] > 750


def test_a_sibling_loads_what_a_full_node_cannot_for_needs_and_in_an_outage(tmp_path):
    nodes = {"till": EMPTY | {"site": "shop"}, "office": {"site": "shop", "memory_mb": 200}}
    network = sites(
        nodes | {"cloud": CLOUD}, [("shop", "cloud", 300)], tasks=["cats", "dogs"], slot_seconds=60
    )
    with Net(tmp_path, network) as net:
        assert net.served_by("till", task="cats", max_latency_ms=250) == "office"
        assert net.infer("till", min_accuracy=99).status_code == 422
        net.fault(kill="cloud")
        assert net.served_by("till", task="dogs") == "office"


def test_needs_are_met_by_any_repository_and_a_refusal_lists_them_all(tmp_path):
    nodes = {"shop": EMPTY, "east": CLOUD, "west": CLOUD}
    network = sites(nodes, [("shop", "east", 300), ("shop", "west", 20)], ["east", "west"])
    with Net(tmp_path, network) as net:
        assert net.served_by("shop") == "east"
        assert net.served_by("shop", max_latency_ms=250) == "west"
        offers = net.infer("shop", max_latency_ms=1).json()["offers"]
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
        # A summary that was made while someone watched expires within seconds.
        slot = cluster.status("shop")["slot"]
        until(lambda: cluster.get("cloud", "/status").json()["nodes"]["shop"]["slot"] > slot + 5)
        cluster.kill("shop")
        until(lambda: reachable() == {"hub", "cloud"})
