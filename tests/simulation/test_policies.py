"""Every policy in the simulator, against the limits that hold for all and each one's definition."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from infida.network import Model, load_network
from infida.placement.registry import HINDSIGHT, ONLINE
from infida.simulation import Scenario, simulate
from infida.simulation.optimum import lp_bound_ms, serve_best, solve
from infida.simulation.policies import PolicyChoice
from infida.simulation.static_greedy import static_greedy
from infida.simulation.theorem import theorem_rate
from infida_base.workloads.trace import TraceRow
from infida_base.workloads.traffic import Popularity

pytestmark = pytest.mark.untimed

PAPER = load_network("paper-2")


def small_scenario(seed, shared=False, slots=6):
    """Three tasks on the paper's five nodes, with random models, budgets and sliding demand."""
    rng = np.random.default_rng(seed)
    network = PAPER.with_settings(tasks=PAPER.spec.tasks[:3], slot_seconds=1)
    sites = {}
    for name in network.nodes:
        site = network.site(name)
        models = tuple(
            Model(task, variant, *rng.uniform([30, 50, 2, 5], [70, 300, 60, 80]), max_copies=2)
            for task in network.tasks
            for variant in "xy"
            if not site.pinned
        )
        budget = rng.choice([0, math.inf, *rng.uniform(40, 700, 6)])
        sites[name] = replace(site, models=models, budget_mb=float(budget), shared=shared)
    return Scenario.generate(
        network,
        rps=200,
        slots=slots,
        seed=seed,
        popularity=Popularity.SLIDING,
        shift_every=600,
        sites=sites,
    )


def slots_of(scenario, choice):
    slots = []
    simulate(scenario, choice.planner(scenario), slots.append)
    return slots


@pytest.mark.parametrize("name", [*ONLINE, *HINDSIGHT])
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans())
def test_no_policy_passes_a_budget_or_the_lp_bound(name, seed, shared):
    scenario = small_scenario(seed, shared)
    for _, plan, outcome in slots_of(scenario, PolicyChoice(name, iterations=4)):
        for node, copies in plan.allocation.items():
            site = scenario.sites[node]
            assert copies @ site.sizes_mb <= site.budget_mb + 1e-6
            assert ((copies >= 0) & (copies <= site.max_copies)).all()
        assert outcome.gain_ms <= lp_bound_ms(scenario, outcome.counts) * (1 + 1e-6) + 1e-6


@pytest.fixture(scope="module")
def paper():
    scenario = Scenario.generate(PAPER, rps=7500, slots=120)
    demand = scenario.expected(0)
    return scenario, solve(scenario, demand).gain_ms / demand.sum()


BASELINES = ["infida-offline", "static-greedy", "olag", "lru"]


@pytest.mark.parametrize(
    "name", ["infida", *(pytest.param(n, marks=pytest.mark.slow) for n in BASELINES)]
)
def test_default_settings_reach_95_percent_of_the_optimum_on_paper_2(paper, name):
    scenario, optimum = paper
    result = simulate(scenario, PolicyChoice(name).planner(scenario))
    assert result.since(60).ntag >= 0.95 * optimum


def test_the_default_rate_learns_alike_whatever_the_slots_length():
    def fractions(seconds):
        scenario = Scenario.generate(PAPER.with_settings(slot_seconds=seconds), rps=7500, slots=5)
        steady = replace(scenario, counts=scenario.demands[scenario.phases])
        return slots_of(steady, PolicyChoice("infida"))[1].plan.fractional["station-1"]

    assert fractions(2) == pytest.approx(fractions(600))
    assert np.ptp(fractions(2)) > 0.05


def changes(slots, part):
    states = [np.concatenate([*getattr(slot.plan, part).values()]) for slot in slots]
    return [at for at in range(1, len(slots)) if (states[at] != states[at - 1]).any()]


@pytest.mark.parametrize(
    ("options", "draws"),
    [({"refresh": 8}, [8, 16]), ({"refresh": 7, "stretch": 6}, [1, 3, 7, 14])],
)
def test_models_change_once_a_refresh_period_while_fractions_learn_every_slot(options, draws):
    scenario = Scenario.generate(PAPER, rps=7500, slots=18)
    slots = slots_of(scenario, PolicyChoice("infida", **options))
    assert changes(slots, "allocation") == draws
    assert changes(slots, "fractional") == list(range(1, 18))


def test_the_theorems_rate_on_paper_2():
    catalog_mb = 20 * 3 * (1577 + 1185 + 1009 + 805 + 395 + 195 + 156 + 112 + 187 + 160)
    divergence = sum(mb * math.log(catalog_mb / mb) for mb in (4096, 4096, 12288, 16384))
    saving_ms = 67 + 1000 / 209 + 44.9 - (1000 / 166 + 51)
    steepest = 40 * 1272 * 60 * saving_ms / 112
    expected = math.sqrt(2 * divergence / (1577 * 5 * 600) / 240) / steepest
    assert theorem_rate(Scenario.generate(PAPER, rps=7500, slots=240)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_static_greedy_picks_what_a_plain_greedy_on_the_true_gain_picks(seed):
    scenario = small_scenario(seed)
    sites = {
        name: replace(site, budget_mb=min(site.budget_mb, 300))
        for name, site in scenario.sites.items()
    }
    scenario = replace(scenario, sites=sites)
    weights = np.bincount(scenario.phases) / scenario.slots

    def gain(allocation):
        return weights @ [serve_best(scenario, allocation, d).gain_ms for d in scenario.demands]

    held = {name: 0 * site.max_copies for name, site in sites.items()}
    while True:
        before, options = gain(held), []
        for name, site in sites.items():
            for extra in np.eye(len(site.models), dtype=int):
                copies = held[name] + extra
                if copies @ site.sizes_mb <= site.budget_mb and (copies <= site.max_copies).all():
                    grown = held | {name: copies}
                    options.append(((gain(grown) - before) / (extra @ site.sizes_mb), grown))
        worth, grown = max(options, key=lambda option: option[0], default=(0, held))
        if worth < 1e-6:
            break
        held = grown
    assert before > 0
    assert gain(static_greedy(scenario)) == pytest.approx(before)


@pytest.mark.parametrize("name", ["static-greedy", "infida-offline"])
def test_hindsight_prepares_for_demand_that_comes_late(name):
    # Each slot is a phase of its own, more of them than either policy looks at in one go.
    network = PAPER.with_settings(tasks=PAPER.spec.tasks[:12])
    tasks = [task for task in network.tasks for _ in range(3)]
    entries = ["station-1", "station-2"] * 18
    rows = [TraceRow(60 * at, tasks[at], entries[at], 5000) for at in range(36)]
    scenario = Scenario.from_trace(network, rows)
    slots = slots_of(scenario, PolicyChoice(name))
    assert changes(slots, "allocation") == []
    assert min(slot.outcome.gain_ms for slot in slots) > 5000 * 55
