"""Features that each work alone must also work together, and across an edit of the file."""

import copy
from typing import ClassVar

import pytest

from infida.network.keys import client_check
from infida.placement import Decision, Policy
from infida.placement.policies.stable import Stable
from tests.live import JPEG, chain, sites
from tests.virtual import Net

FAMILY = [
    {"name": "small", "accuracy": 40, "memory_mb": 100, "fps": {"edge": 100, "server": 500}},
    {"name": "medium", "accuracy": 55, "memory_mb": 200, "fps": {"edge": 20, "server": 200}},
    {"name": "large", "accuracy": 70, "memory_mb": 400, "fps": {"edge": 8, "server": 50}},
]
SLOW_TO_LOAD = [variant | {"load_ms": 1500} for variant in FAMILY]
SHARED = {"classes": ["person"]}
CLIENTS = [{"name": "door", "keys": [client_check(b"key")]}]
KEY = {"x-api-key": "key"}


def shop(memory_mb, tasks, rtt_ms=80, **settings):
    """`tasks` has each task's keys, in the order of the file."""
    nodes = {"shop": {"memory_mb": memory_mb}, "cloud": {"device": "server"}}
    settings = {"alpha": 30, "slot_seconds": 2} | settings
    network = sites(nodes, [("shop", "cloud", rtt_ms)], tasks=tasks, **settings)
    for task in network["tasks"]:
        task |= tasks[task["name"]]
    return network


def start(tmp_path, network, family=FAMILY, **options):
    return Net(
        tmp_path, network, catalog={"models": {"family": family, "other": FAMILY}}, **options
    )


def reload_now(net, network, nodes=("shop", "cloud")):
    net.write(network)
    for name in nodes:
        net.world.loop.run_until_complete(net.node(name).reloader.reload())


def moves(net, since=0):
    events = net.world.timeline.events[since:]
    return [f"{each.node} {each.text}" for each in events if each.kind in ("load", "evict")]


def test_a_task_that_is_added_during_an_audit_leaves_planning_alive(tmp_path):
    people = SHARED | {"escalate": True, "audit": 1}
    with start(tmp_path, shop(300, {"people": people}, rtt_ms=400)) as net:
        stream = net.send("shop", 5, 150, ["people"], wait=False)
        for order in [("cars", "people"), ("people",)] * 8:
            net.run(1.3)
            reload_now(net, shop(300, {n: people if n == "people" else SHARED for n in order}, 400))
        net.fault(kill="cloud")
        net.until(lambda: len(stream) == 150)
        assert stream.statuses == {200: 150} and "failed" not in net.log("shop")


@pytest.mark.parametrize("edit", ["the trial ends", "the task is removed"])
def test_a_second_look_ends_although_its_task_has_gone(tmp_path, edit):
    people, trial = {"escalate": True}, {"trial": {"models": "other", "sites": ["shop"]}}
    before = {"cars": {}, "people": people | trial if "trial" in edit else people}
    after = {"cars": {}, "people": people} if "trial" in edit else {"cars": {}}
    with start(tmp_path, shop(100, before, rtt_ms=300, alpha=1000)) as net:
        assert "escalated_from" in net.send("shop", 5, 30, ["people"])[-1].answer
        stream = net.send("shop", 50, 10, ["people"], wait=False)
        net.run(0.25)
        assert not stream
        reload_now(net, shop(100, after, rtt_ms=300, alpha=1000), ["shop"])
        net.run(1)
        assert stream.statuses == {200: 10}


@pytest.mark.parametrize(
    "policy", ["infida-stable", "tests.node.planning.test_flags:WithFallbacks"]
)
@pytest.mark.parametrize("keys", [{"priority": 1, "escalate": True}, {"priority": 1}], ids=str)
def test_a_tasks_only_way_comes_before_anothers_better_answer(tmp_path, keys, policy):
    tasks = {"alarm": keys, "staff": {"stay_at_site": True}}
    with start(tmp_path, shop(100, tasks, alpha=1), policy=policy) as net:
        stream = net.send("shop", 8, 160, ["alarm", "alarm", "alarm", "staff"])
        assert stream.statuses == {200: 160} and net.loaded("shop") == {"staff/small"}


def test_a_repository_meets_its_tasks_needs_before_it_serves_others_faster(tmp_path):
    nodes = {"hub": {"memory_mb": 500}, "cloud": {"device": "server"}}
    tasks = {
        "loose": SHARED | {"repository": "hub"},
        "exact": SHARED | {"repository": "hub", "min_accuracy": 70},
        "far": {"models": "other"},
    }
    network = sites(nodes, [("hub", "cloud", 200)], tasks=tasks, alpha=1, slot_seconds=2)
    for task in network["tasks"]:
        task |= tasks[task["name"]]
    with start(tmp_path, network) as net:
        assert net.send("hub", 4, 80, ["far", "far", "far", "exact"]).statuses == {200: 80}


