"""What the audits at and below this node have found, as its policy gets it.

Each of the site's models gets the mean accuracy and time over all sources, weighted by their
demand, with tiles where they would run. So every policy can use them. What each request type costs
beyond that mean is its surcharge.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any, NamedTuple, Protocol

from infida.network import Model, Site
from infida.node import tuning
from infida.node.planning.tiles import as_served, in_form, mean_form
from infida.node.routing.forms import Form, forms_of, least_cost_ms
from infida.node.routing.table import Table, Tables
from infida.placement import Probe, RequestType, Usage
from infida.placement.demand import MEMORY_SLOTS
from infida.placement.messages import Accuracies, Assessment
from infida.placement.policy import Surcharge
from infida_base import clock

# An entry node with no requests still decides where no other has any.
_LEAST_RPS = 1e-6


class OwnAudits(Protocol):
    def assessments(self, holder: str) -> tuple[Assessment, ...]: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...


class _Heard(NamedTuple):
    sources: tuple[Assessment, ...]
    """This is empty if the entry node's audits have found nothing yet."""
    rps: float
    when: float


def sources_of(probe: Probe) -> tuple[Assessment, ...]:
    """Return the probe's assessments. An earlier release sends only its site's accuracies."""
    if any(source.share for source in probe.assessments):
        return probe.assessments
    return (Assessment(audited=probe.audited),) if probe.audited else ()


def cost_above_ms(table: Table, sources: Sequence[Assessment]) -> float:
    """Return the repository's mean cost for these sources, with the usual time on the links."""
    usual_ms, offer = table.cost_above_ms(), table.repository
    if offer is None or not sources:
        return usual_ms
    model = Model(table.holder, offer.variant, offer.accuracy, 0.0, offer.inference_ms, 0.0)
    variant = table.real_variant(offer.variant)
    costs = [least_cost_ms(model, variant, source, table.alpha) for source in sources]
    mean_ms = fmean(costs, [source.share for source in sources])
    return usual_ms - model.cost_ms(table.alpha) + mean_ms


