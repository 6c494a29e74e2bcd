"""Memory goes to what clients need now: after an edit, after a fault, and among priorities."""

from tests.live import sites
from tests.node.test_features_together import FAMILY, SHARED, moves, reload_now, shop, start

PRIVATE = {"stay_at_site": True}


def with_keys(network, tasks):
    for task in network["tasks"]:
        task |= tasks[task["name"]]
    return network


def test_a_hub_loads_nothing_for_a_task_whose_images_never_reach_it(tmp_path):
    nodes = {"shop": {"memory_mb": 0}, "hub": {"memory_mb": 500}, "cloud": {"device": "server"}}
    network = sites(nodes, [("shop", "hub", 10), ("hub", "cloud", 200)], slot_seconds=1)
    with start(tmp_path, with_keys(network, {"cats": PRIVATE})) as net:
        assert net.send("shop", 5, 50).statuses == {503: 50}
        assert not net.loaded("hub")


def test_memory_that_an_edit_adds_is_used_before_the_slot_ends(tmp_path):
    settings = {"rtt_ms": 800, "slot_seconds": 600}
    with start(tmp_path, shop(0, {"people": {}}, **settings)) as net:
        net.send("shop", 2, 60)
        reload_now(net, shop(400, {"people": {}}, **settings))
        assert net.send("shop", 2, 10)[-1].answer["node"] == "shop"


def test_a_trial_gets_the_memory_of_the_task_that_it_replaces(tmp_path):
    trial = {"trial": {"models": "other", "sites": ["shop"]}}
    with start(tmp_path, shop(400, {"people": PRIVATE}, slot_seconds=600)) as net:
        net.send("shop", 2, 60)
        assert net.loaded("shop") == {"people/large"}
        stream = net.send("shop", 2, 40, wait=False)
        net.run(0.05)
        reload_now(net, shop(400, {"people": PRIVATE | trial}, slot_seconds=600))
        net.until(lambda: len(stream) == 40)
        assert net.loaded("shop") == {"people@trial/large"}


def test_a_private_task_that_joins_a_shared_model_gets_a_good_one_before_the_slot_ends(tmp_path):
    settings = {"rtt_ms": 10, "alpha": 10, "slot_seconds": 600}
    tasks = {"cars": SHARED, "staff": SHARED | PRIVATE}
    with start(tmp_path, shop(200, tasks, **settings)) as net:
        net.send("shop", 4, 120, ["cars"])
        assert net.loaded("shop") == {"cars/small", "staff/small"}
        assert net.send("shop", 4, 120, ["cars", "staff"])[-1].answer["variant"] == "medium"


def test_a_way_that_was_avoided_counts_again_although_no_request_retries_it(tmp_path):
    tasks = {"cars": {"min_accuracy": 70}, "staff": PRIVATE}
    with start(tmp_path, shop(500, tasks, rtt_ms=300, alpha=100)) as net:
        net.send("shop", 4, 40, ["cars", "staff"])
        net.fault(hang_up_ms=250)
        net.send("shop", 4, 40, ["cars", "staff"])
        assert net.loaded("shop") == {"cars/large", "staff/small"}
        net.fault(hang_up_ms=0)
        net.send("shop", 4, 160, ["cars", "staff"])
        assert "staff/large" in net.loaded("shop")


def test_a_repository_that_is_back_is_asked_for_a_better_model_at_once(tmp_path):
    with start(tmp_path, shop(0, {"people": {}}, alpha=0.1)) as net:
        net.fault(hang="cloud")
        net.send("shop", 2, 44, min_accuracy=70, timeout_ms=3000)
        net.fault(start="cloud")
        net.run(3)
        assert net.send("shop", 2, 4, min_accuracy=70).statuses == {200: 4}


def test_tasks_of_equal_priority_share_the_memory_by_their_gains(tmp_path):
    """The small model saves `exact` about 60 ms a request, and `quick` about 800."""
    keys = {"priority": 1, "variants": ["small", "large"], "own_copy": True}
    tasks = {"exact": keys | {"alpha": 25}, "quick": keys | {"alpha": 0}, "low": {}}
    with start(tmp_path, shop(100, tasks, rtt_ms=800)) as net:
        net.send("shop", 4, 40, ["exact"])
        assert net.loaded("shop") == {"exact/small"}
        net.send("shop", 8, 160, ["exact", "quick"])
        assert net.loaded("shop") == {"quick/small"}


def test_priority_does_not_take_memory_only_to_save_the_trip_to_a_sibling(tmp_path):
    nodes = {"shop": {"memory_mb": 100, "replicas": 2}, "cloud": {"device": "server"}}
    tasks = {"alarm": {"priority": 1}, "cars": {}}
    network = sites(nodes, [("shop", "cloud", 300)], tasks=tasks, alpha=1, slot_seconds=2)
    with start(tmp_path, with_keys(network, tasks), FAMILY[:1]) as net:
        net.send("shop-1", 10, 900, ["alarm", "cars", "cars"], wait=False)
        stream = net.send("shop-2", 10, 900, ["alarm", "cars", "cars"])
        assert "cloud" not in stream.after(40).served_by, moves(net)


def test_a_private_task_comes_before_one_whose_clients_only_hung_up(tmp_path):
    tasks = {"alarm": {"priority": 1}, "staff": PRIVATE}
    with start(tmp_path, shop(100, tasks, rtt_ms=300)) as net:
        net.fault(hang_up_ms=250)
        net.send("shop", 4, 40, ["alarm", "staff"])
        net.fault(hang_up_ms=0)
        assert net.send("shop", 4, 20, ["alarm", "staff"]).statuses == {200: 20}


def test_a_hub_that_avoids_the_repository_is_still_asked_for_what_only_that_has(tmp_path):
    nodes = {"shop": {"memory_mb": 0}, "hub": {"memory_mb": 100}, "cloud": {"device": "server"}}
    network = sites(nodes, [("shop", "hub", 2), ("hub", "cloud", 300)], alpha=100, slot_seconds=2)
    with start(tmp_path, network) as net:
        net.fault(hang_up_ms=250)
        net.send("shop", 4, 40)
        net.fault(hang_up_ms=0)
        assert net.send("shop", 2, 4, min_accuracy=70).statuses == {200: 4}
