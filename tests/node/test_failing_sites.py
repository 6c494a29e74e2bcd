"""Faults that stop a site while every health check is green."""

import pytest

from infida.node.exchange.errors import ModelFailure
from tests.live import CATALOG, chain, sites
from tests.virtual import Net

CLOUD, EMPTY = {"device": "server"}, {"memory_mb": 0}
SMALL, LARGE = CATALOG["models"]["family"]
TWO_REGIONS = {"shop": EMPTY, "east": CLOUD, "west": CLOUD}


@pytest.mark.parametrize("through_hub", [False, True])
def test_requests_go_around_a_repository_whose_device_hangs(tmp_path, through_hub):
    below = "hub" if through_hub else "shop"
    links = [(below, "east", 10), (below, "west", 30), *[("shop", "hub", 5)] * through_hub]
    nodes = TWO_REGIONS | ({"hub": EMPTY} if through_hub else {})
    with Net(tmp_path, sites(nodes, links, ["east", "west"])) as net:
        assert net.served_by("shop") == "east"
        net.fault(hang="east")
        stream = net.send("shop", 4, 40, timeout_ms=3000)
        assert stream.served_by["west"] == 40
        assert max(each.seconds for each in stream) < 3
        assert max(each.seconds for each in stream.after(5)) < 0.1


@pytest.mark.parametrize("alpha", [1, 100])
@pytest.mark.parametrize("slot_seconds", [2, 60])
def test_a_model_comes_to_clients_that_hang_up_too_soon(tmp_path, alpha, slot_seconds):
    with Net(tmp_path, chain(rtts=(600,), alpha=alpha, slot_seconds=slot_seconds)) as net:
        net.fault(hang_up_ms=500)
        later = net.send("edge", 5, 120).after(5)
        assert later.statuses[200] >= 0.95 * len(later)


def test_early_plans_do_not_make_a_hub_forget_its_busiest_task(tmp_path):
    nodes = {"busy": EMPTY, "quiet": EMPTY, "hub": {"memory_mb": 100}, "cloud": CLOUD}
    links = [("busy", "hub", 2), ("quiet", "hub", 2), ("hub", "cloud", 80)]
    tasks = ["cats", "dogs", "birds", "fish"]
    with Net(tmp_path, sites(nodes, links, tasks=tasks, slot_seconds=20)) as net:
        net.send("busy", 30, 3000, wait=False)
        net.run(45)
        assert net.loaded("hub") == {"cats/small"}
        for task in tasks[1:]:
            net.send("quiet", 6, 300, [task], wait=False)
            net.run(3)
        net.run(30)
        assert "evicted" not in net.log("hub")


@pytest.mark.parametrize("holds", [["cats/small"], []])
def test_no_answer_comes_long_after_max_latency_when_packets_are_lost(tmp_path, holds):
    network = chain(rtts=(20,), alpha=10, tasks=["cats"])
    with Net(tmp_path, network, holds={"edge": holds}) as net:
        assert net.served_by("edge", max_latency_ms=100) == "cloud"
        net.fault(cut=("edge", "cloud"))
        stream = net.send("edge", 10, 40, max_latency_ms=100)
        assert max(each.seconds for each in stream) < (0.1 if holds else 0.4)
        assert stream.served_by["edge"] == (40 if holds else 0)


def test_a_queue_is_short_again_once_its_slow_model_has_gone(tmp_path):
    catalog = {"models": {"family": [SMALL, LARGE | {"fps": {"edge": 0.5, "server": 100}}]}}
    network, holds = chain(rtts=(5,), memory_mb=500), {"edge": ["cats/small", "dogs/large"]}
    with Net(tmp_path, network, catalog=catalog, holds=holds) as net:
        holds["edge"] = ["cats/small"]
        net.until(lambda: net.loaded("edge") == {"cats/small"})
        net.fault(kill="cloud")
        net.run(1)
        assert max(each.seconds for each in net.burst("edge", 400)) < 1.1


