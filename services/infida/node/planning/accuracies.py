"""The audited accuracies of the entry nodes at and below this one, as its policy gets them.

The site's models get the mean, weighted by demand, so that every policy can use them. What each
request type costs beyond that mean is its surcharge.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from infida.network import Model, Site
from infida.node.routing.table import Tables
from infida.placement import Probe, RequestType, Usage
from infida.placement.demand import MEMORY_SLOTS
from infida.placement.messages import Accuracies
from infida.placement.policy import Surcharge
from infida_base import clock

# An entry node with no requests still decides where no other has any.
_LEAST_RPS = 1e-6


class OwnAudits(Protocol):
    def for_placement(self, holder: str) -> Accuracies: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...


class _Heard(NamedTuple):
    audited: Accuracies
    rps: float
    when: float


class EntryAccuracies:
    def __init__(self, tables: Tables, own: OwnAudits) -> None:
        self._tables, self._own = tables, own
        self._heard: dict[str, dict[str, _Heard]] = {}
        """This has the latest accuracies, by holder and entry node."""
        self._applied: dict[str, dict[str, _Heard]] = {}

    def rename(self, successors: Mapping[str, str]) -> None:
        self._heard = {successors[t]: each for t, each in self._heard.items() if t in successors}
        self._applied = {
            successors[t]: each for t, each in self._applied.items() if t in successors
        }

    def hear(self, probes: Iterable[Probe]) -> None:
        network = self._tables.network
        if not network.audited:
            return
        for probe in probes:
            holder = network.holders.get(probe.task)
            if holder in network.audited and probe.entry in network.nodes:
                heard = _Heard(probe.audited, probe.demand_rps + _LEAST_RPS, clock.now())
                self._heard.setdefault(holder, {})[probe.entry] = heard

    def with_own(self, probes: list[Probe]) -> list[Probe]:
        """Return this node's probes with its own accuracies in them."""
        own = {task: self._own.for_placement(task) for task in sorted(self._tables.network.audited)}
        probes = [replace(p, audited=own[p.task]) if own.get(p.task) else p for p in probes]
        self.hear(Probe(task, self._tables.name, 0, audited=own[task]) for task in own)
        self.hear(probes)
        return probes

    def applied_to(self, site: Site, usage: Usage) -> tuple[Site, Usage]:
        before, self._applied = self._applied, self._recent(site)
        if not self._applied:
            return site, usage
        means = {task: self._mean(task, entries) for task, entries in self._applied.items()}
        costs = {
            t: self._tables.for_placement(t, (*mean.items(),)).cost_above_ms()
            for t, mean in means.items()
        }
        surcharges = {
            RequestType(task, entry): self._surcharge(site, task, means[task], heard.audited)
            for task, entries in self._applied.items()
            for entry, heard in entries.items()
        }
        reassessed = [
            t for t, now in self._applied.items() if _mostly_changed(before.get(t, {}), now)
        ]

        def at_mean(model: Model) -> Model:
            accuracy = means.get(model.task, {}).get(model.variant, model.accuracy)
            return model if accuracy == model.accuracy else replace(model, accuracy=accuracy)

        return site.with_models(at_mean), replace(
            usage,
            repository_cost_ms={**usage.repository_cost_ms, **costs},
            surcharges=surcharges,
            reassessed=reassessed,
        )

    def _at_entry(self, task: str, audited: Accuracies) -> dict[str, float]:
        found = dict(audited)
        return {v.name: found.get(v.name, v.accuracy) for v in self._tables.network.variants(task)}

    def _mean(self, task: str, entries: dict[str, _Heard]) -> dict[str, float]:
        total, mean = sum(heard.rps for heard in entries.values()), defaultdict[str, float](float)
        for heard in entries.values():
            for variant, points in self._at_entry(task, heard.audited).items():
                mean[variant] += points * heard.rps / total
        return {variant: round(points, 2) for variant, points in mean.items()}

    def _surcharge(
        self, site: Site, task: str, mean: dict[str, float], audited: Accuracies
    ) -> Surcharge:
        table, own = self._tables.for_placement(task), self._at_entry(task, audited)
        extra = {variant: table.alpha * (mean[variant] - own[variant]) for variant in mean}
        return Surcharge(
            {each: extra.get(site.models[each].variant, 0.0) for each in site.by_task[task]},
            extra.get(table.repository.variant, 0.0) if table.repository else 0.0,
        )

    def _recent(self, site: Site) -> dict[str, dict[str, _Heard]]:
        since = clock.now() - MEMORY_SLOTS * site.slot_seconds
        audited = self._tables.network.audited
        self._heard = {
            task: recent
            for task, entries in self._heard.items()
            if task in audited and task in site.by_task
            if (recent := {e: heard for e, heard in entries.items() if heard.when > since})
        }
        return {task: dict(entries) for task, entries in self._heard.items()}


def _mostly_changed(before: dict[str, _Heard], now: dict[str, _Heard]) -> bool:
    changed = (
        heard.rps for e, heard in now.items() if e in before and heard.audited != before[e].audited
    )
    return sum(changed) > sum(heard.rps for heard in now.values()) / 2
