"""What takes rights away applies, whatever happens to the rest of the file."""

import asyncio
import shutil
import subprocess
from contextlib import closing

import pytest

from infida.node.node import Node
from tests.keyed_chain import Chain, chain, client, edited
from tests.live import Cluster, sites, until
from tests.live import chain as plain_chain

FOLLOWING = {"hub": "cloud", "a": "hub", "b": "cloud"}
WITHOUT_DOOR = [client("ops", operator=True), client("till")]


def door_gets(net, *nodes):
    return {net.as_client("door", node).status_code for node in nodes}


def test_later_edits_take_rights_away_too_and_the_status_names_them(tmp_path):
    with Chain(tmp_path, follows=FOLLOWING) as net:
        waiting = edited(chain(alpha=7), cloud={"threads": 3})
        net.write(waiting)
        net.run(10)
        assert door_gets(net, "cloud", "a") == {200} and "only this" not in net.problems("cloud")
        net.write(edited(waiting, b=None) | {"clients": WITHOUT_DOOR})
        net.run(10)
        assert door_gets(net, "cloud", "hub", "a") == {401}
        assert net.as_node("b", "cloud").status_code == 401
        assert net.as_client("till", "a").status_code == 200
        assert net.node("a").network.spec.alpha == 1
        problems = net.problems("cloud")
        assert "threads of 'cloud' needs a restart" in problems
        assert "in force: the removal of the node 'b', the removal of the client 'door'" in problems

        net.write(chain())
        net.run(25)
        assert door_gets(net, "cloud", "a", "b") == {200} and net.problems("cloud") == ""


def test_a_model_that_takes_long_holds_back_no_removal_and_undoes_none(tmp_path, monkeypatch):
    async def slowly(node, network):
        await asyncio.sleep(60)

    with Chain(tmp_path) as net:
        monkeypatch.setattr(Node, "measure", slowly)
        net.write(chain(alpha=2))
        net.run(5)
        net.write(chain(alpha=3, clients=WITHOUT_DOOR))
        for _ in range(14):
            net.run(10)
            assert door_gets(net, "cloud") == {401}
        assert net.node("cloud").network.spec.alpha == 3 and net.problems("cloud") == ""


def test_no_image_goes_to_a_removed_hub_while_the_rest_waits(tmp_path):
    with Chain(tmp_path) as net:
        assert net.as_client("till", "a").json()["path"] == ["a", "hub", "cloud"]
        net.write(edited(chain(), hub=None, a={"threads": 3}), nodes=["a", "cloud", "west"])
        net.run(10)
        receivers = set()
        net.world.wires.on_write = lambda sender, to, _: sender == "a" and receivers.add(to)
        assert net.as_client("till", "a").json()["path"] == ["a", "cloud"]
        net.run(60)
        assert "cloud" in receivers and "hub" not in receivers


def test_a_full_disk_is_named_with_what_is_at_stake_and_is_written_once_it_has_room(tmp_path):
    with Chain(tmp_path, follows=FOLLOWING) as net:
        (disk := net.world.machines["b"].disk).is_full = True
        net.write(chain(alpha=2, clients=WITHOUT_DOOR))
        net.run(10)
        assert door_gets(net, "b") == {401} and net.node("b").network.spec.alpha == 2
        assert net.problems("b") == (
            "cannot save the network (No space left on device); "
            "a restart without the uplink would lose the removal of the client 'door'"
        )
        net.fault(start="b")
        net.until(lambda: net.node("b"), 5)
        assert door_gets(net, "b") == {401}
        disk.is_full = False
        net.until(lambda: net.problems("b") == "")
        net.fault(kill="cloud")
        net.fault(start="b")
        net.until(lambda: net.node("b"), 5)
        assert door_gets(net, "b") == {401}


@pytest.mark.parametrize("follows", [{}, FOLLOWING])
def test_an_emptied_list_lets_nobody_in_and_a_deleted_one_opens_the_node(tmp_path, follows):
    with Chain(tmp_path, follows=follows) as net:
        net.write(edited(chain(clients=[]), b={"keys": []}))
        net.run(10)
        assert door_gets(net, "cloud", "a") == {401}
        secret = {"x-infida-node": "b", "x-infida-secret": "rehearsal"}
        assert net.request("cloud", "GET", "/peer/status", **secret).status_code == 401
        assert "only until a restart" in "".join(net.node("cloud").reloader.problems())
        net.write({key: value for key, value in chain().items() if key != "clients"})
        net.run(10)
        assert net.infer("a").status_code == 200


@pytest.mark.parametrize("lacking", ["family", "catalog", "own entry"])
def test_a_file_that_the_node_cannot_serve_still_takes_a_key_away(tmp_path, lacking):
    before = plain_chain(rtts=()) | {"clients": [client("till"), client("door")]}
    after = before | {"clients": [client("till")]}
    if lacking == "family":
        after["tasks"] = [task | {"models": "not-yet"} for task in after["tasks"]]
    elif lacking == "catalog":
        after["catalog"] = "not-yet.yaml"
    else:
        after = after | {"nodes": [after["nodes"][0] | {"name": "renamed"}]}
        after["tasks"] = [task | {"repository": "renamed"} for task in after["tasks"]]
    with Cluster(tmp_path, before) as cluster:
        assert cluster.infer("cloud", headers={"x-api-key": "door"}).status_code == 200
        cluster.write(after)
        until(lambda: cluster.infer("cloud", headers={"x-api-key": "door"}).status_code == 401)
        assert cluster.infer("cloud", headers={"x-api-key": "till"}).status_code == 200


@pytest.mark.slow
def test_a_shop_runs_on_a_real_disk_that_is_read_only(tmp_path):
    def network(*clients, stays=False):
        nodes = {"cloud": {}, "shop": {"memory_mb": 0}}
        content = sites(nodes, [("shop", "cloud", 5)], clients=[*map(client, clients)])
        content["tasks"][0]["stay_at_site"] = stays
        return content

    def status(key):
        return cluster.infer("shop", headers={"x-api-key": key}).status_code

    (home := tmp_path / "home").mkdir()
    if not shutil.which("mount") or subprocess.run(["mount", "-t", "tmpfs", "x", home]).returncode:
        pytest.skip("a read-only disk needs the right to mount one")
    start = {"source": (cluster := Cluster(tmp_path, network("till", "door"))).url("cloud")}
    start["env"] = {"INFIDA_HOME": str(home), "INFIDA_API_KEY": "api"}
    try:
        with closing(cluster):
            cluster.start("cloud")
            cluster.start("shop", **start)
            until(lambda: status("door") == 200)
            subprocess.run(["mount", "-o", "remount,ro", home], check=True)
            cluster.write(network("till", stays=True))
            for _ in range(2):
                until(lambda: (status("door"), status("till")) == (401, 503))
                own = cluster.get("shop", "/status", headers={"x-api-key": "api"}).text
                assert "Read-only file system" in own and "would lose stay_at_site of 'cats'" in own
                cluster.kill("shop")
                cluster.start("shop", **start)
    finally:
        subprocess.run(["umount", "--lazy", home], check=True)
