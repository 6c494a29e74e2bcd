"""What a simulation is given: a network, each node's view of it, and every slot's requests.

The requests are drawn once, so every policy meets the same ones.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from infida.network import Model, Network, Site
from infida.network.site import Floats
from infida.placement import RequestType
from infida.simulation.link_price import FRAME_KB
from infida_base.errors import InputError
from infida_base.workloads.trace import Trace, TraceRow
from infida_base.workloads.traffic import SHIFT_EVERY, Popularity, Traffic

MAX_COUNTS = 50_000_000
MAX_REQUESTS_PER_SLOT = 1e15
# A trace has shifted when, apart from noise, this share of a slot's requests differs from the mean
# of its phase.
SHIFT_SHARE = 0.05

Link = tuple[str, str]
"""A link from a node to its next hop. The two directions of a link are counted separately."""


class Route(NamedTuple):
    """The path of one request type."""

    nodes: tuple[str, ...]
    rtts_ms: tuple[float, ...]
    """The round-trip time from the entry node to each of `nodes`.

    It includes the upload on links that have a rate.
    """
    repository_model: Model
    repository_cost_ms: float
    """The cost of the repository's answer, counted from the entry node."""


@dataclass(frozen=True, eq=False)
class Scenario:
    network: Network
    sites: Mapping[str, Site]
    types: tuple[RequestType, ...]
    counts: NDArray[np.int64]
    """The number of requests, by slot and by position in `types`."""
    phases: NDArray[np.int64]
    """Each slot's row of `demands`. It changes when popularity shifts."""
    demands: Floats
    """The expected number of requests in a slot, by phase and by position in `types`."""
    seed: int = 0
    image_kb: float = FRAME_KB
    link_prices_ms: Mapping[Link, float] = field(default_factory=dict)
    """The prices that are added to the routes' times. Only a planner's own copy has any."""
    asked: tuple[tuple[RequestType, ...], NDArray[np.int64]] | None = None
    """`types` and `counts` as clients sent them, if tasks that share models were added up."""

    @classmethod
    def generate(
        cls,
        network: Network,
        *,
        rps: float,
        slots: int,
        seed: int = 0,
        popularity: Popularity = Popularity.FIXED,
        shift_every: int = SHIFT_EVERY,
        sites: Mapping[str, Site] | None = None,
    ) -> "Scenario":
        """Return a scenario with Poisson arrivals of the paper's Zipf traffic."""
        per_slot = rps * network.spec.slot_seconds
        if not 0 < per_slot <= MAX_REQUESTS_PER_SLOT:
            most = MAX_REQUESTS_PER_SLOT / network.spec.slot_seconds
            raise InputError(f"the request rate must be above 0 and at most {most:g}, not {rps:g}")
        traffic = Traffic.draw(
            network.written_tasks, network.entries, seed, popularity, shift_every
        )
        _check_size(slots, len(traffic.types))
        # Rankings repeat, and a phase that was seen before keeps its number.
        rows: dict[bytes, int] = {}
        shares = (traffic.shares(traffic.phase(slot * per_slot)) for slot in range(slots))
        phases = np.array([rows.setdefault(row.tobytes(), len(rows)) for row in shares])
        demands = per_slot * np.array([np.frombuffer(row) for row in rows])
        if popularity is Popularity.BURSTY:
            demands = demands * [traffic.bursts(slot) for slot in range(slots)]
            phases = np.arange(slots)
        counts = np.random.default_rng([seed, 1]).poisson(demands[phases])
        types = tuple(RequestType(*pair) for pair in traffic.types)
        return cls(
            network, sites or listed_sites(network), types, counts, phases, demands, seed
        )._by_holder()

    @classmethod
    def from_trace(
        cls,
        network: Network,
        rows: Trace | Sequence[TraceRow],
        *,
        slots: int | None = None,
        seed: int = 0,
        sites: Mapping[str, Site] | None = None,
    ) -> "Scenario":
        """Return a scenario of recorded traffic, cut or padded to `slots` if that is given."""
        trace = rows if isinstance(rows, Trace) else Trace(rows)
        if not trace.row_count:
            raise InputError("the trace has no rows; add lines of time, task, entry and count")
        seconds = network.spec.slot_seconds
        if slots is None:
            slots = int(trace.seconds // seconds) + 1
        types = tuple(sorted(RequestType(*kind) for kind in trace.types))
        _check_size(slots, len(types))
        counts = trace.counts(seconds, slots)[:, [trace.types.index(kind) for kind in types]]
        return cls(
            network, sites or listed_sites(network), types, counts, *_segment(counts), seed
        )._by_holder()

    def _by_holder(self) -> "Scenario":
        """Count the requests of tasks that share models as those of the first such task."""
        held = [RequestType(self.network.holders[task], entry) for task, entry in self.types]
        if tuple(held) == self.types:
            return self
        types = tuple(dict.fromkeys(held))
        sums = np.array([[kind == each for each in types] for kind in held], dtype=np.int64)
        counts = self.counts @ sums
        demands = self.demands @ sums
        asked = (self.types, self.counts)
        return replace(self, types=types, counts=counts, demands=demands, asked=asked)

    @property
    def slots(self) -> int:
        return len(self.counts)

    @property
    def slot_seconds(self) -> float:
        return self.network.spec.slot_seconds

    @property
    def memory_mb(self) -> float:
        """The total memory for placed models, over all nodes that have a budget."""
        return sum(site.budget_mb for site in self.sites.values() if site.budget_mb < math.inf)

    def expected(self, slot: int) -> Floats:
        """Return the expected value of the slot's counts."""
        row: Floats = self.demands[self.phases[slot]]
        return row

    @cached_property
    def link_capacities(self) -> dict[Link, float]:
        """The requests that each link can carry in a slot.

        Only the links that are on a route and have a rate are listed.
        """
        links = dict.fromkeys(link for route in self.routes for link in pairwise(route.nodes))
        uploads_ms = {link: self._upload_ms(link) for link in links}
        return {link: 1000 * self.slot_seconds / ms for link, ms in uploads_ms.items() if ms}

    def _rtt_ms(self, path: Sequence[str]) -> float:
        """Return the round-trip time of the path.

        Steps within a site count as zero, so the order of a site's nodes does not matter.
        """
        sites = self.network.sites
        hops = (hop for hop in pairwise(path) if sites.site_of[hop[0]] != sites.site_of[hop[1]])
        return float(sum(sites.rtt_ms(*hop) for hop in hops))

    def _upload_ms(self, link: Link) -> float:
        return 8 * self.image_kb / (self.network.mbit_s(link) or math.inf)

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        """The path of each of `types`."""
        routes = []
        for task, entry in self.types:
            if not self.network.has_route(entry, task):
                raise InputError(f"task '{task}' has no path from '{entry}'; add a link")
            nodes = self.network.nodes_passed(entry, task)
            links_ms = (self._upload_ms(k) + self.link_prices_ms.get(k, 0) for k in pairwise(nodes))
            rtts = tuple(
                self._rtt_ms(nodes[: hop + 1]) + extra_ms
                for hop, extra_ms in enumerate(accumulate(links_ms, initial=0.0))
            )
            model = self.sites[nodes[-1]].pinned[task]
            cost = rtts[-1] + model.cost_ms(self.network.alpha_of(task))
            routes.append(Route(nodes, rtts, model, cost))
        return tuple(routes)

    @cached_property
    def repository_costs_ms(self) -> dict[str, dict[str, float]]:
        """For each node and each task that passes it, the cost of the repository from that node."""
        costs: dict[str, dict[str, float]] = {node: {} for node in self.sites}
        for kind, route in zip(self.types, self.routes, strict=True):
            for node, rtt in zip(route.nodes, route.rtts_ms, strict=True):
                costs[node][kind.task] = route.repository_cost_ms - rtt
        return costs


def listed_sites(network: Network) -> dict[str, Site]:
    """Return each node's site from the catalog's figures.

    Nodes that have the same device and are not repositories share one list of models.
    """
    repositories = {node for nodes in network.repositories.values() for node in nodes}
    alike: dict[str, Site] = {}
    sites = {}
    for name, node in network.nodes.items():
        if name in repositories:
            sites[name] = network.site(name)
        elif node.device in alike:
            budget = math.inf if node.memory_mb is None else node.memory_mb
            sites[name] = replace(alike[node.device], name=name, budget_mb=budget)
        else:
            sites[name] = alike[node.device] = network.site(name)
    return sites


def _check_size(slots: int, types: int) -> None:
    if not 1 <= slots <= MAX_COUNTS // types:
        raise InputError(f"cannot simulate {slots} slots; use from 1 to {MAX_COUNTS // types}")


def _segment(counts: NDArray[np.int64]) -> tuple[NDArray[np.int64], Floats]:
    """Cut the recorded slots into phases of steady demand.

    Return the phase of each slot, and the mean demand of each phase.
    """
    means: list[Floats] = []
    phases = []
    length = 0
    for row in counts.astype(float):
        if means and not _shifted(row, means[-1]):
            length += 1
            means[-1] = means[-1] + (row - means[-1]) / length
        else:
            means.append(row)
            length = 1
        phases.append(len(means) - 1)
    return np.array(phases), np.array(means)


def _shifted(row: Floats, mean: Floats) -> bool:
    beyond_noise = np.maximum(np.abs(row - mean) - 3 * np.sqrt(row + mean), 0)
    return bool(beyond_noise.sum() > SHIFT_SHARE * row.sum())
