"""What the paper's online policies must do on any node."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from infida.network import Model, Site
from infida.placement import Probe, Reply, RequestType, Usage
from infida.placement.registry import checked_copies, find_policy

pytestmark = pytest.mark.parametrize("name", ["infida", "olag", "lru"])

MODELS = tuple(
    Model(task, variant, accuracy, memory_mb, inference_ms, 1000 / inference_ms, max_copies=2)
    for task in "abc"
    for variant, accuracy, memory_mb, inference_ms in [("small", 40, 60, 10), ("big", 60, 150, 40)]
)
SITE = Site("edge", 1.0, 2.0, False, 130.0, MODELS)


def run_slot(policy, held, rates):
    """One slot of a node that is alone below a repository, which costs 200 ms."""
    arrived = {RequestType(task, "edge"): rate * 2 for task, rate in rates.items()}
    policy.site = replace(policy.site)
    policy.observe(Usage(2.0, held, arrived, repository_cost_ms=dict.fromkeys("abc", 200.0)))
    for task, rate in rates.items() if policy.uses_probes else ():
        probe = Probe(task, "edge", rate)
        answer = policy.climb(probe)
        policy.descend(probe, answer if isinstance(answer, Reply) else policy.turn(answer, 200.0))
    return checked_copies(policy.site, policy.decide())


def run(policy, rates, slots):
    held = checked_copies(policy.site, policy.decide())
    for _ in range(slots):
        held = run_slot(policy, held, rates)
    return {model.task for model, copies in zip(policy.site.models, held, strict=True) if copies}


@pytest.mark.parametrize("budget_mb", [0.0, 59.0, 60.0, 500.0, math.inf])
@pytest.mark.parametrize("models", [(), MODELS], ids=["no models", "models"])
def test_serves_what_is_asked_for_wherever_a_model_fits(name, budget_mb, models):
    site = replace(SITE, budget_mb=budget_mb, models=models)
    policy = find_policy(name)(site, np.random.default_rng(0))
    assert ("b" in run(policy, {"b": 5.0}, 10)) == (bool(models) and budget_mb >= 60)
    json.dumps(policy.state(), allow_nan=False)


def test_follows_a_change_of_demand(name):
    policy = find_policy(name)(replace(SITE, budget_mb=60.0), np.random.default_rng(0))
    assert run(policy, {"a": 5.0}, 100) == {"a"}
    assert run(policy, {"c": 5.0}, 20) == {"c"}


def test_a_restored_policy_holds_what_it_held_under_another_catalog_and_budget(name):
    before = find_policy(name)(SITE, np.random.default_rng(0))
    run(before, {"c": 150.0}, 20)
    models = (Model("new", "small", 40, 60, 10, 100), *MODELS[:1:-1])
    site = replace(SITE, budget_mb=61.0, models=models)
    outcomes = []
    for seed in range(40):
        after = find_policy(name)(site, np.random.default_rng(seed))
        after.restore(json.loads(json.dumps(before.state())))
        outcomes.append(run(after, {}, 0))
    # INFIDA draws at random, and gives the new task a chance too.
    assert outcomes.count({"c"}) >= 30
