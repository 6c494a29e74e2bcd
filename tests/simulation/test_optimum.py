import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from infida.network import load_network
from infida.placement.policies.stable import Stable
from infida.simulation import Distributed, Scenario, serve, simulate
from infida.simulation.optimum import Optimal, lp_bound_ms, serve_best, solve
from infida_base.workloads.traffic import Popularity
from tests.simulation.networks import tiny

pytestmark = pytest.mark.untimed


@pytest.mark.parametrize(
    ("name", "alpha", "compute", "rps", "ntag", "bound"),
    [
        ("paper-2", 1, "per-model", 7500, 59.0, 59.4),
        pytest.param("paper-2", 4, "per-model", 7500, 23.7, 23.9, marks=pytest.mark.slow),
        ("paper-1", 1, "per-model", 7500, 59.6, 59.6),
        pytest.param("paper-1", 4, "per-model", 7500, 31.1, 31.4, marks=pytest.mark.slow),
        ("paper-2", 1, "shared", 1000, 48.8, 48.8),
        ("paper-1", 1, "shared", 7500, 46.0, 46.0),
    ],
)
def test_reference_figures(name, alpha, compute, rps, ntag, bound):
    network = load_network(name).with_settings(alpha=alpha, compute=compute)
    scenario = Scenario.generate(network, rps=rps, slots=2)
    optimal = Optimal(scenario)
    assert simulate(scenario, optimal).ntag == pytest.approx(ntag, rel=0.01)
    assert optimal.lp_bound == pytest.approx(bound, rel=0.01)
    assert 0 <= optimal.gap < 0.01


def every_allocation(scenario):
    def fitting(site):
        counts = map(np.array, itertools.product(*(range(n + 1) for n in site.max_copies)))
        return [copies for copies in counts if copies @ site.sizes_mb <= site.budget_mb]

    for choice in itertools.product(*map(fitting, scenario.sites.values())):
        yield dict(zip(scenario.sites, choice, strict=True))


@pytest.mark.parametrize("seed", range(8))
def test_equals_brute_force(seed):
    scenario = tiny(seed)
    counts = scenario.counts[0]
    best = max(serve(scenario, held, counts).gain_ms for held in every_allocation(scenario))
    assert solve(scenario, counts, gap=0).gain_ms == pytest.approx(best)


@pytest.mark.parametrize("compute", ["shared", "per-model"])
@pytest.mark.parametrize("seed", range(3))
def test_equals_brute_force_with_its_own_routing_and_never_loses_to_greedy(seed, compute):
    scenario = tiny(seed, compute, stations=2, tasks=1)
    counts, gains = scenario.counts[0], []
    for held in every_allocation(scenario):
        gains.append(serve_best(scenario, held, counts).gain_ms)
        assert gains[-1] >= serve(scenario, held, counts).gain_ms - 1e-6
    assert solve(scenario, counts, gap=0).gain_ms == pytest.approx(max(gains))


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.sampled_from(["shared", "per-model"]))
def test_the_default_policy_passes_no_budget_and_no_bound(seed, compute):
    scenario = tiny(seed, compute, stations=2, tasks=3, slots=5)

    def check(slot):
        assert slot.outcome.gain_ms <= lp_bound_ms(scenario, slot.outcome.counts) + 1e-4
        for node, site in scenario.sites.items():
            assert slot.plan.allocation[node] @ site.sizes_mb <= site.budget_mb

    simulate(scenario, Distributed(scenario, Stable), check)


def test_it_is_solved_again_when_popularity_shifts():
    network = tiny(1, tasks=3).network
    scenario = Scenario.generate(
        network, rps=100, slots=8, popularity=Popularity.SLIDING, shift_every=200
    )
    optimal = Optimal(scenario)
    loading = simulate(scenario, optimal).loaded_mb.nonzero()[0].tolist()
    assert len(optimal.solutions) == 3
    assert loading
    assert set(loading) <= {2, 4, 6}
