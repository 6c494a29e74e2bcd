"""A node that starts from a URL: it follows changes, and keeps the last good copy."""

import json
from contextlib import closing

import pytest
import yaml

from infida.network import load_network
from infida.network.keys import NodeKey, new_node_key
from infida.rehearsal.world import Setup, World
from infida_base.files import sha256_of
from tests.live import CATALOG, Cluster, Traffic, infida, sites, until
from tests.models.toys import colour_model, plain
from tests.proxy import proxy

KEY, CHECK = new_node_key()


def shops(*others, shop=None, **settings):
    nodes = {"cloud": {"device": "server"}, "shop": {"memory_mb": 100, "keys": [CHECK]}}
    nodes["shop"] |= shop or {}
    nodes |= {name: {} for name in others}
    return sites(nodes, [(name, "cloud", 5) for name in ("shop", *others)], **settings)


def start_shop(cluster, url=None):
    env = {
        "INFIDA_NODE_KEY": KEY,
        "INFIDA_PEER_SECRET": "",
        "INFIDA_HOME": f"{cluster.folder}/home",
    }
    cluster.start("shop", source=url or cluster.url("cloud"), env=env)


def seen_by_shop(cluster, key):
    return cluster.get("shop", "/network").json()[key]


def problems(cluster):
    return "".join(cluster.get("shop", "/status").json()["nodes"]["shop"]["problems"])


@pytest.mark.slow
def test_a_shop_follows_changes_and_starts_offline(tmp_path):
    with closing(cluster := Cluster(tmp_path, shops("other"))):
        start_shop(cluster)
        cluster.start("cloud")
        until(lambda: cluster.infer("shop", min_accuracy=70).json().get("node") == "cloud")
        assert [node["name"] for node in seen_by_shop(cluster, "nodes")] == ["cloud", "shop"]

        with Traffic(cluster.url("shop")) as traffic:
            cluster.write(shops("added", "other"))
            until(lambda: "is in force" in cluster.log("cloud"))
            cluster.write(shops("added", "other", tasks=("cats", "dogs")))
            until(lambda: cluster.infer("shop", task="dogs").is_success)
        assert set(traffic.statuses) == {200}, traffic.errors
        assert cluster.log("shop").count("is in force") == 1 and problems(cluster) == ""
        assert "shop" in cluster.get("cloud", "/status").json()["nodes"]

        cluster.processes["cloud"].terminate()
        assert cluster.processes["cloud"].wait(30) == 0
        cluster.kill("shop")
        start_shop(cluster)
        until(lambda: cluster.served_by("shop", task="dogs") == "shop")
        until(lambda: "cannot get the network" in problems(cluster))

        cluster.write(shops(alpha=3))
        cluster.start("cloud")
        until(lambda: seen_by_shop(cluster, "alpha") == 3 and problems(cluster) == "")
        assert "Traceback" not in cluster.log("shop") + cluster.log("cloud")


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["cut off", "invalid", "needs a restart"])
def test_a_bad_network_never_replaces_the_good_one(tmp_path, damage):
    def tamper(request, body):
        if b'"alpha":3' not in body:
            return body
        if damage == "cut off":
            return body[:-20]
        return body.replace(b'"repository":"cloud"', b'"repository":"cloux"')

    cluster = Cluster(tmp_path, shops())
    with closing(cluster), proxy(port := cluster.base_port + 9, cluster.port("cloud"), tamper):
        cluster.start("cloud")
        start_shop(cluster, url := f"http://127.0.0.1:{port}")
        cluster.wait_ready("shop")
        restart = damage == "needs a restart"
        cluster.write(shops(shop={"threads": 3}, alpha=2) if restart else shops(alpha=3))
        words = {"cut off": "cannot get the network", "invalid": "no node 'cloux'"}
        until(lambda: words.get(damage, damage) in problems(cluster))
        assert seen_by_shop(cluster, "alpha") == 1
        cluster.kill("shop")
        start_shop(cluster, url)
        assert until(lambda: seen_by_shop(cluster, "alpha")) == (2 if restart else 1)


@pytest.mark.parametrize(
    ("url", "words"),
    [("http://cloud.test:8000", "--allow-http"), ("https://cloud.test/?a=b", "should look like")],
)
def test_a_url_that_is_unsafe_or_wrong_is_refused(url, words):
    result = infida("node", url, "shop")
    assert (result.returncode, words in result.stderr) == (2, True)


@pytest.mark.parametrize("count", [3, pytest.param(50, marks=pytest.mark.slow)])
def test_a_change_is_in_force_at_every_shop_within_a_minute(tmp_path, count):
    def network(names, **settings):
        nodes = {"cloud": {}} | {name: {"keys": [keys[name][1]]} for name in names}
        links = [(name, "cloud", 40) for name in names]
        content = sites(nodes, links, inject_rtt=False, slot_seconds=60, **settings)
        (tmp_path / "network.yaml").write_text(json.dumps(content))
        return load_network(tmp_path / "network.yaml")

    def all_have(alpha, names):
        nodes = [world.machines[name].node for name in names]
        return all(n.network.spec.alpha == alpha and n.upstream.peers["cloud"].up for n in nodes)

    keys = {f"shop-{n}": new_node_key() for n in range(count)}
    stolen, *others = keys
    (tmp_path / "catalog.yaml").write_text(yaml.dump(CATALOG))
    node_keys = {name: NodeKey(key) for name, (key, _) in keys.items()}
    with World.of(Setup(network(keys), limits_repositories=False, node_keys=node_keys)) as world:
        cloud = world.machines["cloud"]
        for name in keys:
            world.machines[name].follows = "cloud"
        assert world.start()

        cloud.disk.network = network(keys, alpha=2)
        assert world.run_until(lambda: all_have(2, keys), 10, step=0.5)

        cloud.disk.network = network(others, alpha=2)
        assert world.run_until(lambda: not all_have(2, [stolen]), 10, step=0.5)
        assert all_have(2, others)

        cloud.kill()
        world.run(30)
        cloud.disk.network = network(others, alpha=3)
        cloud.start()
        assert world.run_until(lambda: all_have(3, others), 60, step=0.5)
        assert world.machines[stolen].node.network.spec.alpha == 2
        assert [event.text for event in world.timeline.events if event.kind == "crash"] == []


@pytest.mark.slow
def test_a_shop_gets_its_model_from_above_and_survives_a_file_that_it_cannot_start_with(tmp_path):
    def network(device):
        content = shops(shop={"device": device}, runtime="onnx", catalog="catalog.yaml")
        content["nodes"][0]["device"] = "cpu"
        return content

    colour_model(model := tmp_path / "model.onnx")
    variant = {"name": "a", "accuracy": 50, "file": model.name, "sha256": sha256_of(model)}
    variant |= {"layout": "logits", "input": {"size": 16}, "labels": "colours"}
    catalog = {"models": {"family": [variant]}, "labels": {"colours": ["red", "green", "blue"]}}
    with closing(cluster := Cluster(tmp_path, network("cpu"), catalog=catalog)):
        cluster.start("cloud")
        start_shop(cluster)
        until(lambda: cluster.served_by("shop", image=plain("green")) == "shop")
        cluster.write(network("cuda:63"))
        until(lambda: "needs a restart" in problems(cluster))
        cluster.kill("shop")
        start_shop(cluster)
        until(lambda: "needs a restart" in problems(cluster))
        assert "tries the saved one" in cluster.log("shop")
        cluster.kill("cloud")
        answer = until(lambda: cluster.infer("shop", plain("green")).json().get("classes"))
        assert answer[0]["label"] == "green"
