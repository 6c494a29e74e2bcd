"""A task's own needs, priority and `stay_at_site`."""

import numpy as np
import pytest

from infida.cli.check import check
from tests.live import CATALOG, JPEG, chain, sites
from tests.virtual import Net

CLOUD = {"device": "server"}
SMALL, LARGE = CATALOG["models"]["family"]
ONLY_SMALL = {"models": {"family": [SMALL | {"fps": {"edge": 50, "server": 50}}]}}


def with_keys(network, **keys_by_task):
    for task in network["tasks"]:
        task |= keys_by_task.get(task["name"], {})
    return network


def p99_ms(stream):
    return 1000 * np.percentile([each.seconds for each in stream], 99)


def test_each_task_is_served_by_its_own_alpha(tmp_path):
    network = with_keys(chain(rtts=(80,), memory_mb=200, slot_seconds=2), dogs={"alpha": 50})
    with Net(tmp_path, network) as net:
        net.send("edge", 10, 100, ["cats", "dogs"])
        assert [net.served_by("edge", task=task) for task in ("cats", "dogs")] == ["edge", "cloud"]
        assert net.infer("edge", task="dogs", explain=True).json()["explain"]["alpha"] == 50


@pytest.mark.parametrize("policy", ["infida-stable", "lru"])
def test_the_repository_holds_a_model_for_a_tasks_min_accuracy(tmp_path, policy):
    network = with_keys(chain(rtts=(80,), alpha=0.1), cats={"min_accuracy": 70})
    with Net(tmp_path, network, policy) as net:
        assert "cats/large" in net.log("cloud") and "cats/small" not in net.log("cloud")
        assert net.send("edge", 5, 25).served_by == {"cloud": 25}


def test_a_tasks_needs_hold_on_every_face_unless_the_request_states_its_own(tmp_path):
    network = chain(rtts=(80,), alpha=100, slot_seconds=600)
    with Net(tmp_path, with_keys(network, cats={"max_latency_ms": 50})) as net:
        assert net.loaded("edge") == {"cats/small"}
        assert net.served_by("edge") == "edge"
        assert net.served_by("edge", max_latency_ms=500) == "cloud"
        form = (
            b'--b\r\nContent-Disposition: form-data; name="image"; filename="a"\r\n\r\n%b\r\n--b--'
        )
        headers = {"content-type": "multipart/form-data; boundary=b"}
        assert net.request(
            "edge", "POST", "/v1/vision/detection", form % JPEG, **headers
        ).is_success
        assert net.metric("edge", "infida_inferences_total") == 2


def test_min_accuracy_of_0_in_a_request_lifts_the_tasks(tmp_path):
    network = with_keys(chain(rtts=(80,)), cats={"min_accuracy": 70})
    with Net(tmp_path, network, holds={"edge": ["cats/small"]}) as net:
        assert (net.served_by("edge"), net.served_by("edge", min_accuracy=0)) == ("cloud", "edge")


def flooded(net, entry, image=JPEG, flood_rps=150):
    flood = net.send(entry, flood_rps, 20 * flood_rps, ["shelf"], image, wait=False)
    alarms = net.send(entry, 4.9, 98, ["alarm"], image)
    net.run(3)
    return alarms.after(2), flood.after(2)


@pytest.mark.parametrize("at", ["shop", "cloud"])
def test_an_alarm_goes_before_a_flood_at_the_device(tmp_path, at):
    nodes = {"shop": {"memory_mb": 0}, "cloud": {}}
    network = sites(nodes, [("shop", "cloud", 10)], at, ["shelf", "alarm"], slot_seconds=60)
    network["nodes"][0]["memory_mb"] = 200 if at == "shop" else 0
    with Net(
        tmp_path, with_keys(network, alarm={"priority": 1}), catalog=ONLY_SMALL, limited=True
    ) as net:
        alarms, flood = flooded(net, "shop")
        assert alarms.statuses.keys() == {200}
        assert p99_ms(alarms) < 20 + 20 + 20
        assert flood.statuses[200] > 0.9 * (50 - 4.9) * 18


def test_a_flood_leaves_an_equal_task_its_share(tmp_path):
    network = sites(
        {"shop": {"memory_mb": 0}, "cloud": {}}, [("shop", "cloud", 10)], tasks=["shelf", "alarm"]
    )
    with Net(tmp_path, network, catalog=ONLY_SMALL, limited=True) as net:
        alarms, _ = flooded(net, "shop")
        assert alarms.statuses.keys() == {200} and p99_ms(alarms) < 100


