"""Far more requests than the network can serve: the door, the waits, and placement."""

import numpy as np
import pytest

from infida.network.keys import new_client_key
from tests.live import chain, sites
from tests.node.test_task_keys import p99_ms, with_keys
from tests.virtual import Net

TASKS = ("cats", "dogs", "birds", "fish")


def variant(name, accuracy, memory_mb, fps):
    figures = {"memory_mb": memory_mb, "fps": {"edge": fps, "server": fps}}
    return {"name": name, "accuracy": accuracy, **figures}


CATALOG = {
    "models": {
        "family": [
            variant("quick", 26, 100, 30),
            variant("middle", 33, 120, 19),
            variant("slow", 37, 170, 10),
        ]
    }
}
# The edge and the middle serve 30 requests a second each, and the cloud 19.
CAPACITY = 79


def three_nodes(tmp_path, memory_mb=350, policy="infida-stable", **keys_by_task):
    network = chain(rtts=(12, 40), tasks=TASKS, memory_mb=memory_mb, alpha=4, slot_seconds=2)
    for task in network["tasks"]:
        task["own_copy"] = True
    return Net(tmp_path, with_keys(network, **keys_by_task), policy, CATALOG, limited=True)


def moves(net):
    return sum(event.kind in ("load", "evict") for event in net.world.timeline.events)


@pytest.mark.parametrize(
    "keys",
    [{}, {"escalate": True, "audit": 0.1}, {"min_accuracy": 20}, {"max_latency_ms": 900}],
    ids=str,
)
def test_a_flood_is_refused_at_once_and_the_rest_is_served_soon(tmp_path, keys):
    with three_nodes(tmp_path, **dict.fromkeys(TASKS, keys)) as net:
        stream = net.send("edge", 500, 10_000, TASKS, wait=False)
        net.run(12)
        forwarded, settled = net.metric("edge", "infida_forwarded_total"), moves(net)
        net.until(lambda: len(stream) == 10_000)
        forwarded = net.metric("edge", "infida_forwarded_total") - forwarded
        late = stream.after(12)
        answers = [each for each in late if each.status == 200]
        refusals = [each for each in late if each.status == 503]
        assert len(answers) + len(refusals) == len(late)
        assert len(answers) / 8 > 0.85 * CAPACITY and p99_ms(answers) < 1200
        assert p99_ms(refusals) < 1
        assert forwarded < 1.25 * sum(each.answer["node"] != "edge" for each in answers)
        assert moves(net) == settled
        shed = 'infida_requests_total{node="edge",outcome="shed"'
        assert net.metric("edge", shed) == stream.statuses[503]


def test_under_a_flood_a_node_settles_on_its_quickest_models_and_leaves_them_after_it(tmp_path):
    with three_nodes(tmp_path) as net:
        # The tasks keep changing places, and each alone wants more than a device has.
        rng, streams = np.random.default_rng(0), []
        for turn in range(12):
            for task, rps in zip(TASKS, rng.permutation([45, 60, 100, 200]).tolist(), strict=True):
                streams.append(net.send("edge", rps, 3 * rps, [task], wait=False))
            net.run(3)
            if turn == 3:
                settled = moves(net)
        assert moves(net) == settled
        for node in ("edge", "middle"):
            assert [name.split("/")[1] for name in net.loaded(node)] == ["quick"] * 3
        net.send("edge", 2, 240, ["cats"])
        assert "cats/quick" not in net.loaded("edge")


def test_the_door_keeps_priorities_and_fair_shares(tmp_path):
    with three_nodes(tmp_path, memory_mb=400, fish={"priority": 1}) as net:
        rates = {"cats": 500, "dogs": 100, "birds": 4, "fish": 5}
        streams = {t: net.send("edge", rps, 20 * rps, [t], wait=False) for t, rps in rates.items()}
        net.run(23)
        answered = {task: stream.after(8).statuses[200] for task, stream in streams.items()}
        assert answered["cats"] == pytest.approx(answered["dogs"], rel=0.2)
        assert (answered["birds"], answered["fish"]) == (12 * 4, 12 * 5)
        assert p99_ms(streams["fish"].after(8)) < 250


def test_the_door_opens_again_when_the_flood_is_over(tmp_path):
    with three_nodes(tmp_path) as net:
        net.send("edge", 500, 4000, TASKS)
        assert net.send("edge", 30, 300, TASKS).after(1).statuses.keys() == {200}
        assert net.burst("edge", 25).statuses == {200: 25}


def test_a_client_over_its_rate_hears_so_also_in_a_flood(tmp_path):
    key, check = new_client_key()
    network = chain(rtts=(5,), memory_mb=0, clients=[{"name": "till", "rps": 100, "keys": [check]}])
    with Net(tmp_path, network, catalog=CATALOG, limited=True) as net:
        # A rehearsal starts without keys.
        net.write(network)
        stream = net.send("edge", 400, 4000, headers={"x-api-key": key}).after(4)
        rates = {status: count / 6 for status, count in stream.statuses.items()}
        assert rates == pytest.approx({429: 300, 503: 70, 200: 30}, rel=0.1)


def test_a_forwarded_request_counts_once_in_the_load_of_a_queue_that_refuses_it(tmp_path):
    nodes = {"shop": {"memory_mb": 0}, "cloud": {"device": "server"}}
    network = sites(nodes, [("shop", "cloud", 1)], slot_seconds=60)
    catalog = {"models": {"family": [variant("only", 50, 100, 10)]}}
    with Net(tmp_path, network, catalog=catalog, limited=True) as net:
        (option,) = net.node("cloud").tables["cats"].options
        loads, tick = [], option.lane.tick
        option.lane.tick = lambda *rest: loads.append(option.lane.asked_ms) or tick(*rest)
        assert net.burst("shop", 30).statuses == {200: 11, 503: 19}
        assert sum(loads) == pytest.approx(100 * net.metric("shop", "infida_forwarded_total"))
