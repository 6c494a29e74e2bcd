"""The slot loop, and the paper's measures of a run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from infida.network.site import Floats
from infida.simulation.planner import Plan, Planner
from infida.simulation.scenario import Scenario
from infida.simulation.serving import Allocation, Outcome


class Slot(NamedTuple):
    """All data of one slot.

    Only the caller's callback sees it, so a long run needs little memory.
    """

    number: int
    plan: Plan
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class Result:
    """Totals for each slot of a run."""

    requests: Floats
    gains_ms: Floats
    latencies_ms: Floats
    inaccuracies: Floats
    loaded_mb: Floats
    """The megabytes loaded for each slot. As in the paper, the first slot's allocation is free."""
    refused: Floats = field(default_factory=lambda: np.zeros(0))
    """The requests that full links refused in each slot."""

    def since(self, slot: int) -> "Result":
        """Return the result without the slots before `slot`."""
        return Result(*(totals[slot:] for totals in vars(self).values()))

    @property
    def ntag(self) -> float:
        """The gain per request, averaged over the slots that had requests."""
        busy = self.requests > 0
        return float((self.gains_ms[busy] / self.requests[busy]).mean()) if busy.any() else 0.0

    @property
    def mu_mb(self) -> float:
        """The mean number of megabytes that the whole network loads in a slot."""
        return float(self.loaded_mb.mean()) if self.loaded_mb.size else 0.0

    @property
    def latency_ms(self) -> float:
        """The mean latency of an answer: round trip, upload and inference, without queueing."""
        return float(self.latencies_ms.sum() / self._answered)

    @property
    def inaccuracy(self) -> float:
        """The mean inaccuracy of an answer: 100 minus the accuracy of the model that gave it."""
        return float(self.inaccuracies.sum() / self._answered)

    @property
    def _answered(self) -> float:
        return float(self.requests.sum() - self.refused.sum()) or 1.0


def simulate(
    scenario: Scenario, planner: Planner, on_slot: Callable[[Slot], None] | None = None
) -> Result:
    totals = np.zeros((scenario.slots, 6))
    before: Allocation | None = None
    for number, counts in enumerate(scenario.counts):
        plan = planner.plan(number)
        outcome = plan.routing(scenario, plan.allocation, counts.astype(float))
        loaded = 0.0 if before is None else _loaded_mb(scenario, before, plan.allocation)
        sums = outcome.requests, outcome.gain_ms, outcome.latency_ms, outcome.inaccuracy
        totals[number] = *sums, loaded, sum(outcome.refused.values())
        if on_slot:
            on_slot(Slot(number, plan, outcome))
        planner.observe(outcome)
        before = plan.allocation
    return Result(*totals.T)


def _loaded_mb(scenario: Scenario, before: Allocation, after: Allocation) -> float:
    return sum(
        float(np.maximum(copies - before.get(node, 0), 0) @ scenario.sites[node].sizes_mb)
        for node, copies in after.items()
    )
