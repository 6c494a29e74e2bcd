"""What a policy is told at the end of a slot: its site as it is now, its usage, and its probes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from infida.network import Model, Site
from infida.node.planning.accuracies import EntryAccuracies, OwnAudits
from infida.node.planning.claims import Claims
from infida.node.planning.holdings import Holdings
from infida.node.planning.rates import Rates
from infida.node.planning.shortfalls import Shortfalls
from infida.node.planning.tiles import in_form
from infida.node.requests.accounting import Accounting
from infida.node.requests.escalations import Escalations
from infida.node.routing.forms import Form
from infida.node.routing.table import Tables
from infida.placement import Policy, Probe, RequestType, Usage
from infida.placement.claims import Rank, pack


class Briefing:
    def __init__(
        self,
        tables: Tables,
        accounting: Accounting,
        escalations: Escalations,
        audits: OwnAudits,
        at_present_speed: Callable[[Model], Model],
        shortfalls: Shortfalls,
        claims: Claims,
        holdings: Holdings,
    ) -> None:
        self.accuracies, self.rates = EntryAccuracies(tables, audits, at_present_speed), Rates()
        self._tables, self._accounting, self._escalations = tables, accounting, escalations
        self._shortfalls, self._claims, self._holdings = shortfalls, claims, holdings
        self._at_present_speed = at_present_speed
        self.upstream_shares: Mapping[str, float] = {}
        """This is what other nodes served of the limited holders at the end of the last slot."""
        self._replaced: set[str] = set()
        """These holders had requests from this node's clients, which now go to trials."""

    def adopt(self, successors: Mapping[str, str]) -> None:
        """Follow the tables to a new network. What is known of a holder gets its new name."""
        self.accuracies.rename(successors)
        self.rates.rename(successors)
        shares = self.upstream_shares.items()
        self.upstream_shares = {successors[h]: share for h, share in shares if h in successors}
        network, name = self._tables.network, self._tables.name
        self._replaced = {
            holder
            for holder, tasks in network.sharers.items()
            if self.rates.knows(RequestType(holder, name))
            and not any(network.enters_at(task, name) for task in tasks)
        }

    def end_slot(self, policy: Policy, early: bool) -> tuple[Site, Usage, list[Probe]]:
        tables, site = self._tables, self._holdings.site
        costs = {task: tables.for_placement(task).cost_above_ms() for task in tables.network.tasks}
        usage = replace(
            self._accounting.slot_counts.end_slot(site, self._holdings.held(), costs),
            early=early,
            needs=self._claims.valued_needs() if policy.values_needs else (),
        )
        first_looks = self._shortfalls.first_look_shares(site)
        self.upstream_shares = self._shortfalls.upstream_shares(site)
        usage = _with_way_up(usage, self.upstream_shares, first_looks)
        probes = self._probes(site, usage)
        replaced, self._replaced = self._replaced, set()
        if replaced and policy.decides_early:
            # Otherwise their models would keep the memory until a whole slot has been quiet.
            probes = [probe for probe in probes if probe.task not in replaced]
            probes += (Probe(holder, site.name, 0.0) for holder in sorted(replaced))
        probes = self.accuracies.with_own(probes)
        if policy.plans_for_refusals:
            site, usage = self._with_claims(site, usage)
        site, usage = self.accuracies.applied_to(site, usage)
        site, usage = self._with_counted_runs(site, usage)
        return self._as_now(site, first_looks), usage, probes

    def _probes(self, site: Site, usage: Usage) -> list[Probe]:
        counts, sharers, probes = self._accounting.slot_counts, self._tables.network.sharers, []
        for kind, seconds in self.rates.measure(site, usage).items():
            if kind.entry == site.name:
                rps, unserved = usage.arrived[kind] / seconds, counts.shares(sharers[kind.task])
                probes.append(
                    Probe(*kind, rps, seconds=seconds, unserved_share=unserved["unserved"])
                )
        return probes

    def _with_claims(self, site: Site, usage: Usage) -> tuple[Site, Usage]:
        """Give the policy the binding claims on its models, and only the memory that it can use."""
        holdings, binding = self._holdings, [*self._claims.binding()]
        own = [claim for claim in binding if holdings.is_for_policy(claim)]
        required: dict[tuple[int, ...], None] = {}
        if binding:
            packing = pack(site, binding, site.budget_mb, holdings.loaded())
            # A repository's further variants are not among the policy's models.
            if spare_mb := sum(m.memory_mb for m in packing.copies if m.task in site.pinned):
                site = replace(site, budget_mb=max(site.budget_mb - spare_mb, 0.0))
            for claim in own:
                if claim.rank is Rank.ONLY_WAY or claim not in packing.refused:
                    positions = site.by_task[site.holders.get(claim.task, claim.task)]
                    meeting = (p for p in positions if site.models[p].variant in claim.variants)
                    required[tuple(meeting)] = None
        groups = [list(group) for group in required]
        return site, replace(usage, claims=own, required=groups, failed=holdings.failed())

    def _with_counted_runs(self, site: Site, usage: Usage) -> tuple[Site, Usage]:
        """Count the time of tiles and pieces, for the holders whose audits have not done so."""
        counted = self._accounting.slot_counts.runs_each(site)
        runs_each = {h: runs for h, runs in counted.items() if h not in self.accuracies.applied}
        if not runs_each:
            return site, usage

        def with_runs(model: Model) -> Model:
            runs = runs_each.get(model.task, 1)
            time_ms = model.inference_ms * max(runs / model.batch, 1)
            return in_form(model, Form(model.accuracy, time_ms, runs), model.inference_ms)

        costs = dict(usage.repository_cost_ms)
        for holder in runs_each.keys() & site.by_task.keys():
            table = self._tables.for_placement(holder)
            if (offer := table.repository) is not None:
                pinned = (table.details_of(o).batch for o in table.options if o.offer == offer)
                costs[holder] += offer.inference_ms * max(
                    runs_each[holder] / next(pinned, 1) - 1, 0
                )
        changed = site.with_models(lambda m: with_runs(m) if m.task in runs_each else m)
        return changed, replace(usage, repository_cost_ms=costs)

    def _as_now(self, site: Site, escalating: Iterable[str]) -> Site:
        """Return the site with the speed and the worth that its models have had lately."""
        counts, sharers = self._accounting.slot_counts, self._tables.network.sharers
        weights = {holder: counts.weights(sharers[holder]) for holder in escalating}
        if weights:
            as_escalated = self._escalations.as_escalated
            site = site.with_models(lambda model: as_escalated(model, weights.get(model.task, {})))
        return site if self._tables.network.emulated else site.with_models(self._at_present_speed)


def _with_way_up(
    usage: Usage, upstream: Mapping[str, float], first_looks: Mapping[str, float]
) -> Usage:
    """Add the share of each holder's requests that can do without a model here."""
    shares = dict(upstream)
    for holder, share in first_looks.items():
        shares[holder] = min(shares.get(holder, 1.0), 1 - share)
    by_choice = [holder for holder in first_looks if holder not in upstream]
    return replace(usage, upstream_shares=shares, kept_by_choice=by_choice)
