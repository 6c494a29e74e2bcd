import pytest

from tests.live import Cluster, Traffic, chain, sites, until
from tests.virtual import Net


def alphas(cluster):
    return {cluster.get(name, "/network").json()["alpha"] for name in cluster.names}


@pytest.mark.slow
def test_changed_files_come_into_force_without_a_dropped_request(tmp_path):
    cluster = Cluster(tmp_path, chain(memory_mb=200))
    with cluster, Traffic(cluster.url("edge"), ["cats", "dogs"]) as traffic:
        until(lambda: len(cluster.loaded("edge")) == 2)

        cluster.write(chain(tasks=("cats", "dogs", "birds"), memory_mb=100))
        until(lambda: cluster.infer("edge", task="birds").is_success)
        until(lambda: cluster.get("edge", "/allocation").json()["budget_mb"] == 100)
        assert len(cluster.loaded("edge")) <= 1

        # At alpha 0 only speed counts, so the repository swaps its own models too.
        cluster.write(chain(alpha=0))
        until(lambda: cluster.infer("cloud").json()["variant"] == "small")
        # Each node reads the file in its own time, and would skip a version that came and went.
        until(lambda: alphas(cluster) == {0})

        cluster.write(chain(alpha=-1))
        until(lambda: "line 1: alpha" in "".join(cluster.status("edge")["problems"]))
        cluster.write(chain(compute="per-model"))
        until(lambda: "needs a restart" in "".join(cluster.status("edge")["problems"]))
        assert alphas(cluster) == {0}

        cluster.write(chain(alpha=0))
        until(lambda: not cluster.status("edge")["problems"])
    assert set(traffic.statuses) == {200}, traffic.errors


def test_a_task_moves_to_another_repository_without_a_dropped_request(tmp_path):
    def network(repository):
        nodes = {
            "shop": {"memory_mb": 0},
            "east": {"device": "server"},
            "west": {"device": "server"},
        }
        return sites(nodes, [("shop", "east", 5), ("shop", "west", 5)], repository)

    with Net(tmp_path, network("east")) as net:
        stream = net.send("shop", 20, 900, wait=False)
        # The file reaches the nodes a second apart, in any order.
        for repository, nodes in [("west", "shop east west"), ("east", "west east shop")] * 2:
            for node in nodes.split():
                net.write(network(repository), nodes=[node])
                net.run(1)
            net.run(7)
            assert net.served_by("shop") == repository
        assert stream.statuses.keys() == {200}, stream.errors


def test_nodes_whose_files_disagree_say_so_and_still_serve(tmp_path):
    cluster = Cluster(tmp_path, chain(rtts=(5,)))
    other = tmp_path / "other.yaml"
    other.write_text(cluster.source.read_text().replace("alpha: 1", "alpha: 2"))
    cluster.start("cloud", source=other)
    with cluster:
        until(lambda: "disagree" in cluster.log("edge"))
        assert cluster.status("edge")["problems"] == ["its network file disagrees with cloud's"]
        assert cluster.infer("edge").is_success


def test_a_catalog_may_come_after_the_file_that_names_it(tmp_path):
    with Cluster(tmp_path, sites({"cloud": {}}, [])) as cluster:
        cluster.write(sites({"cloud": {}}, [], catalog="later.yaml"))
        until(lambda: "no file" in "".join(cluster.status("cloud")["problems"]))
        catalog = (tmp_path / "catalog.yaml").read_text()
        (tmp_path / "later.yaml").write_text(catalog.replace("small", "tiny"))
        until(lambda: cluster.infer("cloud").json().get("variant") == "tiny")
        assert cluster.status("cloud")["problems"] == []
        assert cluster.log("cloud").count("refused the changed file") == 1


@pytest.mark.slow
def test_removing_a_shop_leaves_the_later_nodes_on_their_ports(tmp_path):
    def network(*shops):
        nodes = {shop: {"memory_mb": 0} for shop in shops} | {"cloud": {"device": "server"}}
        return sites(nodes, [(shop, "cloud", 5) for shop in shops])

    with Cluster(tmp_path, network("a", "b")) as cluster:
        cluster.write(network("b"))
        for name in ("b", "cloud"):
            until(lambda n=name: len(cluster.get(n, "/network").json()["nodes"]) == 2)
        until(lambda: "has no node 'a'" in "".join(cluster.status("a")["problems"]))
        cluster.restart("b")
        until(lambda: cluster.infer("b").json().get("path") == ["b", "cloud"])
