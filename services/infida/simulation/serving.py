"""Who serves what in one slot, given an allocation.

A request takes the cheapest loaded model on its path that has room. Arrivals are interleaved, so a
model (or a shared device) that is offered more than it can do takes the same share of every stream
that tries it, and the rest goes on to its next choice. Repositories are unlimited. A request that a
full link stops takes any model before that link, or is refused.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from infida.network.site import Floats
from infida.placement.policy import Copies
from infida.placement.routing import REFUSAL_MS
from infida.simulation.links import Limits, crossings, overloaded, refused_without_models
from infida.simulation.scenario import Link, Scenario

Allocation = Mapping[str, Copies]
"""Each node's copies. A node that is left out holds nothing."""

# With shared devices, overflow can depend on itself, so it is computed by iteration.
MAX_ROUNDS = 1000
SETTLED = 1e-12


class Flow(NamedTuple):
    """Requests of one type that one placed model served."""

    kind: int
    """The request type's position in the scenario's `types`."""
    hop: int
    """The serving node's position in that type's route."""
    model: int
    """The model's position in that node's `models`."""
    requests: float


@dataclass(frozen=True)
class Outcome:
    """The result of serving one slot. Gain, latency and inaccuracy are sums over its answers."""

    counts: Floats
    flows: Sequence[Flow]
    """The requests that placed models served, and that the repositories did not have to serve."""
    gain_ms: float
    latency_ms: float
    inaccuracy: float
    refused: Mapping[int, float] = field(default_factory=dict)
    """The requests that a full link refused, by position in the scenario's `types`."""

    def at_repositories(self) -> list[float]:
        """Return, for each request type, how many requests its repository served."""
        return _left(self.counts, self.flows, self.refused)

    def link_loads(self, scenario: Scenario) -> dict[Link, float]:
        return _link_loads(scenario, self.flows, self.at_repositories())

    @property
    def requests(self) -> float:
        return float(self.counts.sum())

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        counts: Floats,
        flows: Sequence[Flow],
        refused: Mapping[int, float] | None = None,
    ) -> "Outcome":
        refused = refused or {}
        latency = 0.0
        inaccuracy = 0.0
        # Gain is counted against the repositories alone, whose links may refuse requests too.
        gain = REFUSAL_MS * (refused_without_models(scenario, counts) - sum(refused.values()))
        for kind, hop, position, requests in flows:
            route = scenario.routes[kind]
            site = scenario.sites[route.nodes[hop]]
            model = site.models[position]
            rtt = route.rtts_ms[hop]
            gain += requests * (route.repository_cost_ms - rtt - site.cost_ms(model))
            latency += requests * (rtt + model.inference_ms)
            inaccuracy += requests * (100 - model.accuracy)
        for route, requests in zip(scenario.routes, _left(counts, flows, refused), strict=True):
            latency += requests * (route.rtts_ms[-1] + route.repository_model.inference_ms)
            inaccuracy += requests * (100 - route.repository_model.accuracy)
        return cls(counts, flows, gain, latency, inaccuracy, refused)


def _left(counts: Floats, flows: Sequence[Flow], refused: Mapping[int, float]) -> list[float]:
    left: list[float] = counts.tolist()
    for flow in flows:
        left[flow.kind] -= flow.requests
    for kind, requests in refused.items():
        left[kind] -= requests
    return left


def _link_loads(
    scenario: Scenario, flows: Sequence[Flow], at_repositories: Sequence[float]
) -> dict[Link, float]:
    ends = [(kind, hop, requests) for kind, hop, _, requests in flows]
    ends += [(k, len(scenario.routes[k].nodes) - 1, n) for k, n in enumerate(at_repositories)]
    return crossings(scenario, ends)


class _Choice(NamedTuple):
    cost_ms: float
    hop: int
    model: int
    server: int
    """The number of the resource that fills up: the model's copies, or a shared device."""
    work: float
    """The share of the server's slot that one request takes."""


def serve(scenario: Scenario, allocation: Allocation, counts: ArrayLike) -> Outcome:
    """Serve `counts` within one slot. It has one number for each of the scenario's `types`."""
    demand = np.asarray(counts, dtype=float)
    if overloaded(scenario, demand):
        return _serve_within_links(scenario, allocation, demand)
    choices = _choices(scenario, allocation)
    served = _overflow(demand, choices).tolist()
    flows = [
        Flow(kind, choice.hop, choice.model, requests)
        for kind, row in enumerate(choices)
        for choice, requests in zip(row, served[kind], strict=False)
        if requests > 0
    ]
    return Outcome.of(scenario, demand, flows)


