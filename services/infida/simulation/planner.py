"""Planners choose each slot's allocation: by a policy on every node, or with hindsight.

`Distributed` simulates the live nodes. Each policy sees only its own counts and the control
messages that pass it.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from infida.network import Site
from infida.network.site import Floats
from infida.placement import Policy, Probe, Reply, RequestType, Usage
from infida.placement.policy import Copies
from infida.placement.registry import checked_copies
from infida.simulation.link_price import FULL_SHARE, next_price_ms
from infida.simulation.scenario import Route, Scenario
from infida.simulation.serving import Allocation, Outcome, serve

PolicyFactory = Callable[[Site, np.random.Generator], Policy]

# A remainder smaller than this is rounding noise: the stream was served in full.
NO_REQUESTS = 1e-6


@dataclass(frozen=True)
class Plan:
    """The allocation and the routing for one slot. Its arrays must not be changed afterwards."""

    allocation: Allocation
    fractional: Mapping[str, Floats] = field(default_factory=dict)
    routing: Callable[[Scenario, Allocation, Floats], Outcome] = serve


class Planner(Protocol):
    def plan(self, slot: int) -> Plan:
        """Return the slot's plan. It is called once for each slot, in order."""

    def observe(self, outcome: Outcome) -> None:
        """Learn from the outcome of the slot that was just planned."""


class Distributed:
    """Runs one policy on each node, through the steps of `infida.placement.policy`."""

    def __init__(self, scenario: Scenario, factory: PolicyFactory) -> None:
        self.scenario = scenario
        self.policies = {
            node: factory(site, np.random.default_rng([scenario.seed, 2, position]))
            for position, (node, site) in enumerate(scenario.sites.items())
        }
        self._rng = np.random.default_rng([scenario.seed, 3])
        self._held: dict[str, Copies] = {}
        self._priced = scenario
        """The scenario as the policies see it: with the prices of full links in its costs."""

    def plan(self, slot: int) -> Plan:
        self._held = {}
        fractional = {}
        for node, policy in self.policies.items():
            decision = policy.decide()
            self._held[node] = checked_copies(self.scenario.sites[node], decision)
            if decision.fractional is not None:
                fractional[node] = decision.fractional
        return Plan(self._held, fractional)

    def observe(self, outcome: Outcome) -> None:
        if self.scenario.link_capacities:
            self._update_prices(outcome)
        scenario = self._priced
        for node, usage in self._usages(outcome).items():
            self.policies[node].observe(usage)
        counts = outcome.counts.tolist()
        for kind, route, count in zip(scenario.types, scenario.routes, counts, strict=True):
            if count and self.policies[kind.entry].uses_probes:
                self.exchange(Probe(*kind, count / scenario.slot_seconds), route)

    def exchange(self, probe: Probe, route: Route) -> None:
        """Take a probe up its path and the reply back down."""
        passed = []
        for node, rtt in zip(route.nodes, route.rtts_ms, strict=True):
            policy = self.policies[node]
            probe = probe.at(rtt)
            passed.append((policy, probe))
            answer = policy.climb(probe)
            if isinstance(answer, Reply):
                reply = answer
                break
            probe = answer
        else:
            reply = policy.turn(probe, route.repository_cost_ms)
        for policy, probe in reversed(passed):
            reply = policy.descend(probe, reply)

    def _update_prices(self, outcome: Outcome) -> None:
        scenario = self.scenario
        before = self._priced.link_prices_ms
        prices = {}
        for link, load in outcome.link_loads(scenario).items():
            use = load / scenario.link_capacities[link]
            kinds = [k for k, route in enumerate(scenario.routes) if link in pairwise(route.nodes)]
            refused = sum(outcome.refused.get(k, 0.0) for k in kinds) if use > FULL_SHARE else 0
            share = refused / (outcome.counts[kinds].sum() or 1)
            prices[link] = next_price_ms(before.get(link, 0.0), use, share)
        if prices != before:
            self._priced = replace(scenario, link_prices_ms=prices)

    def _usages(self, outcome: Outcome) -> dict[str, Usage]:
        scenario = self._priced
        arrived: dict[str, dict[RequestType, float]] = defaultdict(dict)
        served: dict[str, dict[RequestType, dict[int, float]]] = defaultdict(dict)
        for column, hop, model, requests in outcome.flows:
            node = scenario.routes[column].nodes[hop]
            served[node].setdefault(scenario.types[column], {})[model] = requests
        counts = outcome.counts.tolist()
        for column, (kind, left) in enumerate(zip(scenario.types, counts, strict=True)):
            for node in scenario.routes[column].nodes:
                if left < NO_REQUESTS:
                    break
                arrived[node][kind] = left
                if here := served[node].get(kind):
                    left -= sum(here.values())
                if node == scenario.routes[column].nodes[0]:
                    left -= outcome.refused.get(column, 0.0)
        return {
            node: Usage(
                scenario.slot_seconds,
                held,
                arrived[node],
                served[node],
                self._idle_seconds(arrived[node]),
                scenario.repository_costs_ms[node],
            )
            for node, held in self._held.items()
        }

    def _idle_seconds(self, arrived: Mapping[RequestType, float]) -> dict[str, float]:
        """Return, for each task, the seconds from its last request to the end of the slot.

        The time is drawn as if the requests had arrived at random times.
        """
        totals: dict[str, float] = {}
        for (task, _), requests in arrived.items():
            totals[task] = totals.get(task, 0.0) + requests
        return {
            task: self.scenario.slot_seconds * (1 - self._rng.random() ** (1 / requests))
            for task, requests in totals.items()
        }