@pytest.mark.parametrize(
    ("memory_mb", "alpha", "tasks"),
    [
        (200, 4, {"people": SHARED | {"escalate": True}, "cars": SHARED}),
        (200, 30, {"people": SHARED | {"stay_at_site": True}, "cars": SHARED}),
        (100, 30, {"people": {"stay_at_site": True}, "cars": {"stay_at_site": True}}),
    ],
)
def test_the_order_of_the_tasks_does_not_change_what_is_loaded(tmp_path, memory_mb, alpha, tasks):
    found = []
    for order in (tasks, dict(reversed(tasks.items()))):
        with start(tmp_path, shop(memory_mb, order, 20, alpha=alpha)) as net:
            at_first = net.loaded("shop")
            stream = net.send("shop", 5, 200, ["people"])
            found.append((at_first, net.loaded("shop"), stream[-1].answer.get("escalated_from")))
    assert found[0] == found[1]


@pytest.mark.parametrize("policy", ["infida-stable", "infida-coupled", "olag", "lru"])
@pytest.mark.parametrize("edit", ["a client", "a sharer on top", "no holder", "another task"])
def test_an_edit_unloads_nothing_that_it_does_not_touch(tmp_path, edit, policy):
    tasks = {"dogs": SHARED, "people": SHARED | {"audit": 1}, "shelf": {"own_copy": True}}
    edited = {
        "a client": tasks,
        "a sharer on top": {"cars": SHARED} | tasks,
        "no holder": {name: keys for name, keys in tasks.items() if name != "dogs"},
        "another task": tasks | {"shelf": {"own_copy": True, "copies": 2}},
    }[edit]
    with start(tmp_path, shop(100, tasks, alpha=1), SLOW_TO_LOAD, policy=policy) as net:
        net.send("shop", 4, 80, ["people"])
        assert net.infer("cloud", task="shelf", min_accuracy=70).json()["variant"] == "large"
        assert "audits use free memory" in net.log("cloud") and net.loaded("shop")
        since = len(net.world.timeline.events)
        reload_now(net, shop(100, edited, alpha=1, clients=CLIENTS))
        needing = net.send("cloud", 2, 4, ["shelf"], headers=KEY, min_accuracy=70, timeout_ms=1000)
        assert needing.statuses == {200: 4}
        assert net.send("shop", 4, 40, ["people"], headers=KEY).served_by == {"shop": 40}
        assert moves(net, since) == []


@pytest.mark.parametrize("stated_by", ["the file", "the client"])
def test_an_audit_does_not_make_another_task_late(tmp_path, stated_by):
    limit = {"max_latency_ms": 60}
    in_file, in_request = (limit, {}) if stated_by == "the file" else ({}, limit)
    tasks = {"alarm": {"priority": 1} | in_file, "staff": {"stay_at_site": True, "audit": 0.2}}
    with start(tmp_path, shop(800, tasks, alpha=1)) as net:
        net.send("shop", 5, 5, ["alarm"], **in_request)
        alarms = net.send("shop", 8, 320, ["alarm"], wait=False, **in_request)
        net.send("shop", 3, 123, ["staff"])
        assert alarms.statuses == {200: 320}
        [audit] = net.get("shop", "/allocation").json()["audits"]
        assert audit["state"] == "waiting: large at shop would make 'alarm' miss its max_latency_ms"


def test_a_model_that_is_only_busy_is_no_reason_for_422(tmp_path):
    with start(tmp_path, shop(100, {"alarm": {"max_latency_ms": 25}}, rtt_ms=24)) as net:
        assert net.burst("shop", 6).statuses.keys() == {200, 503}


def test_a_second_look_does_not_go_back_to_the_sibling_that_sent_the_frame(tmp_path):
    nodes = {"a": {"site": "shop"}, "b": {"site": "shop"}, "cloud": {"device": "server"}}
    network = sites(nodes, [("shop", "cloud", 120)], alpha=3)
    network["tasks"][0] |= {"escalate": True, "variants": ["small", "large"]}
    holds = {"a": ["cats/large"], "b": ["cats/small"]}
    with start(tmp_path, network, holds=holds) as net:
        # The small model is cheapest for most frames, and the large one at `a` for doubtful ones.
        stream = net.send("a", 5, 100)
        assert net.metric("b", 'infida_forwarded_total{node="b",peer="a"}') == 0
        assert ["a", "b", "cloud"] in [each.answer["path"] for each in stream]