class EntryAccuracies:
    def __init__(
        self, tables: Tables, own: OwnAudits, at_present_speed: Callable[[Model], Model]
    ) -> None:
        self._tables, self._own, self._at_present_speed = tables, own, at_present_speed
        self._heard: dict[str, dict[str, _Heard]] = {}
        """This has the latest assessments, by holder and entry node."""
        self.applied: dict[str, dict[str, _Heard]] = {}
        """This is the part of `_heard` that the policy has last been given."""
        self._arriving_rps: dict[str, float] = {}

    def rename(self, successors: Mapping[str, str]) -> None:
        self._heard = {successors[t]: each for t, each in self._heard.items() if t in successors}
        self.applied = {successors[t]: each for t, each in self.applied.items() if t in successors}

    def hear(self, probes: Iterable[Probe]) -> None:
        network = self._tables.network
        if not network.audited:
            return
        for probe in probes:
            holder = network.holders.get(probe.task)
            if holder in network.audited and probe.entry in network.nodes:
                heard = _Heard(sources_of(probe), probe.demand_rps + _LEAST_RPS, clock.now())
                self._heard.setdefault(holder, {})[probe.entry] = heard

    def with_own(self, probes: list[Probe]) -> list[Probe]:
        """Return this node's probes with its own assessments in them."""
        own = {task: self._own.assessments(task) for task in sorted(self._tables.network.audited)}
        probes = [self._with(p, own[p.task]) if own.get(p.task) else p for p in probes]
        self.hear(Probe(task, self._tables.name, 0, assessments=own[task]) for task in own)
        self.hear(probes)
        return probes

    def applied_to(self, site: Site, usage: Usage) -> tuple[Site, Usage]:
        before, self.applied = self.applied, self._recent(site)
        self._follow_arrivals(usage)
        if not self.applied:
            return site, usage
        changed: dict[Model, Model] = {}
        costs, surcharges = dict(usage.repository_cost_ms), {}
        for holder, entries in self.applied.items():
            table, weights = self._tables.for_placement(holder), [e.rps for e in entries.values()]
            unknown = (Assessment(tiles=table.task.tiles),)
            sources = [heard.sources or unknown for heard in entries.values()]
            above_ms = [cost_above_ms(table, each) for each in sources]
            costs[holder] = fmean(above_ms, weights)
            extra_ms: list[dict[int, float]] = [{} for _ in entries]
            for position in site.by_task[holder]:
                model = site.models[position]
                now = self._at_present_speed(model)
                forms = self._forms_by_entry(table, now, sources, weights)
                mean = mean_form(forms, weights)
                changed[model] = in_form(model, mean, now.inference_ms)
                for extra, form in zip(extra_ms, forms, strict=True):
                    extra[position] = form.cost_ms(table.alpha) - mean.cost_ms(table.alpha)
            for entry, extra, own_ms in zip(entries, extra_ms, above_ms, strict=True):
                surcharges[RequestType(holder, entry)] = Surcharge(extra, own_ms - costs[holder])
        reassessed = [t for t, e in self.applied.items() if _mostly_changed(before.get(t, {}), e)]
        usage = replace(
            usage, repository_cost_ms=costs, surcharges=surcharges, reassessed=reassessed
        )
        return site.with_models(lambda model: changed.get(model, model)), usage

    def _with(self, probe: Probe, sources: tuple[Assessment, ...]) -> Probe:
        shares, found = [s.share for s in sources], [dict(s.audited) for s in sources]
        means: Accuracies = tuple(
            (v.name, round(fmean([each.get(v.name, v.accuracy) for each in found], shares), 1))
            for v in self._tables.network.variants(probe.task)
        )
        return replace(probe, audited=means, assessments=sources)

    def _forms_by_entry(
        self, table: Table, model: Model, entries: list[tuple[Assessment, ...]], rps: list[float]
    ) -> list[Form]:
        """Return what the requests of each entry node would get on average from this model."""
        copies = 1 if self._tables.network.spec.compute == "shared" else model.max_copies
        load_a_request = self._arriving_rps[table.holder] / sum(rps) / (copies * model.capacity_rps)
        variant = table.real_variant(model.variant)
        forms = [forms_of(model, variant, source) for sources in entries for source in sources]
        loads = [
            load_a_request * rate * source.share
            for sources, rate in zip(entries, rps, strict=True)
            for source in sources
        ]
        served = iter(as_served(forms, loads, table.alpha))
        return [
            mean_form([next(served) for _ in sources], [source.share for source in sources])
            for sources in entries
        ]

    def _follow_arrivals(self, usage: Usage) -> None:
        """Average the rate at which each holder's requests reach this node."""
        rates = dict.fromkeys(self.applied, 0.0)
        for kind, count in usage.arrived.items():
            if kind.task in rates:
                rates[kind.task] += count / usage.seconds
        kept = math.exp(-usage.seconds / tuning.NEED_MEMORY_SECONDS)
        before = self._arriving_rps
        self._arriving_rps = {h: r + kept * (before.get(h, r) - r) for h, r in rates.items()}

    def _recent(self, site: Site) -> dict[str, dict[str, _Heard]]:
        """Return the entry nodes of the holders of which some audit has lately said something."""
        since = clock.now() - MEMORY_SLOTS * site.slot_seconds
        audited = self._tables.network.audited
        self._heard = {
            task: recent
            for task, entries in self._heard.items()
            if task in audited and task in site.by_task
            if (recent := {e: heard for e, heard in entries.items() if heard.when > since})
        }
        return {
            task: dict(entries)
            for task, entries in self._heard.items()
            if any(heard.sources for heard in entries.values())
        }


def _mostly_changed(before: dict[str, _Heard], now: dict[str, _Heard]) -> bool:
    """Return whether audits have changed the accuracies for most of the demand."""
    changed = 0.0
    for entry, heard in now.items():
        known = (
            {(s.audited, s.audited_tiles) for s in before[entry].sources}
            if entry in before
            else set()
        )
        if entry in before or not before:
            new = (s for s in heard.sources if (s.audited, s.audited_tiles) not in known)
            changed += heard.rps * sum(source.share for source in new)
    return changed >= sum(heard.rps for heard in now.values()) / 2