def _serve_within_links(scenario: Scenario, allocation: Allocation, demand: Floats) -> Outcome:
    limits = Limits(scenario, demand)
    usual = _choices(scenario, allocation)
    wider = _choices(scenario, allocation, REFUSAL_MS)
    stopped = [hop < len(scenario.routes[kind].nodes) - 1 for kind, hop in limits.parts]
    choices = [
        [choice for choice in wider[kind] if choice.hop <= hop] if is_stopped else usual[kind]
        for (kind, hop), is_stopped in zip(limits.parts, stopped, strict=True)
    ]

    def route(sizes: Floats) -> tuple[list[Flow], dict[int, float]]:
        served: dict[tuple[int, int, int], float] = defaultdict(float)
        refused: dict[int, float] = defaultdict(float)
        for part, row in enumerate(_overflow(sizes, choices).tolist()):
            kind = limits.parts[part][0]
            left = sizes.item(part)
            for choice, requests in zip(choices[part], row, strict=False):
                served[kind, choice.hop, choice.model] += requests
                left -= requests
            if stopped[part] and left > 0:
                refused[kind] += left
        return [Flow(*key, n) for key, n in served.items() if n > 0], dict(refused)

    def loads_of(sizes: Floats) -> dict[Link, float]:
        flows, refused = route(sizes)
        return _link_loads(scenario, flows, _left(demand, flows, refused))

    return Outcome.of(scenario, demand, *route(limits.settle(loads_of)))


def _choices(
    scenario: Scenario, allocation: Allocation, extra_ms: float = 0.0
) -> list[list[_Choice]]:
    """Return, for each request type, the models that it may use, cheapest first.

    A model may be used if it costs less than the type's repository plus `extra_ms`.
    """
    offers: dict[tuple[str, str], list[tuple[float, int, int, float]]] = {}
    servers: dict[tuple[str, int], int] = {}
    for node, copies in allocation.items():
        site = scenario.sites[node]
        held = copies.nonzero()[0]
        for position, count in zip(held.tolist(), copies[held].tolist(), strict=True):
            model = site.models[position]
            server = servers.setdefault((node, -1 if site.shared else position), len(servers))
            capacity = model.capacity_rps * site.slot_seconds * (1 if site.shared else count)
            offer = (site.cost_ms(model), position, server, 1 / capacity)
            offers.setdefault((node, model.task), []).append(offer)

    choices = []
    for (task, _), route in zip(scenario.types, scenario.routes, strict=True):
        row = sorted(
            _Choice(rtt + cost, hop, position, server, work)
            for hop, (node, rtt) in enumerate(zip(route.nodes, route.rtts_ms, strict=True))
            for cost, position, server, work in offers.get((node, task), ())
            if rtt + cost < route.repository_cost_ms + extra_ms
        )
        # A device that is too busy for its cheapest model is too busy for the others as well.
        first: dict[int, _Choice] = {}
        for choice in row:
            first.setdefault(choice.server, choice)
        choices.append([*first.values()])
    return choices


def _overflow(demand: Floats, choices: list[list[_Choice]]) -> Floats:
    """Return the requests served, by type and choice, once each server's share has settled.

    A server's share is the part of its offered requests that it accepts.
    """
    width = max(map(len, choices), default=0)
    servers = np.zeros((len(choices), width), dtype=np.intp)
    work = np.zeros(servers.shape)
    for kind, row in enumerate(choices):
        servers[kind, : len(row)] = [choice.server for choice in row]
        work[kind, : len(row)] = [choice.work for choice in row]

    offered = np.repeat(demand[:, None], width, axis=1)
    accepted = np.ones(servers.shape)
    if not width:
        return offered
    for _ in range(MAX_ROUNDS):
        offered[:, 1:] = demand[:, None] * (1 - accepted[:, :-1]).cumprod(axis=1)
        load = np.bincount(servers.ravel(), (offered * work).ravel())
        before, accepted = accepted, (1 / np.maximum(load, 1))[servers]
        if (before - accepted).max() < SETTLED:
            break
    return offered * accepted
