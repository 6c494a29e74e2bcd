"""The challenge and its answer: after restarts, behind a load balancer, and beside 0.2.0."""

import itertools
from contextlib import closing
from functools import partial

import pytest

from infida.network.keys import ANY_NODE, new_node_key
from infida.node.config.credentials import Credentials
from infida.node.config.node_client import NodeClient
from infida_base import clock
from infida_base.http.addresses import Addresses
from tests.keyed_chain import KEYS, Chain, chain, client
from tests.live import Cluster, Traffic, infida, sites, until
from tests.releases.checkouts import environment_for

PATHS = [["a", "hub", "east"], ["b", "hub", "east"]]


def test_the_first_request_to_a_node_that_restarted_unseen_is_answered(tmp_path):
    with Chain(tmp_path) as net:
        net.run(120)
        net.fault(start="cloud")
        net.until(lambda: net.node("cloud") and net.node("cloud").pool.offered, 5)
        assert net.as_client("till", "b").json()["path"] == ["b", "cloud"]
        assert "refused" not in net.log()


def test_a_wrong_clock_does_not_matter(tmp_path, monkeypatch):
    jumps = itertools.cycle([0.0, 4e9])
    with Chain(tmp_path, chain(accept_old_proofs=False)) as net:
        monkeypatch.setattr(clock, "wall", lambda: next(jumps))
        assert net.as_node("b", "cloud").status_code == 200


def test_a_signature_is_verified_once_and_not_for_each_request(tmp_path, monkeypatch):
    with Chain(tmp_path) as net:
        monkeypatch.setattr("infida.api.keys.nodes.is_signed", lambda *_: False)
        assert net.send("b", 20, 100, headers={"x-api-key": "till"}).served_by == {"cloud": 100}


def test_a_follower_gets_through_a_load_balancer_that_takes_turns(tmp_path):
    class Balanced(NodeClient):
        def _start(self, pending):
            self._close_idle()
            self._addresses = next(regions)
            return super()._start(pending)

    with Chain(tmp_path) as net:
        regions = itertools.cycle([Addresses("cloud", 8000), Addresses("west", 8000)])
        dial = partial(Balanced, credentials=Credentials("b", None, KEYS["b"]), receiver=ANY_NODE)
        assert net.request("cloud", "GET", "/peer/network", dial=dial).status_code == 200


def test_a_clients_key_in_the_nodes_own_variable_stops_working_when_it_is_removed(tmp_path):
    network = sites({"cloud": {}}, [], clients=[client("till")])
    with closing(cluster := Cluster(tmp_path, network)):
        key = infida("keys", "client", cluster.source, "ops", "--operator").stdout.strip()
        cluster.start("cloud", env={"INFIDA_API_KEY": key})
        for path in "/status", "/metrics", "/allocation", "/":
            until(lambda p=path: cluster.get("cloud", p, headers={"x-api-key": key}).is_success)
        seen = cluster.get("cloud", "/network", headers={"x-api-key": key}).json()
        assert "links" in seen
        cluster.write(network)
        until(lambda: cluster.get("cloud", "/status", headers={"x-api-key": key}).is_error)


@pytest.mark.slow
@pytest.mark.parametrize("order", [("a", "hub", "west", "east"), ("east", "west", "hub", "a")])
def test_a_keyed_fleet_of_the_last_release_is_upgraded_with_no_lost_request(tmp_path, order):
    def start(name, release):
        env = {"INFIDA_NODE_KEY": keys[name][0], "INFIDA_HOME": str(tmp_path / name)} | release
        follows = {"source": cluster.url("east")} if name in ("a", "b") else {}
        cluster.start(name, env=env, **follows)

    def upgrade(name):
        cluster.processes[name].terminate()
        assert cluster.processes[name].wait(30) == 0
        start(name, {})
        cluster.wait_ready(name)

    keys = {name: new_node_key() for name in ("east", "west", "hub", "a", "b")}
    nodes = {name: {"keys": [check], "memory_mb": 0} for name, (_, check) in keys.items()}
    nodes["east"]["memory_mb"] = nodes["west"]["memory_mb"] = None
    links = [("a", "hub", 1), ("b", "hub", 1), ("hub", "east", 5), ("hub", "west", 9)]
    network = sites(nodes, links)
    for task in network["tasks"]:
        task["repository"] = ["east", "west"]
    (released := tmp_path / "released").mkdir()
    old = environment_for("6d1e7f3", released)
    with closing(cluster := Cluster(tmp_path, network)):
        for name in keys:
            start(name, old)
        until(lambda: cluster.served_by("a") and cluster.served_by("b"))
        # A node's own clients must retry while it restarts, so the other shop has the traffic.
        for name in (*order, "b"):
            with Traffic(cluster.url("a" if name == "b" else "b")) as traffic:
                upgrade(name)
                until(lambda: [cluster.infer(n).json().get("path") for n in "ab"] == PATHS)
                traffic.wait_for(20)
            assert set(traffic.statuses) == {200}, traffic.errors
        with Traffic(cluster.url("a")) as traffic:
            cluster.write(network | {"accept_old_proofs": False})
            until(lambda: all("is in force" in cluster.log(name) for name in keys))
            traffic.wait_for(20)
        assert set(traffic.statuses) == {200}, traffic.errors
        assert not any("Traceback" in cluster.log(name) for name in keys)
