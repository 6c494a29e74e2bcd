"""The part of a network that a node gets from another."""

import itertools
import shutil

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from infida.network import PRESETS, load_network
from infida.network.parts import Parts
from infida.network.reach import Reach
from infida.node.config.copies import Copies
from tests.live import CATALOG, sites
from tests.releases.checkouts import HERE, RELEASES


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("INFIDA_HOME", str(tmp_path / "home"))


def written(folder, nodes, links, **settings):
    (folder / "catalog.yaml").write_text(yaml.dump(CATALOG))
    (folder / "network.yaml").write_text(yaml.dump(sites(nodes, links, **settings)))
    return load_network(folder / "network.yaml")


def part_of(network, node):
    return Parts(Reach(network), "sender", 8000).of(node)


def received(network, node):
    return Copies.of("http://sender", node).load(part_of(network, node), 9000)


def chain_of_shops(folder, *shops):
    nodes = {"east": {}, "west": {}, "hub": {}} | {shop: {"replicas": 2} for shop in shops}
    links = [("hub", "east", 20), ("hub", "west", 50), *((shop, "hub", 5) for shop in shops)]
    return written(folder, nodes, links, repository=["east", "west"])


def test_a_shop_gets_no_other_shop_and_a_hub_gets_all_below_it(tmp_path):
    network = chain_of_shops(tmp_path, "a", "b")
    assert [*received(network, "a-1").nodes] == ["east", "west", "hub", "a-1", "a-2"]
    assert [*received(network, "hub").nodes] == [*network.nodes]
    before = part_of(network, "a-1")
    assert part_of(received(network, "hub"), "a-1").network == before.network
    assert part_of(chain_of_shops(tmp_path, "a", "b", "c"), "a-1") == before


def test_a_part_agrees_with_the_whole_and_with_other_parts_until_a_task_differs(tmp_path):
    whole = chain_of_shops(tmp_path, "a", "b")
    a, b = received(whole, "a-1"), received(whole, "b-1")
    task = whole.spec.tasks[0].model_copy(update={"stay_at_site": True})
    for one, other in itertools.permutations([whole, a, b], 2):
        assert one.agrees_with(other.fingerprint, other.task_fingerprint)
        changed = other.with_settings(tasks=(task,))
        assert not one.agrees_with(changed.fingerprint, changed.task_fingerprint)


@pytest.mark.parametrize("source", [*PRESETS, *RELEASES])
def test_every_key_of_the_two_files_arrives(tmp_path, source):
    if source in RELEASES:
        source = shutil.copytree(HERE / source, tmp_path / "stored") / "network.yaml"
    whole = load_network(source)
    part = received(whole, name := next(iter(whole.nodes)))
    same = {"exclude": {"catalog", "nodes", "links"}}
    assert part.spec.model_dump(**same) == whole.spec.model_dump(**same)
    assert (part.name, part.nodes[name]) == (whole.name, whole.nodes[name])
    assert {part.url(n, 9000) == whole.url(n, 8000) for n in part.nodes} == {True}
    assert part.task_fingerprint == whole.task_fingerprint
    for task in whole.tasks:
        assert [v.model_dump() for v in part.variants(task)] == [
            v.model_dump(exclude={"measured_on"}) for v in whole.variants(task)
        ]


@given(st.data())
def test_a_node_has_the_same_ways_by_its_part_as_by_the_whole(tmp_path, data):
    names = [f"n{n}" for n in range(data.draw(st.integers(2, 7)))]
    rtts = st.integers(1, 4)
    links = {(data.draw(st.integers(0, n - 1)), n) for n in range(1, len(names))}
    pairs = [(a, b) for b in range(len(names)) for a in range(b)]
    links |= data.draw(st.sets(st.sampled_from(pairs), max_size=5))
    whole = written(
        tmp_path,
        {name: {"replicas": data.draw(st.sampled_from([None, None, 2]))} for name in names},
        [(names[a], names[b], data.draw(rtts)) for a, b in sorted(links)],
        repository=data.draw(st.lists(st.sampled_from(names), min_size=1, max_size=3, unique=True)),
    )
    node = data.draw(st.sampled_from([*whole.nodes]))
    assert received(whole, node).ways(node, "cats") == whole.ways(node, "cats")