def test_a_way_that_is_just_in_time_is_no_reason_to_give_up_the_model_here(tmp_path):
    """The cloud's quickest model takes 2 ms, so any lag makes it miss the limit."""
    tasks = {"alarm": {"max_latency_ms": 30, "variants": ["small"]}, "people": {"escalate": True}}
    with start(tmp_path, shop(100, tasks, rtt_ms=27)) as net:
        net.send("shop", 10, 200, ["people", "people", "people", "alarm"])
        assert net.loaded("shop") == {"alarm/small"}


def test_requests_with_needs_end_a_long_slot_early_when_they_start(tmp_path):
    network = shop(400, {"people": {}}, rtt_ms=800, slot_seconds=600)
    with start(tmp_path, network) as net:
        assert net.send("shop", 2, 40, min_accuracy=70)[-1].answer["node"] == "shop"


class Idle(Policy):
    def decide(self):
        return Decision(0 * self.usage.held)


class Fussy(Stable):
    """Refuses one alpha, and fails while the test says so."""

    fails_in: ClassVar = set()

    def __init__(self, site, rng):
        if site.alpha == 13:
            raise RuntimeError("13 is unlucky")
        super().__init__(site, rng)

    def decide(self):
        if self.site.name in self.fails_in:
            raise RuntimeError("out of ideas")
        return super().decide()


def test_a_refused_edit_changes_nothing(tmp_path):
    def known():
        allocation = net.get("shop", "/allocation").json()
        return allocation["audits"], allocation["loaded"], net.node("shop").slots.policy

    with start(tmp_path, shop(200, {"people": {"audit": 1}}), policy=f"{__name__}:Fussy") as net:
        net.expects_crashes = True
        net.send("shop", 5, 100)
        net.run(5)
        before = known()
        reload_now(net, shop(200, {"cars": {}}, alpha=13), ["shop"])
        assert "13 is unlucky" in "".join(net.status("shop")["problems"])
        assert before[0] and known() == before and net.infer("shop", task="people").is_success


def test_a_node_whose_planning_keeps_failing_says_so_and_still_serves(tmp_path, monkeypatch):
    with start(tmp_path, shop(100, {"people": {}}), policy=f"{__name__}:Fussy") as net:
        net.expects_crashes = True
        monkeypatch.setattr(Fussy, "fails_in", {"shop"})
        net.run(5)
        [problem] = net.status("shop")["problems"]
        assert "planning keeps failing" in problem and "RuntimeError: out of ideas" in problem
        assert net.metric("shop", "infida_planning_failing") == 1
        assert net.metric("shop", "infida_planning_failures_total") >= 2
        net.fault(kill="cloud")
        assert net.send("shop", 5, 20).served_by == {"shop": 20}
        net.fault(start="cloud")
        Fussy.fails_in.clear()
        net.until(lambda: not net.status("shop")["problems"])
        assert net.metric("shop", "infida_planning_failing") == 0


@pytest.mark.parametrize("step", ["_end_slot", "_watch"])
def test_an_error_in_the_nodes_own_planning_fails_a_test(tmp_path, monkeypatch, step):
    net = start(tmp_path, shop(100, {"people": {}}))
    with pytest.raises(AssertionError, match="ZeroDivisionError"), net:
        monkeypatch.setattr(net.node("shop").slots, step, lambda *_, **__: 1 / 0, raising=False)
        assert net.send("shop", 5, 25).statuses == {200: 25}


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"escalate": True}, "'people' gets its first looks here"),
        (
            {"stay_at_site": True},
            "'people' has stay_at_site, and no other node at the site serves it",
        ),
        ({"max_latency_ms": 30}, "no other node has a model that meets the needs of 'people'"),
    ],
    ids=str,
)
def test_the_log_gives_the_true_reason_for_a_load(tmp_path, keys, reason):
    network = shop(100, {"people": {}})
    with start(tmp_path, network) as net:
        edited = copy.deepcopy(network)
        edited["tasks"][0] |= keys
        reload_now(net, edited)
        net.send("shop", 5, 50)
        assert [move for move in moves(net) if move.startswith("shop")] == [
            f"shop loaded people/small (100 MB): {reason}"
        ]
        if "escalate" in keys:
            usage = net.node("shop").slots.policy.usage
            assert usage.upstream_shares == {"people": 0} and not usage.limited