def test_a_model_that_keeps_timing_out_is_a_problem_until_it_answers_again(tmp_path):
    def avoided():
        return net.metric("edge", "infida_model_avoided")

    with Net(tmp_path, chain(rtts=(600,), alpha=100), holds={"edge": ["cats/small"]}) as net:
        net.fault(hang_up_ms=500)
        net.send("edge", 5, 20)
        assert net.status("edge")["problems"] == ["large at cloud does not answer 'cats' in time"]
        assert avoided() == 1
        net.fault(hang_up_ms=0)
        assert net.send("edge", 5, 100).after(10).served_by.keys() == {"cloud"}
        assert not net.status("edge")["problems"] and not avoided()


def test_a_node_whose_device_hangs_withdraws_its_models_and_is_restarted(tmp_path):
    with Net(tmp_path, chain(rtts=(80,)), holds={"edge": ["cats/small"]}) as net:
        first = net.node("edge")
        net.fault(hang="edge")
        stream = net.send("edge", 5, 50)
        assert stream.served_by == {"cloud": 50}
        assert max(each.seconds for each in stream.after(4)) < 0.1
        assert [net.get("edge", path).status_code for path in ("/healthz", "/readyz")] == [503] * 2
        assert net.metric("edge", "infida_device_hung") == 1
        assert "device does not answer" in net.status("edge")["problems"][0]
        net.until(lambda: net.node("edge") not in (first, None), 30)


@pytest.mark.parametrize("idle_models", [[], ["dogs/small"]])
def test_a_device_that_fails_every_run_counts_like_one_that_hangs(tmp_path, idle_models):
    holds = {"edge": ["cats/small", *idle_models]}
    with Net(tmp_path, chain(rtts=(80,), memory_mb=200), holds=holds) as net:
        first = net.node("edge")
        net.fault(fail="edge")
        assert net.send("edge", 5, 25).served_by == {"cloud": 25}
        assert [net.get("edge", path).status_code for path in ("/healthz", "/readyz")] == [503] * 2
        assert net.metric("edge", "infida_device_hung") == 1
        assert "device fails every run" in net.status("edge")["problems"][0]
        net.until(lambda: net.node("edge") not in (first, None), 35)
        net.run(3)
        assert net.served_by("edge") == "edge"


@pytest.mark.parametrize("idle_models", [[], ["dogs/small"]])
def test_images_that_make_a_model_fail_cannot_stop_its_node(tmp_path, idle_models):
    holds = {"edge": ["cats/small", *idle_models]}
    with Net(tmp_path, chain(rtts=(80,), memory_mb=200), holds=holds) as net:
        node = net.node("edge")
        for _ in range(5):
            net.until(lambda: "cats/small" in net.loaded("edge"), 100)
            net.run(0.1)
            (copy,) = node.pool.offered_for("cats")["small"].copies
            node.pool.report_failure(copy, ModelFailure("too many boxes"))
        net.run(60)
        assert net.node("edge") is node and "the device" not in net.log("edge")


def test_every_request_goes_around_a_hub_that_is_up_and_has_lost_its_way(tmp_path):
    nodes = {"shop": EMPTY, "hub": EMPTY, "cloud": CLOUD}
    links = [("shop", "hub", 5), ("hub", "cloud", 5), ("shop", "cloud", 50)]
    with Net(tmp_path, sites(nodes, links)) as net:
        net.fault(cut=("hub", "cloud"))
        assert net.send("shop", 10, 100).statuses == {200: 100}


def test_an_answer_that_is_only_late_still_reaches_the_client(tmp_path):
    with Net(tmp_path, chain(rtts=(5,), memory_mb=0)) as net:
        net.fault(slow=("edge", "cloud"), rtt_ms=1500)
        assert net.served_by("edge") == "cloud"


def test_a_request_ends_at_its_deadline(tmp_path):
    with Net(tmp_path, chain(rtts=(5,), memory_mb=0)) as net:
        net.fault(hang="cloud")
        [result] = net.send("edge", 1, 1, timeout_ms=1100)
        assert result.status == 504 and 1 < result.seconds < 1.101
