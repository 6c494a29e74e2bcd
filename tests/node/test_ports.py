"""Nodes without a `url` keep their ports when others come and go."""

import shutil

import pytest
import yaml

from infida.node.config.ports import forget_ports
from infida.node.config.settings import Settings
from tests.live import CATALOG, sites


@pytest.fixture
def ports(tmp_path, monkeypatch):
    """Writes a file with these shops, and gives their ports as a node sees them."""
    monkeypatch.setenv("INFIDA_HOME", str(tmp_path / "home"))
    (tmp_path / "catalog.yaml").write_text(yaml.dump(CATALOG))

    def ports(shops, running=None):
        nodes = {name: {} for name in ["cloud", *shops]}
        network = sites(nodes, [(shop, "cloud", 1) for shop in shops])
        (tmp_path / "network.yaml").write_text(yaml.dump(network))
        loaded = (running or ports.start()).load_network()
        return [int(loaded.url(shop, 9000).rpartition(":")[2]) for shop in shops]

    ports.start = lambda **flags: Settings(str(tmp_path / "network.yaml"), "cloud", 9000, **flags)
    return ports


def test_ports_stay_through_removals_additions_and_restarts(ports):
    assert ports("abc") == [9001, 9002, 9003]
    assert ports("bc") == [9002, 9003]
    assert ports("bcd") == [9002, 9003, 9004]
    assert ports("dcba") == [9004, 9003, 9002, 9001]
    assert ports("dxba") == [9004, 9003, 9002, 9001]
    assert ports("dxbac") == [9004, 9003, 9002, 9001, 9005]
    forget_ports(ports.start().load_network(), 9000)
    assert ports("cd") == [9001, 9002]


@pytest.mark.parametrize("damage", ["deleted", "corrupt", "unwritable"])
def test_a_running_node_keeps_the_ports_without_the_saved_ones(ports, tmp_path, damage):
    running, home = ports.start(), tmp_path / "home"
    ports("abc", running)
    [saved] = home.rglob("*.json")
    saved.write_text("{")
    if damage != "corrupt":
        shutil.rmtree(home)
    if damage == "unwritable":
        home.touch()
    assert ports("bc", running) == [9002, 9003]


def test_containers_go_by_position_as_their_deployment_file_does(ports):
    running = ports.start(peer_url_template="http://{name}:8000", port=8000)
    ports("abc", running)
    assert ports("bc", running) == [9001, 9002]


def test_behind_an_ingress_a_node_takes_the_path_of_its_own_url(ports, tmp_path):
    network = sites({"cloud": {"url": "https://cloud.test/infida"}}, [])
    (tmp_path / "network.yaml").write_text(yaml.dump(network))
    settings = ports.start(peer_url_template="http://{name}:8000", port=8000)
    assert settings.own_url(settings.load_network()) == "https://cloud.test/infida"
