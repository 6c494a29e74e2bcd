"""Each of the paper's online policies on a case small enough to work out by hand."""

import math

import numpy as np
import pytest

from infida.network import Model, Site
from infida.placement import Probe, RequestType, Usage
from infida.placement.policies.infida import Infida
from infida.placement.policies.lru import Lru
from infida.placement.policies.olag import Olag

REPOSITORY_MS = 100.0


def model(task, memory_mb, cost_ms, capacity_rps=10.0, copies=1):
    return Model(task, f"{memory_mb}", 100.0, memory_mb, cost_ms, capacity_rps, copies)


def start(policy, budget_mb, *models, shared=False, **options):
    site = Site("edge", 1.0, 1.0, shared, budget_mb, models)
    return policy(site, np.random.default_rng(0), **options)


def after_slot(policy, counts, idle=None):
    arrived = {RequestType(task, "edge"): count for task, count in counts.items()}
    costs = dict.fromkeys(counts, REPOSITORY_MS)
    policy.observe(Usage(1.0, policy.decide().copies, arrived, {}, idle or {}, costs))
    for task, count in counts.items():
        probe = Probe(task, "edge", count)
        policy.descend(probe, policy.turn(policy.climb(probe), REPOSITORY_MS))
    return policy.decide()


def test_infida_takes_the_papers_step_with_a_given_rate():
    policy = start(Infida, 100, model("a", 100, 40), model("b", 50, 20), eta=0.01)
    weights = np.exp([0.01 * 10 * 60 / 100, 0.01 * 5 * 80 / 50])
    expected = 100 * weights / (weights @ [100, 50])
    assert after_slot(policy, {"a": 30, "b": 5}).fractional == pytest.approx(expected)


def test_infida_comes_back_from_a_step_that_would_overflow():
    policy = start(Infida, 100, model("a", 100, 40), model("b", 100, 40), eta=1e308)
    assert after_slot(policy, {"a": 30}).copies.tolist() == [1, 0]
    assert after_slot(policy, {"b": 30}).copies.tolist() == [0, 1]


def test_olag_weighs_saving_and_load_against_size():
    # a saves 6 a megabyte for two copies and 3 for a third; b saves 4; c costs more than it saves.
    models = model("a", 100, 40, copies=3), model("b", 100, 20), model("c", 1, 120)
    decision = after_slot(start(Olag, 310, *models), {"a": 25, "b": 5, "c": 99})
    assert decision.copies.tolist() == [2, 1, 0]


def test_olag_does_not_count_a_request_again_for_a_dearer_model():
    policy = start(Olag, math.inf, model("a", 100, 40), model("a", 200, 50))
    assert after_slot(policy, {"a": 10}).copies.tolist() == [1, 0]


def test_lru_evicts_as_many_of_the_stalest_as_the_newcomer_needs():
    policy = start(Lru, 300, *(model(t, 200 if t == "d" else 100, 40) for t in "abcd"))
    first = after_slot(policy, dict.fromkeys("abc", 1), idle={"a": 0.9, "b": 0.1, "c": 0.5})
    assert first.copies.tolist() == [1, 1, 1, 0]
    assert after_slot(policy, {"d": 1}).copies.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(("shared", "copies"), [(False, [2, 1, 0]), (True, [1, 0, 0])])
def test_lru_loads_more_copies_only_where_they_add_throughput(shared, copies):
    models = model("a", 10, 40, copies=2), model("a", 20, 50), model("a", 30, 120)
    policy = start(Lru, math.inf, *models, shared=shared)
    assert after_slot(policy, {"a": 99}).copies.tolist() == copies
