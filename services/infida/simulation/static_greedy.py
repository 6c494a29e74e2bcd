"""The paper's cost-benefit greedy: one allocation for the whole run, chosen with hindsight.

It keeps adding the copy with the highest marginal gain for its size. Gain is summed level by level,
as in the paper's second expression: each step between two savings counts once for every request
that the models above that step can serve. On a task's tree of paths, that number and the room left
for one more copy follow from one pass up and one pass down.
"""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infida.network.site import Floats
from infida.placement.routing import REFUSAL_MS
from infida.simulation.links import overloaded
from infida.simulation.scenario import Scenario
from infida.simulation.serving import Allocation, serve

# A gain below this many milliseconds a slot is rounding noise.
NO_GAIN = 1e-6
# Each pick looks at every phase, and recorded traffic can have one for each slot.
MOST_PHASES = 32


def static_greedy(scenario: Scenario) -> Allocation:
    if len(scenario.demands) > MOST_PHASES:
        scenario = _coarser(scenario)
    if not (full := overloaded(scenario, scenario.demands.max(axis=0))):
        return _greedy(scenario)
    # The greedy knows only costs, so try a few prices for crossing the full links.
    prices = (dict.fromkeys(full, share * REFUSAL_MS) for share in (0, 0.03, 0.1, 0.3, 1))
    slots = np.bincount(scenario.phases, minlength=len(scenario.demands))
    return max(
        (_greedy(replace(scenario, link_prices_ms=each)) for each in prices),
        key=lambda found: slots @ [serve(scenario, found, d).gain_ms for d in scenario.demands],
    )


def _greedy(scenario: Scenario) -> Allocation:
    ledger = _Ledger(scenario)
    trees = [_Tree(scenario, task) for task in dict.fromkeys(kind.task for kind in scenario.types)]
    queue = [(-np.inf, index) for index in range(len(trees))]
    # Marginal gains only fall, so a task that is still first after an update is the best.
    while queue:
        _, index = heapq.heappop(queue)
        pick = trees[index].best(ledger)
        if pick is None:
            continue
        if not queue or -pick.gain_per_mb <= queue[0][0]:
            trees[index].add(pick, ledger)
        heapq.heappush(queue, (-pick.gain_per_mb, index))
    return ledger.copies


def _coarser(scenario: Scenario) -> Scenario:
    """Return the scenario with its slots cut into equal stretches that are each one phase."""
    stretches = np.array_split(scenario.counts, MOST_PHASES)
    phases = np.repeat(np.arange(MOST_PHASES), [len(stretch) for stretch in stretches])
    demands = np.array([stretch.mean(axis=0) for stretch in stretches])
    return replace(scenario, phases=phases, demands=demands)


class _Pick(NamedTuple):
    gain_per_mb: float
    node: str
    offer: int
    """The model's position in the node's offers for the task."""
    requests: Floats
    """The requests that the copy would serve, by phase."""


class _Ledger:
    """The resources that the tasks compete for: copies, memory and the time of shared devices."""

    def __init__(self, scenario: Scenario) -> None:
        sites = scenario.sites.items()
        self.copies = {node: np.zeros_like(site.max_copies) for node, site in sites}
        self.room_mb = {node: site.budget_mb for node, site in sites}
        self.free_share = {node: np.ones(len(scenario.demands)) for node, _ in sites}
        """For each node and phase, the share of a shared device's time that no copy has claimed."""


class _Tree:
    """One task's paths. Arrays are indexed by phase, then by level of saving from the highest."""

    def __init__(self, scenario: Scenario, task: str) -> None:
        self._sites = scenario.sites
        phases = len(scenario.demands)
        self._weights = np.bincount(scenario.phases, minlength=phases) / scenario.slots
        self._passing: dict[str, Floats] = {}
        self._parents: dict[str, str] = {}
        depths: dict[str, int] = {}
        for column, (kind, route) in enumerate(zip(scenario.types, scenario.routes, strict=True)):
            if kind.task != task:
                continue
            for hop, node in enumerate(route.nodes[:-1]):
                self._passing[node] = self._passing.get(node, 0) + scenario.demands[:, [column]]
                self._parents[node] = route.nodes[hop + 1]
                depths[node] = len(route.nodes) - hop
        self._upwards = sorted(depths, key=depths.__getitem__, reverse=True)

        self._offers = {}
        savings = {}
        for node in self._upwards:
            site = self._sites[node]
            self._offers[node] = offers = np.array(site.by_task.get(task, ()), dtype=np.int64)
            savings[node] = scenario.repository_costs_ms[node][task] - site.costs_ms[offers]
        levels = np.unique(np.concatenate([[0.0], *savings.values()]).clip(min=0))[::-1]
        steps = levels[:-1] - levels[1:]
        self._steps = {node: steps * (savings[node][:, None] >= levels[:-1]) for node in depths}
        """For each node, offer and level: the step of saving, or 0 if the offer saves less."""
        self._capacity = {node: np.zeros((phases, steps.size)) for node in depths}

    def best(self, ledger: _Ledger) -> _Pick | None:
        best = None
        for node, unserved in self._unserved().items():
            site = self._sites[node]
            offers = self._offers[node]
            steps = self._steps[node]
            sizes = site.sizes_mb[offers]
            allowed = sizes <= ledger.room_mb[node]
            allowed &= ledger.copies[node][offers] < site.max_copies[offers]
            if not allowed.any():
                continue
            capacity = site.capacities_rps[offers, None] * site.slot_seconds
            taken = np.minimum((capacity * ledger.free_share[node])[:, :, None], unserved)
            gains = np.einsum("opl,p,ol->o", taken, self._weights, steps) * allowed
            offer = int(np.where(gains > NO_GAIN, gains / sizes, 0).argmax())
            worth = gains[offer] / sizes[offer]
            if gains[offer] > NO_GAIN and (best is None or worth > best.gain_per_mb):
                best = _Pick(worth, node, offer, taken[offer, :, (steps[offer] > 0).argmax()])
        return best

    def add(self, pick: _Pick, ledger: _Ledger) -> None:
        site = self._sites[pick.node]
        position = self._offers[pick.node][pick.offer]
        ledger.copies[pick.node][position] += 1
        ledger.room_mb[pick.node] -= site.sizes_mb[position]
        if site.shared:
            capacity = site.capacities_rps[position] * site.slot_seconds
            ledger.free_share[pick.node] -= pick.requests / capacity
        self._capacity[pick.node] += np.outer(pick.requests, self._steps[pick.node][pick.offer] > 0)

    def _unserved(self) -> dict[str, Floats]:
        """Return, for each node, the requests that one more copy could take at each level."""
        served = dict(self._capacity)
        for node in self._upwards:
            served[node] = np.minimum(served[node], self._passing[node])
            if (parent := self._parents[node]) in served:
                served[parent] = served[parent] + served[node]
        unserved: dict[str, Floats] = {}
        for node in reversed(self._upwards):
            above = unserved.get(self._parents[node], np.inf)
            unserved[node] = np.minimum(self._passing[node] - served[node], above)
        return unserved
