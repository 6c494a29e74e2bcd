import json
from dataclasses import replace

import pytest
import yaml

from infida.network import Network
from infida.simulation import Scenario, serve, simulate
from infida.simulation.optimum import lp_bound_ms, serve_best, solve
from infida.simulation.policies import PolicyChoice
from tests.live import CATALOG, chain, infida
from tests.simulation.networks import build, tiny
from tests.simulation.test_optimum import every_allocation


def with_rates(scenario, *rates):
    network = scenario.network
    pairs = zip(network.spec.links, rates, strict=True)
    links = tuple(link.model_copy(update={"mbit_s": rate}) for link, rate in pairs)
    spec = network.spec.model_copy(update={"links": links})
    return replace(
        scenario, network=Network("test", network.path, spec, network.catalog), image_kb=10
    )


def pair(rps, mbit_s, slots=1):
    """At 8 Mbit/s the link carries 100 a second. The edge's only model is 200 ms worse."""
    network = build(
        [(40, 100, 100), (60, 1000, 100)],
        {"edge": 100, "hub": 0, "cloud": None},
        [("edge", "hub", 1), ("hub", "cloud", 1)],
        {"a": 1, "b": 1},
        alpha=10,
    )
    return with_rates(Scenario.generate(network, rps=rps, slots=slots), mbit_s, None)


def test_the_upload_counts_as_latency():
    assert serve(pair(10, 8), {}, [5, 5]).latency_ms == pytest.approx(10 * (2 + 10 + 5))


def test_tasks_share_a_link_and_a_poor_model_beats_a_refusal():
    scenario = pair(10, 8)
    alone = serve(scenario, {}, [90, 60])
    assert alone.refused == pytest.approx({0: 30, 1: 20}, rel=1e-4)
    assert alone.gain_ms == pytest.approx(0, abs=1)
    best = solve(scenario, [90, 60], gap=0)
    assert best.gain_ms == pytest.approx(50 * (1000 - (200 + 10 - 17)), rel=1e-4)
    assert sum(serve_best(scenario, best.allocation, [90, 60]).refused.values()) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_equals_brute_force_and_no_link_is_overfilled(seed):
    scenario = tiny(seed, stations=2, tasks=1)
    counts = scenario.counts[0]
    needed_mbit_s = counts.sum() * 0.08
    scenario = with_rates(scenario, 0.3 * needed_mbit_s, None, 0.4 * needed_mbit_s)
    gains = []
    for held in every_allocation(scenario):
        best, greedy = serve_best(scenario, held, counts), serve(scenario, held, counts)
        gains.append(best.gain_ms)
        assert best.gain_ms >= greedy.gain_ms - 1
        for outcome in best, greedy:
            for link, load in outcome.link_loads(scenario).items():
                assert load <= scenario.link_capacities[link] * (1 + 1e-5)
    assert solve(scenario, counts, gap=0).gain_ms == pytest.approx(max(gains), abs=1)
    assert lp_bound_ms(scenario, counts) >= max(gains) - 1


@pytest.mark.parametrize("policy", ["infida-stable", "infida", "static-greedy", "optimal"])
def test_policies_put_a_model_below_a_full_link(policy):
    scenario = pair(150, 8, slots=60)
    alone = simulate(scenario, PolicyChoice("repository").planner(scenario))
    placed = simulate(scenario, PolicyChoice(policy).planner(scenario))
    assert placed.since(10).refused.sum() < 0.3 * alone.since(10).refused.sum()
    assert placed.ntag > 100 and alone.ntag == pytest.approx(0, abs=0.01)


def test_the_commands_show_a_narrow_link(tmp_path):
    network = chain(rtts=(5,), memory_mb=0)
    network["links"][0]["mbit_s"] = 1
    (path := tmp_path / "network.yaml").write_text(yaml.safe_dump(network))
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(CATALOG))
    assert "edge > cloud is too narrow for one camera" in infida("check", path).stderr
    figures = json.loads(infida("simulate", path, "--rps=100", "--image-kb=5", "--json").stdout)
    assert figures["refused"] / figures["requests"] == pytest.approx(0.75, abs=0.02)
    assert figures["links"] == [{"between": ["edge", "cloud"], "use": pytest.approx(1)}]
