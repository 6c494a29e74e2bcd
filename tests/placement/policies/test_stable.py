import json
import math
from dataclasses import replace

import numpy as np
import pytest
from pydantic import TypeAdapter

from infida.network import Model, Site, load_network
from infida.placement import Probe, Reply, RequestType, Usage
from infida.placement.messages import Quote
from infida.placement.policies.stable import Stable
from infida.placement.registry import checked_copies
from infida.simulation import Distributed, Scenario, simulate
from infida.simulation.optimum import Optimal, lp_bound_ms
from infida_base.workloads.traffic import Popularity
from tests.simulation.networks import build

MODELS = tuple(
    Model(task, variant, accuracy, 100, ms, 1000 / ms, max_copies=3)
    for task in "xy"
    for variant, accuracy, ms in [("exact", 80, 20), ("fast", 55, 5)]
)


class Edge:
    """One node by itself, with a repository 100 ms away."""

    def __init__(self, budget_mb=100, shared=False, models=MODELS):
        self.site = Site("edge", 1, 2, shared, budget_mb, models)
        self.policy = Stable(self.site, np.random.default_rng(0))
        self.held = checked_copies(self.site, self.policy.decide())

    def run(self, slots, above=(), loadable=3, pinned_busy=0.0, shares=None, failed=(), **rps):
        for _ in range(slots):
            arrived = {RequestType(task, "edge"): 2 * rate for task, rate in rps.items()}
            costs = dict.fromkeys("xy", 100.0)
            held = np.minimum(self.held, loadable)
            usage = Usage(2, held, arrived, {}, {}, costs, pinned_busy)
            self.policy.observe(replace(usage, upstream_shares=shares or {}, failed=failed))
            for task, rate in rps.items():
                probe = Probe(task, "edge", rate)
                self.policy.climb(probe)
                if above is not None:
                    quotes = above if task == "x" else ()
                    self.policy.descend(probe, Reply(100, (), quotes))
            self.held = checked_copies(self.site, self.policy.decide())
        models = zip(self.site.models, self.held.tolist(), strict=True)
        return {f"{model.task} {model.variant}": count for model, count in models if count}


def test_a_lone_request_gets_a_model_even_on_a_busy_node():
    edge = Edge(budget_mb=200, shared=True)
    edge.run(20, x=20)
    edge.run(1, x=20, y=0.5)
    assert edge.run(100, x=20) == {"x exact": 1, "y exact": 1}


def test_a_shift_is_followed_in_one_slot_and_a_near_tie_never():
    edge = Edge()
    assert edge.run(10, x=20, y=19) == {"x exact": 1}
    assert edge.run(200, x=20, y=20.2) == {"x exact": 1}
    assert edge.run(1, x=2, y=20) == {"y exact": 1}


def test_a_slow_load_needs_a_larger_gain():
    quick, slow = Edge(), Edge(models=tuple(replace(m, load_ms=60_000) for m in MODELS))
    for edge in (quick, slow):
        edge.run(10, x=20, y=5)
    assert quick.run(200, x=20, y=24) == {"y exact": 1}
    assert slow.run(200, x=20, y=24) == {"x exact": 1}


def test_a_second_copy_is_loaded_only_where_it_adds_throughput():
    assert Edge(300).run(5, x=140) == {"x exact": 3}
    assert Edge(300).run(5, x=10) == {"x exact": 1}
    assert Edge(300, shared=True).run(5, x=140) == {"x fast": 1}


def test_spare_memory_buys_headroom_for_a_full_model():
    assert Edge(200).run(5, x=49) == {"x exact": 2}


def test_a_nearly_full_device_tells_the_nodes_above_that_it_will_spill():
    edge = Edge(shared=True)
    assert edge.run(10, x=180) == {"x fast": 1}
    [quote] = edge.policy.climb(Probe("x", "edge", 180)).quotes
    # The model could do 200 a second, if requests came evenly.
    assert 140 < quote.rate_rps < 170


def test_a_device_that_gets_busy_or_slow_moves_to_a_faster_variant():
    edge = Edge(shared=True)
    assert edge.run(5, x=25) == {"x exact": 1}
    assert edge.run(20, x=25, pinned_busy=0.7) == {"x fast": 1}
    assert edge.run(30, x=25) == {"x exact": 1}
    slower = [
        replace(m, inference_ms=2 * m.inference_ms, capacity_rps=m.capacity_rps / 2) for m in MODELS
    ]
    edge.policy.site = replace(edge.site, models=tuple(slower))
    assert edge.run(10, x=25) == {"x fast": 1}


def test_work_is_left_to_upstream_until_its_replies_stop():
    edge = Edge()
    assert edge.run(10, above=(Quote(45, 100, 0),), x=20, y=5) == {"y exact": 1}
    assert edge.run(2, above=None, x=20, y=5) == {"y exact": 1}
    assert edge.run(10, above=None, x=20, y=5) == {"x exact": 1}


def test_what_a_full_repository_would_refuse_gets_the_best_model_that_keeps_up():
    costlier = tuple(replace(m, inference_ms=m.inference_ms + 100) for m in MODELS)
    edge = Edge(shared=True, models=costlier)
    assert edge.run(10, x=20) == {}
    assert edge.run(10, shares={"x": 0.75}, x=20) == {"x exact": 1}
    assert edge.run(10, shares={"x": 0.1}, x=150) == {"x fast": 1}
    reply = Reply(100, repository_rps=15)
    assert edge.policy.descend(Probe("x", "edge", 150), reply).repository_rps == 15


