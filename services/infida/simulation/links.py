"""Links with a rate: what crosses them in a slot, and how they are shared when they are full."""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from infida.network.site import Floats
from infida.simulation.scenario import Link, Scenario

_MAX_ROUNDS = 500
_SETTLED = 1e-7


def crossings(scenario: Scenario, ends: Iterable[tuple[int, int, float]]) -> dict[Link, float]:
    """Return the number of requests that cross each link with a rate.

    Each item of `ends` gives a request type, a hop, and how many requests were served there.
    """
    loads = dict.fromkeys(scenario.link_capacities, 0.0)
    if not loads:
        return loads
    for kind, hop, requests in ends:
        for link in pairwise(scenario.routes[kind].nodes[: hop + 1]):
            if link in loads:
                loads[link] += requests
    return loads


def overloaded(scenario: Scenario, counts: Floats) -> dict[Link, float]:
    """Return the links that cannot carry `counts` to the repositories, each with its load."""
    ends = ((k, len(route.nodes) - 1, counts.item(k)) for k, route in enumerate(scenario.routes))
    loads = crossings(scenario, ends)
    return {link: load for link, load in loads.items() if load > scenario.link_capacities[link]}


class Limits:
    """Splits each request type into parts by how far the full links let them go.

    A full link passes the same share of every stream that tries it.
    """

    def __init__(self, scenario: Scenario, counts: Floats) -> None:
        self._scenario = scenario
        self._counts = counts
        self._passed = dict.fromkeys(overloaded(scenario, counts), 1.0)
        self._stops = [
            (kind, hop, link)
            for kind, route in enumerate(scenario.routes)
            for hop, link in enumerate([*pairwise(route.nodes), None])
            if link is None or link in self._passed
        ]
        self.parts = [(kind, hop) for kind, hop, _ in self._stops]
        """For each part, its request type and the last hop that it can reach."""

    def settle(self, loads_of: Callable[[Floats], dict[Link, float]]) -> Floats:
        """Return the requests in each of `parts`, adjusted until no link carries too much."""
        for _ in range(_MAX_ROUNDS):
            sizes = self._sizes()
            change = 0.0
            loads = loads_of(sizes)
            for link, share in self._passed.items():
                ratio = self._scenario.link_capacities[link] / max(loads[link], _SETTLED)
                # Links in a row limit the same requests, so full steps would overshoot.
                self._passed[link] = min(1.0, share * ratio**0.5)
                change = max(change, abs(self._passed[link] / share - 1))
            if change < _SETTLED:
                break
        return sizes

    def _sizes(self) -> Floats:
        left = self._counts.tolist()
        sizes = []
        for kind, _, link in self._stops:
            sizes.append(left[kind] * (1 - self._passed[link]) if link else left[kind])
            left[kind] -= sizes[-1]
        return np.array(sizes)


def refused_without_models(scenario: Scenario, counts: Floats) -> float:
    """Return how many of `counts` the links refuse if only the repositories serve."""
    if not overloaded(scenario, counts):
        return 0.0
    limits = Limits(scenario, counts)
    whole = np.array([hop == len(scenario.routes[kind].nodes) - 1 for kind, hop in limits.parts])

    def loads_of(sizes: Floats) -> dict[Link, float]:
        pairs = zip(limits.parts, (sizes * whole).tolist(), strict=True)
        return crossings(scenario, ((kind, hop, size) for (kind, hop), size in pairs))

    return float(limits.settle(loads_of)[~whole].sum())
