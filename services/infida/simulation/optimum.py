"""The best possible allocation and routing for a known demand, as a mixed-integer program.

What a model saves against the repository does not depend on where a request entered, and a task's
paths form a tree. So the program needs one flow for each model, not one for each request type:
flows are feasible when no subtree serves more of a task than enters it.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from infida.network import Site
from infida.network.site import Floats
from infida.simulation.planner import Plan
from infida.simulation.scenario import Scenario
from infida.simulation.serving import Allocation, Flow, Outcome
from infida_base.errors import require_extra

GAP = 0.005
# A limit on the search rather than on time, so that a busy machine gives the same answer.
MAX_BRANCHES = 200


@dataclass(frozen=True)
class Solution:
    """Gains are for one slot."""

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
    """The allocation that gains most on `counts`, one for each of the scenario's `types`."""
    program = _Program(scenario, np.asarray(counts, dtype=float))
    allocation = {node: np.zeros_like(site.max_copies) for node, site in scenario.sites.items()}
    if not program.candidates:
        return Solution(allocation, 0.0, 0.0, 0.0)
    found = program.run(whole=True, mip_rel_gap=gap, node_limit=MAX_BRANCHES)
    for candidate, (flow, copies) in zip(program.candidates, found.x.reshape(-1, 2), strict=True):
        # The solver is free to fill spare memory with copies that serve nothing.
        needed = math.ceil(flow * candidate.reach / candidate.capacity - 1e-9)
        allocation[candidate.node][candidate.model] = min(round(copies), needed)
    gain = serve_best(scenario, allocation, counts).gain_ms
    return Solution(allocation, gain, float(found.mip_gap), program.bound())


def lp_bound_ms(scenario: Scenario, counts: ArrayLike) -> float:
    """A gain on `counts` that no allocation and no routing can pass."""
    return _Program(scenario, np.asarray(counts, dtype=float)).bound()


def serve_best(scenario: Scenario, allocation: Allocation, counts: ArrayLike) -> Outcome:
    """Like `serve`, with each request sent where the network as a whole gains most."""
    demand = np.asarray(counts, dtype=float)
    program = _Program(scenario, demand, allocation)
    shares = program.run(whole=False).x[::2].tolist() if program.candidates else []
    left, flows = demand.tolist(), []
    # Nodes far from the repository have the fewest streams to choose from, so they choose first.
    pairs = zip(program.candidates, shares, strict=True)
    for candidate, share in sorted(pairs, key=lambda pair: -pair[0].depth):
        waiting = sum(left[kind] for kind, _ in candidate.streams)
        if share > 0 and waiting > 0:
            taken = min(share * candidate.reach / waiting, 1.0)
            for kind, hop in candidate.streams:
                flows.append(Flow(kind, hop, candidate.model, left[kind] * taken))
                left[kind] *= 1 - taken
    return Outcome.of(scenario, demand, flows)


class _Candidate(NamedTuple):
    node: str
    model: int
    saving_ms: float
    capacity: float
    """Requests that one copy serves in a slot."""
    reach: float
    """Requests that one copy can get: its capacity, or all that pass. The unit of its flow."""
    most_copies: int
    depth: int
    streams: list[tuple[int, int]]
    """The request types that pass, each with this node's position in its route."""


class _Program:
    """Two columns for each candidate: its flow, then its copies. Rows are scaled to be near 1."""

    def __init__(self, scenario: Scenario, demand: Floats, fixed: Allocation | None = None) -> None:
        self.candidates: list[_Candidate] = []
        self._rows: dict[tuple[Any, ...], dict[int, float]] = defaultdict(dict)
        self._requests = float(demand.sum())

        streams: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
        for kind in demand.nonzero()[0].tolist():
            for hop, node in enumerate(scenario.routes[kind].nodes[:-1]):
                streams[scenario.types[kind].task, node].append((kind, hop))
        passing = {key: sum(demand[kind] for kind, _ in pairs) for key, pairs in streams.items()}

        for (task, node), pairs in streams.items():
            site, repository_cost = scenario.sites[node], scenario.repository_costs_ms[node][task]
            onward = scenario.routes[pairs[0][0]].nodes[pairs[0][1] : -1]
            subtrees = {(task, above): passing[task, above] for above in onward}
            limits = site.max_copies if fixed is None else fixed.get(node, 0 * site.max_copies)
            for position in site.by_task.get(task, ()):
                if not limits[position]:
                    continue
                model = site.models[position]
                saving = repository_cost - model.cost_ms(site.alpha)
                if saving > 0 and model.memory_mb <= site.budget_mb:
                    capacity = model.capacity_rps * site.slot_seconds
                    useful = 1 if site.shared else math.ceil(passing[task, node] / capacity)
                    reach, most = min(capacity, passing[task, node]), min(limits[position], useful)
                    fields = saving, capacity, reach, most, len(onward), pairs
                    self._add(_Candidate(node, position, *fields), site, subtrees)

    def _add(self, candidate: _Candidate, site: Site, subtrees: dict[Any, float]) -> None:
        flow = 2 * len(self.candidates)
        self.candidates.append(candidate)
        self._rows["copies", flow] = {flow: 1.0, flow + 1: -1.0}
        for subtree, requests in subtrees.items():
            self._rows["demand", subtree][flow] = candidate.reach / requests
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
        matrix = coo_array((values, (np.int32(rows), np.int32(columns))))  # type: ignore[arg-type]
        limits = [0.0 if key[0] == "copies" else 1.0 for key in self._rows]
        gains = [(c.saving_ms * c.reach / self._requests, 0.0) for c in self.candidates]
        found = milp(
            -np.ravel(gains),
            integrality=np.tile([0, int(whole)], len(gains)),
            bounds=(0, np.repeat([c.most_copies for c in self.candidates], 2)),
            constraints=(matrix, -np.inf, limits),
            options=options,
        )
        if found.x is None:
            raise RuntimeError(f"HiGHS found no allocation: {found.message}")
        return found
