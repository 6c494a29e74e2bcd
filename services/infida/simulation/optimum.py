"""The best possible allocation and routing for a known demand, as a mixed-integer program.

What a model saves against the repository does not depend on where a request entered, and a task's
paths form a tree. So the program needs one flow for each model, not one for each request type:
flows are feasible when no subtree serves more of a task than enters it. A link carries what the
subtrees below it neither serve nor refuse.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from infida.network import Site
from infida.network.site import Floats
from infida.placement.routing import REFUSAL_MS
from infida.simulation.links import overloaded, refused_without_models
from infida.simulation.planner import Plan
from infida.simulation.scenario import Link, Scenario
from infida.simulation.serving import Allocation, Flow, Outcome
from infida_base.errors import require_extra

GAP = 0.005
# The search is limited by branches and not by time, so a busy machine gives the same answer.
MAX_BRANCHES = 200
_REFUSAL = -1
"""This value in place of a model's position means that the flow is refused at its entry node."""


@dataclass(frozen=True)
class Solution:
    """The best allocation that the solver found. The gains are for one slot."""

    allocation: Allocation
    gain_ms: float
    gap: float
    """No allocation gains more than `gain_ms` × (1 + `gap`)."""
    lp_bound_ms: float
    """The gain if fractions of a model could be held."""


class Optimal:
    """Holds the best allocation for each phase's expected demand, and routes optimally.

    It does its own routing, because "cheapest model first" does not keep a full device for the
    requests that gain most. So it is an upper bound on shared devices too.
    """

    def __init__(self, scenario: Scenario, gap: float = GAP) -> None:
        self.scenario = scenario
        self.solutions: dict[int, Solution] = {}
        self._wanted_gap = gap

    def plan(self, slot: int) -> Plan:
        phase = int(self.scenario.phases[slot])
        if phase not in self.solutions:
            demand = self.scenario.demands[phase]
            self.solutions[phase] = solve(self.scenario, demand, self._wanted_gap)
        return Plan(self.solutions[phase].allocation, routing=serve_best)

    def observe(self, outcome: Outcome) -> None:
        pass

    @property
    def gap(self) -> float:
        """The widest gap that the solver left in any phase so far."""
        return max((solution.gap for solution in self.solutions.values()), default=0.0)

    @property
    def lp_bound(self) -> float:
        """A bound on the NTAG of the expected demand, over the phases solved so far."""
        requests = self.scenario.demands.sum(axis=1)
        bounds = [
            self.solutions[phase].lp_bound_ms / requests[phase]
            for phase in self.scenario.phases.tolist()
            if phase in self.solutions and requests[phase]
        ]
        return float(np.mean(bounds)) if bounds else 0.0


def solve(scenario: Scenario, counts: ArrayLike, gap: float = GAP) -> Solution:
    """Return the allocation that gains most on `counts`.

    `counts` has one number for each of the scenario's `types`.
    """
    program = _Program(scenario, np.asarray(counts, dtype=float))
    allocation = {node: np.zeros_like(site.max_copies) for node, site in scenario.sites.items()}
    if not program.candidates:
        return Solution(allocation, 0.0, 0.0, 0.0)
    found = program.run(whole=True, mip_rel_gap=gap, node_limit=MAX_BRANCHES)
    for candidate, (flow, copies) in zip(program.candidates, found.x.reshape(-1, 2), strict=False):
        if candidate.model == _REFUSAL:
            continue
        # The solver is free to fill spare memory with copies that serve nothing.
        needed = math.ceil(flow * candidate.reach / candidate.capacity - 1e-9)
        allocation[candidate.node][candidate.model] = min(round(copies), needed)
    gain = serve_best(scenario, allocation, counts).gain_ms
    return Solution(allocation, gain, float(found.mip_gap), program.bound())


def lp_bound_ms(scenario: Scenario, counts: ArrayLike) -> float:
    """Return an upper bound on the gain on `counts`, for any allocation and any routing."""
    return _Program(scenario, np.asarray(counts, dtype=float)).bound()


def serve_best(scenario: Scenario, allocation: Allocation, counts: ArrayLike) -> Outcome:
    """Serve `counts` as `serve` does, but send each request where the whole network gains most."""
    demand = np.asarray(counts, dtype=float)
    program = _Program(scenario, demand, allocation)
    shares = program.run(whole=False).x[::2].tolist() if program.candidates else []
    left = demand.tolist()
    flows = []
    refused = defaultdict[int, float](float)
    # Nodes far from the repository have the fewest streams to choose from, so they choose first.
    pairs = zip(program.candidates, shares, strict=False)
    for candidate, share in sorted(pairs, key=lambda pair: -pair[0].depth):
        waiting = sum(left[kind] for kind, _ in candidate.streams)
        if share > 0 and waiting > 0:
            taken = min(share * candidate.reach / waiting, 1.0)
            for kind, hop in candidate.streams:
                if candidate.model == _REFUSAL:
                    refused[kind] += left[kind] * taken
                else:
                    flows.append(Flow(kind, hop, candidate.model, left[kind] * taken))
                left[kind] *= 1 - taken
    return Outcome.of(scenario, demand, flows, dict(refused))


