import pytest

from infida.node.control.repository_load import RepositoryLoad
from infida.placement import Probe
from infida.placement.messages import Quote
from infida_models.storage.store import ModelStore
from tests.live import Cluster, Traffic, real_pair, until

CAPACITIES = {"cats": 10, "dogs": 20}


def limits_after(*probes, capacities=CAPACITIES):
    load = RepositoryLoad()
    load.end_slot(capacities)
    for probe in probes:
        load.count(probe, cost_ms=100)
    return load.limits_rps()


def test_all_types_share_the_device_and_lose_the_same_share():
    cats, dogs = Probe("cats", "north", 10), Probe("dogs", "south", 20)
    assert limits_after(cats) == limits_after(dogs) == {}
    assert limits_after(cats, dogs) == {("cats", "north"): 5, ("dogs", "south"): 10}
    assert limits_after(cats, dogs, capacities={}) == {}


def test_only_a_cheaper_model_below_takes_demand_away():
    assert limits_after(Probe("cats", "north", 30, quotes=(Quote(90, 25, 0),))) == {}
    costlier = Probe("cats", "north", 30, quotes=(Quote(110, 25, 0),))
    assert limits_after(costlier) == {("cats", "north"): 10}


def test_one_busy_slot_sets_no_limit_and_a_silent_type_is_forgotten():
    assert limits_after(Probe("cats", "north", 5), Probe("cats", "north", 15)) == {}
    load = RepositoryLoad()
    load.count(Probe("cats", "north", 30), 100)
    limited = []
    for _ in range(4):
        load.end_slot(CAPACITIES)
        limited.append(bool(load.limits_rps()))
    assert limited == [True, True, True, False]


@pytest.mark.slow
def test_the_policy_itself_holds_a_model_for_the_excess_of_a_full_repository(tmp_path):
    # At this alpha no model of the edge can beat the cloud's.
    variants = ["tiny-288p", "detr-416p"]
    network = real_pair(variants, memory_mb=100, alpha=1000, catalog="coco", slot_seconds=2)
    network["tasks"][0]["models"] = "coco"
    photo = ModelStore().sample_photo().read_bytes()
    with (
        Cluster(tmp_path, network) as cluster,
        Traffic(cluster.url("edge"), clients=8, image=photo) as traffic,
    ):
        # This is the policy's decision, without the models that a refusal loads for a while.
        until(lambda: cluster.get("edge", "/allocation").json()["fractional"])
        until(lambda: traffic.served_by["edge"] and traffic.served_by["cloud"])
