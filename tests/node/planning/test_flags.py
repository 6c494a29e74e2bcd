"""The released flags of `Policy`, as a user's policy sets them."""

from typing import ClassVar

import numpy as np
import pytest

from infida.placement import Decision, Policy
from tests.live import CATALOG, chain
from tests.virtual import Net

SMALL, LARGE = CATALOG["models"]["family"]


class Nothing(Policy):
    usages: ClassVar = []

    def decide(self):
        if self.site.name == "edge":
            self.usages.append(self.usage)
        return Decision(np.zeros_like(self.site.max_copies))


class WithFallbacks(Nothing):
    allows_fallbacks = True


class LargeCats(WithFallbacks):
    def decide(self):
        return Decision(
            np.array([(m.task, m.variant) == ("cats", "large") for m in self.site.models])
        )


class Early(Nothing):
    decides_early = True


class WithNeeds(Nothing):
    values_needs = True


def net(tmp_path, policy, limited=False, catalog=CATALOG, **settings):
    Nothing.usages.clear()
    network = chain(**{"rtts": (80,), "slot_seconds": 600, "memory_mb": 400} | settings)
    return Net(tmp_path, network, f"{__name__}:{policy.__name__}", catalog, limited=limited)


@pytest.mark.parametrize(("policy", "node"), [(Nothing, None), (WithFallbacks, "edge")])
def test_a_node_that_is_cut_off_loads_a_model_without_asking_the_policy(tmp_path, policy, node):
    with net(tmp_path, policy) as network:
        network.fault(kill="cloud")
        assert network.served_by("edge") == node
        assert network.loaded("edge") == ({"cats/small"} if node else set())
        assert len(Nothing.usages) == 1


def test_every_cut_off_task_gets_a_model_before_the_policys_own_choice(tmp_path):
    with net(tmp_path, LargeCats) as network:
        assert network.infer("edge").is_success and network.loaded("edge") == {"cats/large"}
        network.fault(kill="cloud")
        assert network.served_by("edge", task="dogs") == "edge"
        network.run(1)
        assert network.loaded("edge") == {"cats/small", "dogs/small"}


@pytest.mark.parametrize(("policy", "status"), [(Nothing, 422), (WithFallbacks, 200)])
def test_free_memory_goes_to_needs_that_nothing_else_meets(tmp_path, policy, status):
    with net(tmp_path, policy) as network:
        assert network.infer("edge", max_latency_ms=50).status_code == status


@pytest.mark.parametrize(("rps", "variant"), [(8, "large"), (30, "small")])
def test_the_excess_of_a_full_repository_gets_the_best_model_that_keeps_up(tmp_path, rps, variant):
    family = [SMALL | {"fps": {"edge": 100}}, LARGE | {"fps": {"edge": 20, "server": 2}}]
    settings = {"alpha": 100, "slot_seconds": 2, "tasks": ["cats"]}
    with net(tmp_path, WithFallbacks, True, {"models": {"family": family}}, **settings) as network:
        network.send("edge", 1, 3)
        stream = network.send("edge", rps, 20 * rps).after(10)
        assert stream.statuses.keys() == {200} and stream.served_by["edge"]
        assert network.loaded("edge") == {f"cats/{variant}"}


@pytest.mark.parametrize(("policy", "decisions"), [(Nothing, 1), (Early, 2)])
def test_a_surge_ends_a_long_slot(tmp_path, policy, decisions):
    with net(tmp_path, policy) as network:
        network.send("edge", 2, 4)
        assert len(Nothing.usages) == 1
        network.send("edge", 20, 20)
        network.run(1)
        assert len(Nothing.usages) == decisions


@pytest.mark.parametrize("policy", [Nothing, WithNeeds])
def test_requests_with_needs_are_either_needs_or_arrivals(tmp_path, policy):
    with net(tmp_path, policy, slot_seconds=2) as network:
        network.send("edge", 5, 50, min_accuracy=70)
        usage = Nothing.usages[-1]
        assert bool(usage.arrived) != bool(usage.needs) == (policy is WithNeeds)
        for task, rps, savings_ms in usage.needs:
            assert (task, [*savings_ms]) == ("cats", [1]) and 0 < rps <= 5
