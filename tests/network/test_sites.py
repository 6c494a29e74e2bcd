import pytest
import yaml

from infida.network import load_network
from infida.node.config.settings import Settings
from infida.simulation import Scenario, simulate
from infida.simulation.policies import PolicyChoice
from infida_base.errors import InputError
from tests.live import CATALOG, infida, sites

CLOUD = {"device": "server"}


@pytest.fixture
def load(tmp_path):
    def load(*arguments, **settings):
        (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(CATALOG))
        (tmp_path / "network.yaml").write_text(yaml.safe_dump(sites(*arguments, **settings)))
        return load_network(tmp_path / "network.yaml")

    return load


def test_links_and_repositories_name_sites_and_check_prints_them(load):
    east = CLOUD | {"replicas": 2, "url": "http://east-{n}.example:8000"}
    nodes = {"a": {"site": "shop"}, "b": {"site": "shop"}, "east": east, "west": CLOUD}
    network = load(nodes, [("shop", "east", 20), ("b", "west", 30)], ["east", "west"])
    assert network.ways("a", "cats") == [[("east-1", "east-2")], [("west",)]]
    assert network.url("east-2", 8000) == "http://east-2.example:8000"
    assert network.entries == ["a", "b"] and "cats" in network.site("west").pinned
    settings = Settings("", "a")
    assert settings.is_behind_nat(network, "b") and settings.nodes_on_this_host(network) == 1
    printed = infida("check", network.path).stdout
    assert "a at shop > east (2 nodes)" in printed and "a at shop > west (standby)" in printed
    assert "1 ? large" in infida("check", network.path, env={"PYTHONIOENCODING": "ascii"}).stdout


@pytest.mark.parametrize(
    ("nodes", "repository", "message"),
    [
        ({"shop": {"replicas": 2, "url": "http://shop:1"}}, "cloud", "a url needs {n}"),
        ({"shop": {"replicas": 2}, "shop-2": {}}, "cloud", "a replica is named 'shop-2'"),
        ({"shop": {"replicas": 0}}, "cloud", "replicas"),
        ({"shop": {"url": "http://shop:80a"}}, "cloud", "a port from 1 to 65535"),
        ({"shop": {"replicas": 10, "url": "http://a:3011{n}"}}, "cloud", "301110 is over 65535"),
        ({"shop": {"site": "x"}, "y": {"site": "shop"}}, "cloud", "a node of the site 'x'"),
        ({"shop": {}}, ["cloud", "clod"], "there is no node 'clod'"),
        ({"shop": {}}, ["cloud", "cloud"], "named twice"),
        ({"shop": {}}, [], "repository"),
        ({"shop": {}, "west": CLOUD}, ["cloud", "west"], "no path from 'shop' to 'west'"),
    ],
)
def test_mistakes_are_named(load, nodes, repository, message):
    with pytest.raises(InputError) as error:
        load(nodes | {"cloud": CLOUD}, [("shop", "cloud", 1)], repository)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("more_links", "order", "ways"),
    [
        ([("shop", "west", 60)], "east west", ["east", "west"]),
        ([("shop", "west", 60)], "west east", ["east", "west"]),
        ([], "east west", ["east", "east west"]),
        ([], "west east", ["east", "east west"]),
    ],
)
def test_a_repository_behind_another_has_a_way_of_its_own(load, more_links, order, ways):
    links = [("shop", "east", 15), ("east", "west", 40), *more_links]
    network = load({"shop": {}, "east": CLOUD, "west": CLOUD}, links, order.split())
    assert network.ways("shop", "cats") == [[(name,) for name in way.split()] for way in ways]


def test_check_warns_of_a_node_that_must_be_dialled_and_has_no_url(load):
    cloud = CLOUD | {"replicas": 2, "url": "http://192.0.2.1:800{n}"}
    network = load(
        {"shop": {}, "hub": {}, "cloud": cloud}, [("shop", "hub", 1), ("hub", "cloud", 9)]
    )
    assert network.url("cloud-2", 0) == "http://192.0.2.1:8002"
    (warning,) = infida("check", network.path).stderr.splitlines()
    assert warning.startswith("warning: shop has to dial hub, which has no url")


@pytest.mark.parametrize("policy", ["infida-stable", "optimal"])
def test_the_simulator_pools_a_sites_memory(load, policy):
    nodes = {"shop": {"memory_mb": 100, "replicas": 2}, "east": CLOUD, "west": CLOUD}
    links = [("shop", "east", 80), ("shop", "west", 1)]
    network = load(
        nodes, links, ["east", "west"], tasks=["cats", "dogs"], slot_seconds=60, compute="per-model"
    )
    scenario = Scenario.generate(network, rps=20, slots=60)
    # Each node has room for one model, which saves 50 ms against the preferred repository.
    assert simulate(scenario, PolicyChoice(policy).planner(scenario)).since(
        30
    ).ntag == pytest.approx(50)
