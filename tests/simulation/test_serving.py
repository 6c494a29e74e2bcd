import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida.simulation import Scenario, serve
from infida_base.workloads.trace import TraceRow
from tests.simulation.networks import build, tiny

seeds = st.integers(0, 10_000)


def any_allocation(scenario, rng):
    return {node: rng.integers(site.max_copies + 1) for node, site in scenario.sites.items()}


def fork(requests, **settings):
    network = build(
        [(50, 100, 50)],
        {"a": 200, "b": 200, "hub": 200, "cloud": None},
        [("a", "hub", 2), ("b", "hub", 2), ("hub", "cloud", 40)],
        {"x": 2, "y": 2},
        **settings,
    )
    return Scenario.from_trace(network, [TraceRow(0, *row) for row in requests])


def served(scenario, **held):
    allocation = {node: np.array(copies) for node, copies in held.items()}
    return {
        (*scenario.types[flow.kind], scenario.routes[flow.kind].nodes[flow.hop]): flow.requests
        for flow in serve(scenario, allocation, scenario.counts[0]).flows
    }


def test_a_cheaper_model_upstream_is_filled_first_and_shared_in_proportion():
    scenario = fork([("x", "a", 150), ("x", "b", 50)])
    assert served(scenario, a=[1, 0], hub=[1, 0]) == pytest.approx(
        {("x", "a", "hub"): 75, ("x", "b", "hub"): 25, ("x", "a", "a"): 50}
    )


def test_a_shared_device_is_no_faster_for_more_models():
    requests = [("x", "a", 300), ("y", "a", 100)]
    apart = served(fork(requests), hub=[2, 2])
    together = served(fork(requests, compute="shared"), hub=[2, 2])
    assert apart == pytest.approx({("x", "a", "hub"): 200, ("y", "a", "hub"): 100})
    assert together == pytest.approx({("x", "a", "hub"): 75, ("y", "a", "hub"): 25})


@given(seeds, st.sampled_from(["shared", "per-model"]))
def test_nothing_is_overfilled_and_gain_is_cost_saved(seed, compute):
    scenario = tiny(seed, compute, stations=3)
    allocation = any_allocation(scenario, np.random.default_rng(seed))
    outcome, bare = (serve(scenario, held, scenario.counts[0]) for held in (allocation, {}))
    busy = {node: np.zeros(len(site.models)) for node, site in scenario.sites.items()}
    for kind, hop, model, requests in outcome.flows:
        node = scenario.routes[kind].nodes[hop]
        busy[node][model] += requests / scenario.sites[node].capacities_rps[model]
    for node, shares in busy.items():
        assert (shares <= allocation[node] + 1e-9).all()
        assert compute == "per-model" or shares.sum() <= 1 + 1e-9
    saved = bare.latency_ms - outcome.latency_ms
    saved += scenario.network.spec.alpha * (bare.inaccuracy - outcome.inaccuracy)
    assert outcome.gain_ms == pytest.approx(saved, abs=1e-6)


@given(seeds)
def test_the_papers_two_expressions_of_gain_agree(seed):
    scenario = tiny(seed, stations=2)
    allocation = any_allocation(scenario, np.random.default_rng(seed))
    outcome = serve(scenario, allocation, scenario.counts[0])
    steps = 0.0
    for kind, route in enumerate(scenario.routes):
        ladder = []
        for hop, node in enumerate(route.nodes[:-1]):
            site = scenario.sites[node]
            for model in site.by_task[scenario.types[kind].task]:
                flows = [f for f in outcome.flows if (f.model, f.hop) == (model, hop)]
                others = sum(
                    f.requests
                    for f in flows
                    if f.kind != kind and scenario.routes[f.kind].nodes[hop] == node
                )
                available = allocation[node][model] * site.capacities_rps[model] - others
                cost = min(route.rtts_ms[hop] + site.costs_ms[model], route.repository_cost_ms)
                ladder.append((cost, available))
        costs, available = np.array(sorted(ladder)).T
        covered = np.minimum(available.cumsum(), scenario.counts[0, kind])
        steps += np.diff([*costs, route.repository_cost_ms]) @ covered
    assert outcome.gain_ms == pytest.approx(steps, abs=1e-6)


@given(seeds)
def test_gain_is_monotone_and_submodular(seed):
    # One stream a task, so that available capacities are fixed, as the paper's lemma assumes.
    scenario, rng = tiny(seed), np.random.default_rng(seed)
    large = any_allocation(scenario, rng)
    small = {node: rng.integers(copies + 1) for node, copies in large.items()}

    def added_gain(allocation, node, model):
        more = allocation | {node: allocation[node] + np.eye(4, dtype=int)[model]}
        gains = [serve(scenario, held, scenario.counts[0]).gain_ms for held in (allocation, more)]
        return gains[1] - gains[0]

    extra = rng.choice(["station-0", "hub"]), rng.integers(4)
    assert -1e-6 <= added_gain(large, *extra) <= added_gain(small, *extra) + 1e-6
