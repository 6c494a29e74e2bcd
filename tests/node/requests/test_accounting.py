from types import SimpleNamespace

import pytest

from infida.network import Model, Site
from infida.node.exchange.answer import Answer
from infida.node.execution.queues import Queue
from infida.node.requests.accounting import Accounting
from infida.node.routing.table import Table
from infida.placement.routing import Offer
from tests.node.test_fair_queue import task


def test_answers_that_are_counted_together_add_up_as_single_ones():
    model, repository = Model("cats", "small", 50, 10, 5, 200), Offer("cloud", "large", 80, 150, 10)
    local = {"small": SimpleNamespace(queue=Queue(), item=SimpleNamespace(model=model))}
    table = Table(task("cats"), "cats", 2, [], local, [], [], repository, 0, frozenset(), {})
    accounting = Accounting("edge")
    for via, node, variant, accuracy, total_ms in [
        ((), "edge", "small", 50, 4),
        ((), "cloud", "large", 80, 90),
        (("shop",), "edge", "small", 50, 7),
        ((), "edge", "small", 50, 20),
    ]:
        answer = Answer("cats", variant, accuracy, node, 0, total_ms, {})
        accounting.answered(table, via, answer, now=total_ms, demand=True)

    counters = accounting.counters
    assert counters.requests == {("cats", "ok"): 3}
    assert counters.answered_by == {"edge": 2, "cloud": 1}
    assert counters.inferences == {("cats", "small"): 3}
    assert counters.latency_buckets[:6] == [0, 1, 0, 1, 0, 0] and counters.latency_buckets[6] == 1
    assert (counters.latency_ms, counters.accuracy, counters.repository_cost_ms) == (114, 180, 600)
    assert counters.cost_ms == pytest.approx(114 + 2 * (50 + 20 + 50))
    assert accounting.slot_counts.last_seen == {"cats": 20 - 20 / 1000}
    assert accounting.slot_counts.shares(["cats"]) == pytest.approx(
        {"here": 0.75, "elsewhere": 0.25}, abs=0.05
    )
    site = Site("edge", 2, 1, True, 100, (model,))
    usage = accounting.slot_counts.end_slot(site, site.max_copies, {"cats": 200})
    assert usage.arrived == {("cats", "edge"): 3, ("cats", "shop"): 1}
    assert usage.served == {("cats", "edge"): {0: 2}, ("cats", "shop"): {0: 1}}