class _Candidate(NamedTuple):
    node: str
    model: int
    saving_ms: float
    capacity: float
    """The number of requests that one copy can serve in a slot."""
    reach: float
    """The most requests that one copy can get: its capacity, or all that pass if they are fewer.

    The candidate's flow is counted in this unit.
    """
    most_copies: int
    depth: int
    streams: list[tuple[int, int]]
    """The request types that pass, each with this node's position in its route."""


class _Program:
    """The mixed-integer program.

    Each candidate has two columns: its flow, then its copies. Rows are scaled to be near 1.
    """

    def __init__(self, scenario: Scenario, demand: Floats, fixed: Allocation | None = None) -> None:
        self.candidates: list[_Candidate] = []
        self._rows: dict[tuple[Any, ...], dict[int, float]] = defaultdict(dict)
        self._requests = float(demand.sum())
        self._full = overloaded(scenario, demand)
        self._limits: dict[tuple[Any, ...], float] = {
            ("link", link): scenario.link_capacities[link] / load - 1
            for link, load in self._full.items()
        }
        self._constant_gain = REFUSAL_MS * refused_without_models(scenario, demand)

        streams: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
        for kind in demand.nonzero()[0].tolist():
            for hop, node in enumerate(scenario.routes[kind].nodes[:-1]):
                streams[scenario.types[kind].task, node].append((kind, hop))
        passing = {key: sum(demand[kind] for kind, _ in pairs) for key, pairs in streams.items()}

        for (task, node), pairs in streams.items():
            site = scenario.sites[node]
            repository_cost = scenario.repository_costs_ms[node][task]
            *onward, repository = scenario.routes[pairs[0][0]].nodes[pairs[0][1] :]
            full = [link for link in pairwise([*onward, repository]) if link in self._full]
            subtrees = {(task, above): passing[task, above] for above in onward}
            limits = site.max_copies if fixed is None else fixed.get(node, 0 * site.max_copies)
            for position in site.by_task.get(task, ()):
                if not limits[position]:
                    continue
                model = site.models[position]
                saving = repository_cost - site.cost_ms(model)
                if saving > (-REFUSAL_MS if full else 0) and model.memory_mb <= site.budget_mb:
                    capacity = model.capacity_rps * site.slot_seconds
                    useful = 1 if site.shared else math.ceil(passing[task, node] / capacity)
                    reach = min(capacity, passing[task, node])
                    most = min(limits[position], useful)
                    fields = saving, capacity, reach, most, len(onward), pairs
                    self._add(_Candidate(node, position, *fields), site, subtrees, full)
            if full and any(hop == 0 for _, hop in pairs):
                everything = passing[task, node]
                fields = -REFUSAL_MS, everything, everything, 1, len(onward), pairs
                self._add(_Candidate(node, _REFUSAL, *fields), site, subtrees, full)

    def _add(
        self, candidate: _Candidate, site: Site, subtrees: dict[Any, float], full: list[Link]
    ) -> None:
        flow = 2 * len(self.candidates)
        self.candidates.append(candidate)
        self._rows["copies", flow] = {flow: 1.0, flow + 1: -1.0}
        self._limits["copies", flow] = 0.0
        for subtree, requests in subtrees.items():
            self._rows["demand", subtree][flow] = candidate.reach / requests
        for link in full:
            self._rows["link", link][flow] = -candidate.reach / self._full[link]
        if candidate.model == _REFUSAL:
            return
        if site.shared:
            self._rows["device", site.name][flow] = candidate.reach / candidate.capacity
        if 0 < site.budget_mb < math.inf:
            share = site.models[candidate.model].memory_mb / site.budget_mb
            self._rows["memory", site.name][flow + 1] = share

    def bound(self) -> float:
        return float(-self.run(whole=False).fun * self._requests) if self.candidates else 0.0

    def run(self, *, whole: bool, **options: float) -> Any:
        require_extra("simulate", "scipy", "finding the optimum")
        from scipy.optimize import milp
        from scipy.sparse import coo_array

        rows, columns, values = zip(
            *(
                (row, column, value)
                for row, terms in enumerate(self._rows.values())
                for column, value in terms.items()
            ),
            strict=True,
        )
        gains = [(c.saving_ms * c.reach / self._requests, 0.0) for c in self.candidates]
        most = [c.most_copies for c in self.candidates]
        if self._constant_gain:
            # Add the constant as a column that no row limits, so that it counts in the solver's
            # relative gap.
            gains = [*gains, (self._constant_gain / self._requests, 0.0)]
            most = [*most, 1]
        shape = len(self._rows), 2 * len(gains)
        matrix = coo_array((values, (np.int32(rows), np.int32(columns))), shape)  # type: ignore[arg-type]
        found = milp(
            -np.ravel(gains),
            integrality=np.tile([0, int(whole)], len(gains)),
            bounds=(0, np.repeat(most, 2)),
            constraints=(matrix, -np.inf, [self._limits.get(key, 1.0) for key in self._rows]),
            options=options,
        )
        if found.x is None:
            raise RuntimeError(f"HiGHS found no allocation: {found.message}")
        return found
