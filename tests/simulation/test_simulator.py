import numpy as np
import pytest

from infida.network import load_network
from infida.placement import Decision, Policy, Reply
from infida.placement.policies.stable import Stable
from infida.simulation import Distributed, Scenario, simulate
from infida.simulation.scenario import listed_sites
from infida_base.errors import InputError
from infida_base.workloads.trace import TraceRow
from tests.simulation.networks import build, tiny

CHAIN = build(
    [(50, 100, 50)],
    {"edge": 100, "hub": 100, "cloud": None},
    [("edge", "hub", 20), ("hub", "cloud", 40)],
    {"x": 1},
)


def trace(*counts):
    return Scenario.from_trace(CHAIN, [TraceRow(t, "x", "edge", n) for t, n in enumerate(counts)])


class AtTheEdgeAfterTraffic(Policy):
    def decide(self):
        return Decision(
            self.site.max_copies * (self.site.name == "edge" and bool(self.usage.arrived))
        )


def test_ntag_and_mu_are_the_papers():
    scenario = trace(10, 25, 100, 0)
    result = simulate(scenario, Distributed(scenario, AtTheEdgeAfterTraffic))
    assert result.gains_ms.tolist() == [0, 25 * 50, 50 * 50, 0]
    assert result.ntag == pytest.approx((0 + 50 + 25) / 3)
    assert result.mu_mb == 100 / 4
    assert result.since(2).mu_mb == 0
    assert result.latency_ms == pytest.approx((75 * 20 + 60 * 70) / 135)


def test_a_policy_sees_its_own_counts_and_the_messages_that_pass():
    steps = []

    class Recording(AtTheEdgeAfterTraffic):
        uses_probes = True

        def climb(self, probe):
            steps.append(("up", self.site.name, probe.rtt_ms, *self.usage.arrived.values()))
            return Reply(7) if self.site.name == "hub" else probe

        def descend(self, probe, reply):
            steps.append(("down", self.site.name, probe.rtt_ms, reply.worst_needed_cost))
            return reply

    scenario = trace(10, 80)
    simulate(scenario, Distributed(scenario, Recording))
    assert steps[4:] == [
        ("up", "edge", 0, 80),
        ("up", "hub", 20, 30),
        ("down", "hub", 20, 7),
        ("down", "edge", 0, 7),
    ]


def test_a_seed_fixes_the_result():
    runs = []
    for seed in (3, 3, 4):
        scenario = Scenario.generate(tiny(1, stations=3).network, rps=300, slots=8, seed=seed)
        runs.append(simulate(scenario, Distributed(scenario, Stable)).gains_ms.tolist())
    assert runs[0] == runs[1] != runs[2]


def test_a_trace_has_a_phase_for_each_run_of_steady_demand():
    scenario = trace(1000, 1030, 970, 3000, 3020)
    assert scenario.phases.tolist() == [0, 0, 0, 1, 1]
    assert np.array_equal(scenario.demands, [[1000], [3010]])


def test_nodes_that_share_models_have_their_own_sites():
    network = load_network("paper-2")
    assert listed_sites(network) == {node: network.site(node) for node in network.nodes}


@pytest.mark.parametrize(("rps", "slots"), [(0, 1), (np.nan, 1), (np.inf, 1), (1, 0), (1, 10**12)])
def test_an_impossible_run_is_refused(rps, slots):
    with pytest.raises(InputError):
        Scenario.generate(CHAIN, rps=rps, slots=slots)
