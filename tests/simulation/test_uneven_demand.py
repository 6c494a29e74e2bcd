from dataclasses import replace

import numpy as np
import pytest
import yaml

from infida.network import load_network
from infida.simulation import Scenario, simulate
from infida.simulation.policies import PolicyChoice
from infida_base.workloads.trace_file import read_trace
from infida_base.workloads.traffic import Popularity, Traffic
from tests.live import CATALOG, chain

pytestmark = pytest.mark.untimed


def run(scenario, policy):
    result = simulate(scenario, PolicyChoice(policy).planner(scenario))
    return result.ntag, result.mu_mb / scenario.memory_mb


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trace", "best_rival"), [("topics", "infida"), ("bursts", "static-greedy")]
)
def test_recorded_demand_is_served_well_with_little_loading(data, trace, best_rival):
    network = load_network("paper-2").with_settings(alpha=4)
    rows = read_trace(data / f"traffic/{trace}.csv", network.tasks, network.nodes)
    scenario = Scenario.from_trace(network, rows)
    ntag, loaded = run(scenario, "infida-stable")
    assert ntag >= 0.99 * run(scenario, best_rival)[0] and loaded <= 0.015


@pytest.mark.parametrize("alpha", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_coupled_rounding_keeps_the_gain_and_loads_little(alpha):
    network = load_network("paper-2").with_settings(alpha=alpha)
    scenario = Scenario.generate(network, rps=7500, slots=240)
    ntag, loaded = run(scenario, "infida-coupled")
    assert ntag >= 0.99 * run(scenario, "infida")[0] and loaded <= 0.05


def test_the_bursty_profile_keeps_the_mean_and_repeats_by_seed():
    traffic = Traffic.draw(list("abcdefghij"), ["x", "y"], 7, Popularity.BURSTY)
    factors = np.array([traffic.bursts(period) for period in range(-10, 400)])
    assert factors.mean() == pytest.approx(1, abs=0.1) and factors.std() > 1
    assert (traffic.bursts(5) == factors[15]).all()
    assert (replace(traffic, popularity=Popularity.FIXED).bursts(5) == 1).all()


@pytest.mark.parametrize("policy", ["infida-stable", "optimal"])
def test_a_shared_model_is_valued_by_all_its_tasks_together(tmp_path, policy):
    def gain(own_copy):
        network = chain(rtts=(80,), tasks="abcd", slot_seconds=10, compute="per-model")
        for task in network["tasks"]:
            task |= {"classes": [task["name"]], "own_copy": own_copy}
        (tmp_path / "network.yaml").write_text(yaml.safe_dump(network))
        loaded = load_network(str(tmp_path / "network.yaml"))
        return run(Scenario.generate(loaded, rps=50, slots=100), policy)[0]

    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(CATALOG))
    # The edge has room for one model, which saves 50 ms. The first task has 53% of the requests.
    assert (gain(False), gain(True)) == pytest.approx((50, 26.4), rel=0.04)
