"""The summary of a run, as JSON values or as text."""

import importlib.util
import math
from collections import Counter
from typing import Any

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table

from infida.simulation.optimum import Optimal, lp_bound_ms
from infida.simulation.planner import Planner
from infida.simulation.scenario import Scenario
from infida.simulation.serving import Allocation, serve
from infida.simulation.simulator import Result, Slot

MOST_NODES_SHOWN = 10
# The bound takes a linear program for each phase, and recorded traffic can have hundreds.
MOST_PHASES_BOUNDED = 24


def ntag_bound(scenario: Scenario, since: int = 0) -> float:
    """Return the linear program's upper bound on any policy's NTAG for the expected demand."""
    requests = scenario.demands.sum(axis=1)
    slots = np.bincount(scenario.phases[since:], minlength=requests.size) * (requests > 0)
    gains = [lp_bound_ms(scenario, row) / (row.sum() or 1) for row in scenario.demands]
    return float(slots @ gains / (slots.sum() or 1))


class Summary:
    """Follows a run slot by slot, to say afterwards where its requests were served."""

    def __init__(self, scenario: Scenario, policy: str) -> None:
        self._scenario = scenario
        self._policy = policy
        self._served = dict.fromkeys(scenario.sites, 0.0)
        self._last: Allocation = {}
        self._link_use = dict.fromkeys(scenario.link_capacities, 0.0)

    def add(self, slot: Slot) -> None:
        scenario = self._scenario
        routes = self._scenario.routes
        for kind, hop, _, requests in slot.outcome.flows:
            self._served[routes[kind].nodes[hop]] += requests
        for route, requests in zip(routes, slot.outcome.at_repositories(), strict=True):
            self._served[route.nodes[-1]] += requests
        if self._link_use:
            for link, load in slot.outcome.link_loads(scenario).items():
                self._link_use[link] += load / scenario.link_capacities[link] / scenario.slots
        self._last = slot.plan.allocation

    def figures(self, result: Result, planner: Planner) -> dict[str, Any]:
        scenario = self._scenario
        spec = self._scenario.network.spec
        figures = {
            "policy": self._policy,
            "slots": scenario.slots,
            "ntag": result.ntag,
            "mu_mb": result.mu_mb,
            "latency_ms": result.latency_ms,
            "inaccuracy": result.inaccuracy,
            "network": scenario.network.name,
            "alpha": spec.alpha,
            "compute": spec.compute,
            "slot_seconds": spec.slot_seconds,
            "seed": scenario.seed,
            "requests": int(result.requests.sum()),
            "served_by": {node: round(n) for node, n in self._served.items() if round(n)},
        }
        if self._link_use:
            figures |= {
                "image_kb": scenario.image_kb,
                "refused": round(result.refused.sum()),
                "links": [{"between": link, "use": use} for link, use in self._link_use.items()],
            }
        if isinstance(planner, Optimal):
            figures |= {"gap": planner.gap, "lp_bound": planner.lp_bound}
        return figures

    def view(self, result: Result, planner: Planner) -> RenderableType:
        scenario = self._scenario
        spec = self._scenario.network.spec
        rps = result.requests.mean() / spec.slot_seconds
        heading = (
            f"Simulated {scenario.network.name} under {self._policy}\n"
            f"{scenario.slots:,} slots of {spec.slot_seconds:g} s, {rps:,.{0 if rps > 99 else 1}f} "
            f"requests a second, alpha {spec.alpha:g}, {spec.compute} compute, seed {scenario.seed}"
        )
        return Group(heading, "", self._measures(result, planner), "", self._nodes())

    def _measures(self, result: Result, planner: Planner) -> Table:
        scenario = self._scenario
        alone = serve(scenario, {}, scenario.counts.mean(axis=0))
        requests = sum(alone.at_repositories()) or 1
        bound = ""
        if importlib.util.find_spec("scipy") and len(scenario.demands) <= MOST_PHASES_BOUNDED:
            bound = f"no policy can expect more than {ntag_bound(scenario):.1f}"

        table = Table.grid(padding=(0, 2))
        table.add_column()
        table.add_column(justify="right", style="bold")
        table.add_column(style="dim")
        table.add_row("Gain per request (NTAG)", f"{result.ntag:.1f} ms", bound)
        table.add_row(
            "Latency",
            f"{result.latency_ms:.1f} ms",
            f"repositories alone: {alone.latency_ms / requests:.1f}",
        )
        table.add_row(
            "Inaccuracy (100 − mAP)",
            f"{result.inaccuracy:.1f} pt",
            f"repositories alone: {alone.inaccuracy / requests:.1f}",
        )
        table.add_row(
            "Loaded per slot (MU)",
            f"{result.mu_mb:,.0f} MB",
            f"budgets in all: {scenario.memory_mb:,.0f}",
        )
        if self._link_use:
            refused = result.refused.sum() / (result.requests.sum() or 1)
            refused_alone = sum(alone.refused.values()) / (alone.requests or 1)
            note = f"repositories alone: {100 * refused_alone:.1f}"
            table.add_row("Refused by full links", f"{100 * refused:.1f} %", note)
            link, use = max(self._link_use.items(), key=lambda pair: pair[1])
            note = f"{' > '.join(link)}, with images of {scenario.image_kb:g} kB"
            table.add_row("Use of the busiest link", f"{100 * use:.0f} %", note)
        if isinstance(planner, Optimal):
            table.add_row("Solver's gap", f"{100 * planner.gap:.2f} %", "to the true optimum")
        return table

    def _nodes(self) -> Table:
        total = sum(self._served.values()) or 1
        busiest = sorted(self._served, key=self._served.__getitem__, reverse=True)
        shown = set(busiest[:MOST_NODES_SHOWN])
        rest = busiest[MOST_NODES_SHOWN:]
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        table.add_column("Node", overflow="fold")
        table.add_column("Served", justify="right")
        table.add_column("Memory, MB", justify="right")
        table.add_column("Most copies at the end", overflow="fold")
        for node in (node for node in self._served if node in shown):
            share = max(self._served[node] / total, 0)
            table.add_row(node, f"{share:.1%}", *self._holdings(node))
        if rest:
            share = max(sum(self._served[node] for node in rest) / total, 0)
            table.add_row(f"{len(rest)} others", f"{share:.1%}")
        return table

    def _holdings(self, node: str) -> tuple[str, str]:
        site = self._scenario.sites[node]
        copies = self._last.get(node, 0 * site.max_copies)
        variants = Counter(model.variant for model in site.pinned.values())
        for model, count in zip(site.models, copies.tolist(), strict=True):
            variants[model.variant] += count
        pinned_mb = sum(model.memory_mb for model in site.pinned.values())
        memory = f"{copies @ site.sizes_mb + pinned_mb:,.0f}"
        if site.budget_mb < math.inf:
            memory += f" of {site.budget_mb + pinned_mb:,.0f}"
        # Unary plus drops the variants with a count of zero.
        return memory, ", ".join(f"{n} × {name}" for name, n in (+variants).most_common(2))
