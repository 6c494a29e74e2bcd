"""The default policy, where a repository or a link cannot take all requests."""

import pytest

from infida_models.storage.store import ModelStore
from tests.live import CATALOG, JPEG, Cluster, Traffic, chain, real_pair, until
from tests.virtual import Net

SMALL, LARGE = CATALOG["models"]["family"]
SLOW_CLOUD = {"models": {"family": [SMALL, LARGE | {"fps": {"server": 5}}]}}


@pytest.mark.parametrize("slot_seconds", [1, 600])
@pytest.mark.parametrize("holder", ["edge", "middle"])
def test_a_model_below_takes_what_a_full_repository_would_refuse(tmp_path, slot_seconds, holder):
    # At this alpha no model below can beat the cloud's.
    network = chain(tasks=["cats"], memory_mb=0, alpha=1000, slot_seconds=slot_seconds)
    next(node for node in network["nodes"] if node["name"] == holder)["memory_mb"] = 100
    with Net(tmp_path, network, catalog=SLOW_CLOUD, limited=True) as net:
        assert net.send("edge", 2, 20).served_by == {"cloud": 20} and not net.loaded(holder)
        later = net.send("edge", 20, 600).after(10)
        assert later.statuses.keys() == {200}
        assert later.served_by["cloud"] > 0.7 * 5 * 20
        assert "evicted" not in net.log()


def test_the_excess_keeps_its_model_against_a_task_that_would_only_be_faster(tmp_path):
    network = chain(rtts=(80,), alpha=1000, slot_seconds=2)
    network["tasks"][1] |= {"variants": ["small"]}
    with Net(tmp_path, network, catalog=SLOW_CLOUD, limited=True) as net:
        net.send("edge", 20, 1300, ["dogs"], wait=False)
        net.until(lambda: net.loaded("edge") == {"dogs/small"})
        assert net.send("edge", 10, 600, ["cats"]).after(5).statuses.keys() == {200}
        assert net.log("edge").count("evicted") == 1


def test_traffic_moves_to_the_edge_while_the_link_is_narrow_and_nothing_is_lost(tmp_path):
    network = chain(rtts=(1,), tasks=["cats"], alpha=5, slot_seconds=60)
    network["links"][0]["mbit_s"] = 100
    with Net(tmp_path, network) as net:
        stream = net.send("edge", 6, 180, image=JPEG + bytes(50_000), wait=False)
        net.run(10)
        assert stream.served_by.keys() == {"cloud"}
        net.fault(slow=("edge", "cloud"), mbit_s=0.5)
        net.run(10)
        assert stream.after(13).served_by.keys() == {"edge"}
        net.fault(restore=("edge", "cloud"))
        net.run(11)
        assert stream.after(23).served_by.keys() == {"cloud"}
        assert stream.statuses == {200: 180}


@pytest.mark.slow
def test_a_real_edge_takes_the_excess_of_a_full_repository(tmp_path):
    variants = ["tiny-288p", "detr-416p"]
    network = real_pair(variants, memory_mb=100, alpha=1000, catalog="coco", slot_seconds=2)
    network["tasks"][0]["models"] = "coco"
    photo = ModelStore().sample_photo().read_bytes()
    with (
        Cluster(tmp_path, network) as cluster,
        Traffic(cluster.url("edge"), clients=12, image=photo) as traffic,
    ):
        until(lambda: cluster.get("edge", "/allocation").json()["fractional"])
        until(lambda: traffic.served_by["edge"] and traffic.served_by["cloud"])
        assert "other nodes cannot take all its requests" in cluster.log("edge")


def test_a_flood_is_refused_soon_while_a_slow_model_loads(tmp_path):
    small, large = CATALOG["models"]["family"]
    slow = {"models": {"family": [small | {"load_ms": 8000}, large]}}
    with Net(tmp_path, chain(rtts=(20,), tasks=["cats"]), catalog=slow, limited=True) as net:
        stream = net.send("edge", 300, 1800)
        assert stream.statuses.keys() == {200, 503}
        assert max(each.seconds for each in stream) < 2
