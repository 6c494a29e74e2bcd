"""One node's part in finding the subgradient by control messages.

A probe collects fractional capacity in order of cost until its demand is covered. The cost at that
point is the worst needed cost. A copy earns its available capacity times what it saves against
that. A node further up can be cheaper, so capacity is carried as pending rungs until the round trip
alone costs more.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from infida.network.site import Floats, Site
from infida.placement.messages import Probe, Reply, Rung
from infida.placement.policy import RequestType, Usage

# Capacity that falls short of the demand by this share is rounding noise, and covers it.
_NOISE = 1e-9


def worst_needed_cost(probe: Probe, repository_cost_ms: float) -> float:
    """Return the cost at which a probe that has seen its whole path is covered."""
    missing = probe.demand_rps * (1 - _NOISE) - probe.covered_rps
    for cost, rate in sorted(probe.rungs):
        missing -= rate
        if missing <= 0:
            return min(cost, repository_cost_ms)
    return repository_cost_ms


class Subgradient:
    """This answers one slot's probes, and adds up what their replies say each copy would earn.

    Arrays have one element a copy, and `model_of` gives its position in the site's `models`. What
    a copy has available for a request type (the paper's l) is its capacity, less what other types
    took of it if it is loaded, and at most the type's demand.
    """

    def __init__(
        self,
        site: Site,
        model_of: NDArray[np.int64],
        fractions: Floats,
        loaded: NDArray[np.bool_],
        usage: Usage,
    ) -> None:
        self._site = site
        # Loaded copies of a model are alike, and so are the others: each model has two classes.
        self._class_of = 2 * model_of + loaded
        self._mass = np.bincount(self._class_of, fractions, 2 * len(site.models))
        self._replies: dict[tuple[str, str], tuple[float, float]] = {}
        self.observe(usage)

    def observe(self, usage: Usage) -> None:
        self._usage = usage
        taken = self._taken = dict[int, float]()
        for served in usage.served.values():
            for model, count in served.items():
                taken[model] = taken.get(model, 0.0) + count

    def climb(self, probe: Probe) -> Probe | Reply:
        demand, rtt_ms, covered = probe.demand_rps, probe.rtt_ms, probe.covered_rps
        enough = demand * (1 - _NOISE)
        mass = self._mass.item
        rungs = list(probe.rungs)
        ceiling = worst_needed_cost(probe, np.inf) - rtt_ms
        own = covered
        for model, cost, fresh, loaded in self._offers(probe.task, probe.entry, demand, ceiling):
            rate = mass(2 * model) * fresh + mass(2 * model + 1) * loaded
            rungs.append(Rung(rtt_ms + cost, rate))
            own += rate
            if own >= enough:
                break
        rungs.sort()

        pending, reached = [], covered
        for rung in rungs:
            reached += rung[1]
            if rung[0] > rtt_ms:
                pending.append(rung)
            elif reached >= enough:
                return Reply(rung[0])
            else:
                covered = reached
            # More capacity only lowers the worst needed cost, so costlier rungs never matter.
            if reached >= enough:
                break
        return Probe(probe.task, probe.entry, demand, rtt_ms, covered, tuple(pending))

    def descend(self, probe: Probe, reply: Reply) -> None:
        # A neighbour whose slots drift may report twice. The later report counts.
        ceiling = reply.worst_needed_cost - probe.rtt_ms
        self._replies[probe.task, probe.entry] = probe.demand_rps, ceiling

    def take(self) -> Floats:
        """Return each copy's subgradient (the paper's g) from the replies so far.

        Its unit is milliseconds saved in a slot.
        """
        earned = np.zeros(self._mass.size)
        for (task, entry), (demand, ceiling) in self._replies.items():
            for model, cost, fresh, loaded in self._offers(task, entry, demand, ceiling):
                earned[2 * model] += fresh * (ceiling - cost)
                earned[2 * model + 1] += loaded * (ceiling - cost)
        self._replies.clear()
        return earned[self._class_of] * self._site.slot_seconds

    def _offers(
        self, task: str, entry: str, demand: float, ceiling: float
    ) -> Iterable[tuple[int, float, float, float]]:
        """Yield the models that are cheaper than `ceiling`.

        Each comes as its position, its cost, and the available capacity (the paper's l) of a fresh
        and of a loaded copy.
        """
        site, usage, taken = self._site, self._usage, self._taken
        cost_of, models = site.costs_ms.item, site.models
        own = usage.served.get(RequestType(task, entry), {})
        for model in site.by_task.get(task, ()):
            cost = cost_of(model)
            # Adding and subtracting the RTT leaves rounding noise in the worst needed cost.
            if cost >= ceiling - _NOISE:
                return
            capacity = models[model].capacity_rps
            fresh = loaded = capacity if capacity < demand else demand
            if model in taken and (others := taken[model] - own.get(model, 0.0)) > 0:
                left = capacity - others / (usage.seconds * (usage.held.item(model) or 1))
                loaded = max(min(left, demand), 0.0)
            yield model, cost, fresh, loaded