@pytest.mark.parametrize(
    "place",
    [
        "exchange.answer.Answer.of",
        "exchange.answer.Answer.from_peer",
        "exchange.answer.Answer.take_over",
        "requests.accounting.Accounting.answered",
        "requests.accounting.Accounting.forwarded",
        "requests.accounting.Accounting.served",
        "peers.lag.Lag.observe",
        "audits.sampling.Sampling.picks",
    ],
)
def test_whatever_raises_a_request_ends_by_its_deadline(tmp_path, monkeypatch, place):
    people = {"escalate": True, "audit": 0.01}
    with start(tmp_path, shop(100, {"people": people}, alpha=1000)) as net:
        net.expects_crashes = True
        net.send("shop", 5, 20)
        net.run(1)
        with monkeypatch.context() as patch:
            patch.setattr(f"infida.node.{place}", lambda *_, **__: 1 / 0)
            stream = net.send("shop", 1, 1, timeout_ms=1000, wait=False)
            net.run(0.15)
        net.run(0.9)
        had_first_answer = place.rpartition(".")[2] not in ("of", "picks")
        assert stream.statuses == {200 if had_first_answer else 500: 1}
        assert not any(request.task for request in net.node("shop").admission.requests)


def test_an_answer_from_before_an_edit_does_not_bring_back_the_old_task(tmp_path, monkeypatch):
    slow = [{"name": "small", "accuracy": 40, "memory_mb": 100, "fps": {"edge": 10, "server": 10}}]
    with start(tmp_path, shop(100, {"people": {"classes": ["person"]}}), slow) as net:
        stream = net.send("cloud", 1, 1, wait=False)
        net.run(0.05)
        assert not stream
        reload_now(net, shop(100, {"people": {"classes": ["dog"]}}))
        net.run(5)
        [held] = net.node("cloud").pool.offered.values()
        runner, classes = type(held.copies[0].runner), []
        real = runner.start
        monkeypatch.setattr(
            runner, "start", lambda *parts: classes.append(parts[2].classes) or real(*parts)
        )
        net.send("cloud", 100, 3)
        assert classes == [("dog",)] * 3


def test_a_failure_to_relay_is_forgotten_when_no_more_messages_come(tmp_path, monkeypatch):
    with start(tmp_path, shop(100, {"people": {}})) as net:
        net.expects_crashes = True
        monkeypatch.setattr(net.node("shop").slots.policy, "climb", lambda _: 1 / 0)
        net.send("shop", 5, 40)
        assert "control messages" in net.status("shop")["problems"][0]
        net.run(90)
        assert not net.status("shop")["problems"]


def test_the_log_does_not_blame_a_policy_for_a_model_that_it_never_chose(tmp_path, monkeypatch):
    with start(tmp_path, shop(100, {"people": {}}, alpha=1000), policy=f"{__name__}:Idle") as net:
        net.expects_crashes = True
        net.fault(kill="cloud")
        net.send("shop", 5, 200, wait=False)
        with monkeypatch.context() as patch:
            patch.setattr(Idle, "decide", lambda _: 1 / 0)
            net.until(lambda: net.loaded("shop"))
        net.until(lambda: not net.loaded("shop"))
        assert moves(net)[-1].endswith("the policy decides again, and has not chosen it")


def test_the_first_image_waits_for_the_speed_test_of_a_far_link(tmp_path):
    with Net(tmp_path, chain(rtts=(5, 200), memory_mb=0)) as net:
        assert net.infer("edge", JPEG + bytes(20_000)).status_code == 200


def test_the_replicas_of_a_repository_each_keep_the_model_for_a_tasks_needs(tmp_path):
    network = chain(rtts=(80,), tasks=["cats"], memory_mb=0, alpha=10)
    network["nodes"][-1]["replicas"] = 2
    network["tasks"][0] |= {"max_latency_ms": 9, "stay_at_site": True}
    with Net(tmp_path, network) as net:
        net.run(10)
        net.write(network | {"slot_seconds": 1})
        net.run(10)
        assert net.log().count("loaded cats/small") == 2 and "evicted" not in net.log()
        assert net.log().count("its usual model does not meet the needs of 'cats'") == 2


def test_a_restored_link_sends_its_queue_at_the_restored_rate(tmp_path):
    network = chain(rtts=(20,), memory_mb=0)
    network["links"][0]["mbit_s"] = 20
    with Net(tmp_path, network) as net:
        assert net.infer("edge", JPEG + bytes(200_000)).status_code == 200
        net.fault(slow=["edge", "cloud"], mbit_s=0.01)
        net.send("edge", 1, 3, image=JPEG + bytes(200_000))
        net.fault(restore=["edge", "cloud"])
        net.run(10)
        assert net.infer("edge").status_code == 200