def test_a_slow_load_is_awaited_and_a_failed_one_replaced_then_retried():
    edge, without_exact = Edge(), np.array([0, 3, 3, 3])
    assert edge.run(4, loadable=without_exact, x=20) == {"x exact": 1}
    assert edge.run(1, loadable=without_exact, failed=[0], x=20) == {"x fast": 1}
    assert edge.run(10, x=20) == {"x exact": 1}


@pytest.mark.parametrize("shared", [False, True])
def test_budgets_of_nothing_and_of_everything(shared):
    assert Edge(0, shared).run(3, x=5) == {}
    assert Edge(100, shared, models=()).run(3, x=5) == {}
    assert Edge(math.inf, shared).run(3, x=5, y=5) == {"x exact": 1, "y exact": 1}


def test_demand_that_stops_is_forgotten_but_its_model_stays():
    edge = Edge()
    edge.run(3, x=20)
    assert edge.run(5) == {"x exact": 1}
    assert edge.policy.state() == {"demand": []}


def test_state_survives_json_and_a_changed_site():
    before = Edge(200)
    before.run(30, x=0.5, y=1)
    state = json.loads(json.dumps(before.policy.state()))
    same, smaller, other = Edge(200), Edge(100), Edge(models=MODELS[1:2])
    same.held = smaller.held = before.held
    for edge in (same, smaller, other):
        edge.policy.restore(state)
    assert same.policy.state() == state
    assert same.run(2) == {"x exact": 1, "y exact": 1}
    assert smaller.run(1) == {"y exact": 1}
    assert other.run(1) == {"x fast": 1}


class Unreliable(Distributed):
    """Probes pass the wire's checks, and arrive once, twice or never."""

    wire = TypeAdapter(Probe)

    def __init__(self, scenario):
        super().__init__(scenario, Stable)
        self.rng = np.random.default_rng(0)

    def exchange(self, probe, route):
        edge = self.policies[probe.entry]
        onward = self.wire.validate_json(self.wire.dump_json(edge.climb(probe)))
        for _ in range(self.rng.choice(3, p=[0.2, 0.6, 0.2])):
            hub, arrived = self.policies["hub"], onward.at(route.rtts_ms[1])
            reply = hub.descend(arrived, hub.turn(hub.climb(arrived), route.repository_cost_ms))
            if self.rng.random() > 0.2:
                edge.descend(probe, reply)


@pytest.mark.parametrize("seed", range(3))
def test_few_noisy_requests_and_lost_messages_still_bring_models_to_the_edge(seed):
    network = build(
        [(38.7, 40, 14), (37.3, 24, 45), (34.4, 32, 29), (33, 18, 66)],
        {"a": 56, "b": 56, "hub": 60, "cloud": None},
        [("a", "hub", 12), ("b", "hub", 12), ("hub", "cloud", 55)],
        dict.fromkeys("uvwxyz", 1),
        compute="shared",
        slot_seconds=2,
    )
    scenario, slots = Scenario.generate(network, rps=10, slots=80, seed=seed), []
    result = simulate(scenario, Unreliable(scenario), slots.append)
    at_entry = sum(f.requests for slot in slots[10:30] for f in slot.outcome.flows if f.hop == 0)
    assert at_entry > 0.5 * result.requests[10:30].sum()
    assert result.since(30).mu_mb < 0.015 * scenario.memory_mb


@pytest.mark.parametrize(
    ("name", "alpha", "compute", "rps", "share"),
    [
        ("paper-2", 4, "per-model", 7500, 0.97),
        ("paper-2", 0.5, "per-model", 100_000, 0.97),
        ("paper-2", 1, "per-model", 10, 0.97),
        ("paper-2", 1, "shared", 1000, 0.95),
        ("paper-1", 4, "per-model", 7500, 0.97),
        ("paper-1", 1, "shared", 7500, 0.95),
    ],
)
def test_it_settles_near_the_lp_bound(name, alpha, compute, rps, share):
    network = load_network(name).with_settings(alpha=alpha, compute=compute)
    scenario = Scenario.generate(network, rps=rps, slots=40)
    result = simulate(scenario, Distributed(scenario, Stable)).since(25)
    demand = scenario.expected(0)
    assert result.ntag >= share * lp_bound_ms(scenario, demand) / demand.sum()
    assert result.mu_mb <= 0.015 * scenario.memory_mb


@pytest.mark.slow
@pytest.mark.untimed
@pytest.mark.parametrize("name", ["paper-1", "paper-2"])
@pytest.mark.parametrize("alpha", [1, 4])
def test_it_follows_sliding_popularity_with_little_loading(name, alpha):
    network = load_network(name).with_settings(alpha=alpha)
    scenario = Scenario.generate(network, rps=7500, slots=240, popularity=Popularity.SLIDING)
    result = simulate(scenario, Distributed(scenario, Stable)).since(60)
    assert result.ntag >= 0.97 * simulate(scenario, Optimal(scenario)).since(60).ntag
    assert result.mu_mb <= 0.015 * scenario.memory_mb