@pytest.mark.parametrize("rtts", [(10,), (2, 8)])
def test_no_alarm_is_refused_on_a_full_link(tmp_path, rtts):
    network = chain(rtts=rtts, tasks=["shelf", "alarm"], memory_mb=0, slot_seconds=60)
    network["links"][-1]["mbit_s"] = 4
    with Net(tmp_path, with_keys(network, alarm={"priority": 1})) as net:
        alarms, flood = flooded(net, "edge", JPEG + bytes(23_000), flood_rps=60)
        assert alarms.statuses.keys() == {200} and p99_ms(alarms) < 250
        assert flood.statuses[200] > 0.8 * (20 - 4.9) * 18


def test_a_crowded_node_keeps_its_last_room_for_the_higher_task(tmp_path, monkeypatch):
    monkeypatch.setattr("infida.node.requests.admission.MAX_REQUESTS", 40)
    network = chain(rtts=(900,), tasks=["shelf", "alarm"], memory_mb=0)
    with Net(tmp_path, with_keys(network, alarm={"priority": 1})) as net:
        alarms, flood = flooded(net, "edge", flood_rps=100)
        assert alarms.statuses.keys() == {200} and flood.statuses[503] > flood.statuses[200]


@pytest.mark.parametrize(("priority", "kept"), [(0, "shelf"), (1, "alarm")])
def test_the_model_of_a_higher_task_is_the_last_to_go(tmp_path, priority, kept):
    network = chain(rtts=(80,), tasks=["shelf", "alarm"], slot_seconds=2)
    with Net(tmp_path, with_keys(network, alarm={"priority": priority})) as net:
        net.send("edge", 1, 40, ["alarm"], wait=False)
        net.run(10)
        net.send("edge", 40, 800, ["shelf"])
        assert net.loaded("edge") == {f"{kept}/small"}


class TestStayAtSite:
    def network(self, till_mb=100, office_mb=0, **keys):
        nodes = {"till": {"site": "shop", "memory_mb": till_mb}}
        nodes |= {"office": {"site": "shop", "memory_mb": office_mb}, "cloud": CLOUD}
        network = sites(nodes, [("shop", "cloud", 5)], tasks=["staff"], alpha=100, slot_seconds=60)
        return with_keys(network, staff={"stay_at_site": True, **keys})

    def watch_the_uplink(self, net):
        crossed = []
        net.world.wires.on_write = lambda _, to, data: (
            to == "cloud" and JPEG in data and crossed.append(1)
        )
        return crossed

    @pytest.mark.parametrize("keys", [{}, {"escalate": True}])
    def test_its_model_is_held_ahead_and_its_excess_refused(self, tmp_path, keys):
        with Net(tmp_path, self.network(**keys)) as net:
            crossed = self.watch_the_uplink(net)
            assert net.loaded("till") == {"staff/small"}
            assert net.served_by("office") == "till"
            stream = net.burst("till", 300)
            assert stream.served_by.keys() == {"till", None} and not crossed
            assert all("has stay_at_site" in error for error in stream.errors)

    def test_a_site_that_cannot_serve_it_says_so(self, tmp_path):
        with Net(tmp_path, self.network()) as net:
            crossed = self.watch_the_uplink(net)
            responses = [net.infer("till", min_accuracy=70)]
            net.fault(hang="till")
            net.send("office", 2, 10, timeout_ms=1000)
            responses += [net.infer(name) for name in ("till", "office")]
            assert [response.status_code for response in responses] == [503] * 3 and not crossed
            assert all("no model at this site" in each.json()["error"] for each in responses)

    def test_a_sibling_with_an_older_file_gets_no_image(self, tmp_path):
        with Net(tmp_path, self.network(0, 100, stay_at_site=False)) as net:
            net.write(self.network(0, 100), nodes=["till"])
            net.run(3)
            crossed = self.watch_the_uplink(net)
            assert net.send("till", 2, 10).statuses.keys() == {503} and not crossed
            net.write(self.network(0, 100))
            net.run(4)
            assert net.served_by("till") == "office" and not crossed


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"min_accuracy": 70, "max_latency_ms": 50}, "min_accuracy 70 and max_latency_ms 50"),
        ({"min_accuracy": 70, "stay_at_site": True}, "min_accuracy 70 and stay_at_site"),
        ({"min_accuracy": 81}, "min_accuracy 81"),
        ({"max_latency_ms": 5}, "max_latency_ms 5"),
        ({"min_accuracy": 70, "max_latency_ms": 95}, None),
        ({"max_latency_ms": 10, "stay_at_site": True}, None),
    ],
)
def test_check_says_when_no_model_can_ever_meet_a_tasks_needs(tmp_path, capsys, keys, words):
    Net(tmp_path, with_keys(chain(rtts=(80,)), dogs=keys))
    check(str(tmp_path / "network.yaml"))
    warnings = capsys.readouterr().err
    assert (
        f"'dogs' at edge: no model can ever meet its {words}" in warnings if words else not warnings
    )
