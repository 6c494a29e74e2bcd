"""Every reason for which this node holds a model, beside its policy's own choices.

Each reason is one method that yields claims, and `Claims.all` lists those methods. To add a reason,
write such a method and give its claims a `Rank`. The packer does the rest.

What is remembered here has only names, so it outlasts a reload.
"""

import math
from collections.abc import Iterator, Mapping

from infida.network import Model, Site
from infida.node import tuning
from infida.node.exchange.query import Head, Query
from infida.node.planning.accuracies import OwnAudits, cost_above_ms
from infida.node.planning.needs import Needs, Variants
from infida.node.planning.shortfalls import Shortfalls
from infida.node.requests.accounting import Accounting
from infida.node.requests.escalations import Escalations
from infida.node.routing.forms import least_cost_ms
from infida.node.routing.table import Table, Tables
from infida.placement.claims import Claim, Rank
from infida.placement.policy import Need
from infida.placement.routing import refusal_cost_ms
from infida_base import clock

_PLAIN = Head(Query(), 0)
"""This stands for a request without needs."""
_AFTER_ALL_PRIORITIES = 3_000_000
# A model that is within so many points of a source's best will do, so that noise loads none.
_SAME_POINTS = 0.5


class Claims:
    _site: Site

    def __init__(
        self,
        tables: Tables,
        accounting: Accounting,
        escalations: Escalations,
        shortfalls: Shortfalls,
        audits: OwnAudits,
    ) -> None:
        self._tables, self._accounting, self._audits = tables, accounting, audits
        self._escalations, self._shortfalls = escalations, shortfalls
        self._needs = Needs()
        self._for_audits: dict[tuple[str, str], None] = {}
        self._loadable: dict[str, list[Model]] = {}
        """By holder, this has the models that fit and are not pinned, with the cheapest first."""
        self._expected: set[str] = set()
        self._replaced_at: dict[str, float] = {}
        """This has the time at which a trial took a task's place for this node's clients."""

    def adopt(self, site: Site) -> None:
        """Follow the tables to a new network."""
        network, self._site = self._tables.network, site
        self._needs.keep(network.tasks)
        audited = {name for name, task in network.tasks.items() if task.audit}
        self._for_audits = {key: None for key in self._for_audits if key[0] in audited}
        self._loadable = {}
        for model in sorted((*site.models, *site.spare), key=site.cost_ms):
            if model.memory_mb <= site.budget_mb:
                self._loadable.setdefault(model.task, []).append(model)
        self._replaced_at = {
            name: self._replaced_at.get(name, clock.now())
            for name in network.written_tasks
            if not network.enters_at(name, site.name)
        }
        self.follow_needs()

    def follow_needs(self) -> None:
        """Follow the tables to a network in which only the tasks' needs have changed."""
        network, site = self._tables.network, self._site
        is_entry = site.name in network.entries
        self._expected = {
            name
            for name, task in network.tasks.items()
            if task.min_accuracy or task.max_latency_ms or task.stay_at_site
            if network.holders[name] in site.pinned
            or (is_entry and network.enters_at(name, site.name))
        }

    def all(self, rates_rps: Mapping[str, float], fills_in: bool) -> Iterator[Claim]:
        """Yield all claims. `rates_rps` has each holder's requests a second in the last slot."""
        yield from self._of_repository()
        yield from self.binding()
        yield from self._most_accurate()
        yield from self._for_needs()
        if fills_in:
            # Otherwise these would be dropped, and finding them takes time.
            yield from self._for_overflow(rates_rps)
        yield from self._for_sources()
        yield from self._of_audits()

    def binding(self) -> Iterator[Claim]:
        """Yield the claims that come before the policy's choices: only ways and first looks."""
        network = self._tables.network
        for name in sorted(self._expected | self._wanted()):
            task, table = network.tasks[name], self._tables[name]
            has_needs = task.min_accuracy or task.max_latency_ms
            head = _PLAIN.with_defaults_of(task) if has_needs else _PLAIN
            priority = task.priority
            is_repository, ways = table.holder in self._site.pinned, table.elsewhere()
            if is_repository:
                # Two replicas that relied on each other's model would both drop it, over and over.
                ways = [option for option in ways if option.offer.pinned]
            if not any(option.surely_meets(head) for option in ways):
                rank, reason = Rank.ONLY_WAY, _why_only_here(table, is_repository)
                # Its clients may have become patient, and the node learns of that only late.
                if _has_way_for_patient_clients(table, head):
                    priority -= _AFTER_ALL_PRIORITIES
            elif self._escalations.looks_first(name):
                rank, reason = Rank.BETTER_ANSWER, f"'{name}' gets its first looks here"
            else:
                continue
            if models := sorted(self.models_for(table, head), key=lambda model: model.memory_mb):
                yield Claim(name, _names(models), rank, reason, priority=priority)

    def _of_repository(self) -> Iterator[Claim]:
        reason = "this node is the task's repository"
        for task, model in self._site.pinned.items():
            yield Claim(task, (model.variant,), Rank.REPOSITORY, reason)

    def _most_accurate(self) -> Iterator[Claim]:
        network = self._tables.network
        reason = "the repository keeps the task's most accurate model"
        for holder, usual in self._site.pinned.items():
            if any(network.tasks[task].keep_most_accurate for task in network.sharers[holder]):
                better = (m for m in self._loadable.get(holder, ()) if m.accuracy > usual.accuracy)
                if best := max(better, key=lambda m: (m.accuracy, -m.inference_ms), default=None):
                    yield Claim(holder, (best.variant,), Rank.MOST_ACCURATE, reason)

    def _for_needs(self) -> Iterator[Claim]:
        for (task, variants), counted in self._needs.recent(clock.now()).items():
            if counted.cost_elsewhere_ms is None:
                reason = f"requests for '{task}' have needs that no other node meets"
                yield Claim(task, variants, Rank.NEED, reason)

    def _for_overflow(self, rates_rps: Mapping[str, float]) -> Iterator[Claim]:
        """Yield a claim on a model that keeps up, and then one on any model, from the smallest."""
        wanted = {self._tables.network.holders[task] for task in self._wanted()}
        for holder in self._shortfalls.upstream_shares(self._site):
            if holder in wanted:
                models, rps = self._loadable.get(holder, []), rates_rps.get(holder) or math.inf
                reason = "other nodes cannot take all of the task's requests"
                quick = [model for model in models if model.capacity_rps >= rps]
                by_size = sorted(models, key=lambda model: model.memory_mb)
                yield Claim(holder, _names(quick), Rank.OVERFLOW, reason, priority=1)
                yield Claim(holder, _names(by_size), Rank.OVERFLOW, reason)

    def _for_sources(self) -> Iterator[Claim]:
        """Yield each source's best model. The policy takes only the best one for their mean."""
        network = self._tables.network
        for holder in sorted(network.audited & self._site.by_task.keys() & self._loadable.keys()):
            sources = [source for source in self._audits.assessments(holder) if source.audited]
            table = self._tables.for_placement(holder)
            looks_first = any(map(self._escalations.looks_first, network.sharers[holder]))
            for source in sources if len(sources) > 1 else ():
                costs = {
                    m.variant: least_cost_ms(m, table.real_variant(m.variant), source, table.alpha)
                    for m in self._loadable[holder]
                }
                least_ms = min(costs.values())
                if looks_first or least_ms < cost_above_ms(table, [source]):
                    most_ms = least_ms + _SAME_POINTS * table.alpha
                    good = (v for v in sorted(costs, key=costs.__getitem__) if costs[v] <= most_ms)
                    reason = "audits have found it best for one of the sources here"
                    yield Claim(holder, tuple(good), Rank.SOURCE, reason, rps=source.share)

    def _of_audits(self) -> Iterator[Claim]:
        # The model that an audit has asked for first keeps its memory.
        for position, (task, variant) in enumerate(self._for_audits):
            yield Claim(task, (variant,), Rank.AUDIT, "audits use free memory", priority=-position)

    def add_for_audits(self, task: str, variant: str) -> bool:
        """Claim a model for as long as the task is audited. Return whether the claim is new."""
        is_new = (task, variant) not in self._for_audits
        self._for_audits[task, variant] = None
        return is_new

    def models_for(self, table: Table, head: Head) -> list[Model]:
        """Return the models that this node could load for a request, if no pinned one will do."""
        pinned = self._site.pinned.get(table.holder)
        if pinned and head.is_met_by(pinned.accuracy, pinned.inference_ms):
            return []
        models = self._loadable.get(table.holder, ())
        return [model for model in models if head.is_met_by(model.accuracy, model.inference_ms)]

    def count_need(self, table: Table, head: Head, requests: int) -> bool:
        """Count requests with needs. Return whether they are demand for only some models here."""
        task, now = table.task.name, clock.now()
        if task not in self._tables.network.tasks:
            return False
        if head.query.max_latency_ms < math.inf:
            self._needs.note_latency(task, head, now)
        models = self.models_for(table, head)
        meeting = (option for option in table.elsewhere() if option.surely_meets(head))
        elsewhere_ms = min((option.offer.cost_ms(table.alpha) for option in meeting), default=None)
        if elsewhere_ms is not None and models == self.models_for(table, _PLAIN):
            return False
        if models:
            self._needs.count(task, _names(models), now, elsewhere_ms, requests)
        return table.holder not in self._site.pinned

    def valued_needs(self) -> list[Need]:
        """Return the needs for a policy that compares their gain with that of other demand."""
        site, now, found = self._site, clock.now(), []
        for (task, variants), counted in self._needs.recent(now).items():
            holder = site.holders.get(task, task)
            other_ms = counted.cost_elsewhere_ms or refusal_cost_ms(site.alpha_of(holder))
            savings = {
                position: max(other_ms - site.costs_ms.item(position), 0)
                for position in site.by_task.get(holder, ())
                if site.models[position].variant in variants
            }
            if savings:
                found.append(Need(holder, counted.rps(now), savings))
        return found

    def hurried(self) -> Iterator[tuple[str, Head]]:
        """Yield the requests with `max_latency_ms` that this node expects, with their tasks."""
        network = self._tables.network
        for name in sorted(self._expected):
            # A repository expects a task too, but does not know how far its requests have come.
            task = network.tasks[name]
            if task.max_latency_ms and network.holders[name] not in self._site.pinned:
                yield name, _PLAIN.with_defaults_of(task)
        yield from self._needs.most_hurried(clock.now()).items()

    def _wanted(self) -> set[str]:
        """Return the tasks that have had requests here lately."""
        since = clock.now() - max(tuning.RECENT_SECONDS, 2 * self._site.slot_seconds)
        last_seen, tasks = self._accounting.slot_counts.last_seen, self._tables.network.tasks
        return {
            task
            for task, at in last_seen.items()
            if task in tasks and at > max(since, self._replaced_at.get(task, since))
        }


def _names(models: list[Model]) -> Variants:
    return tuple(model.variant for model in models)


def _has_way_for_patient_clients(table: Table, head: Head) -> bool:
    return any(o.hop and o.health.loses_clients and o.surely_meets(head) for o in table.options)


def _why_only_here(table: Table, is_repository: bool) -> str:
    task = table.task
    if is_repository:
        return f"its usual model does not meet the needs of '{task.name}'"
    if task.stay_at_site:
        return f"'{task.name}' has stay_at_site, and no other node at the site serves it"
    if table.elsewhere():
        return f"no other node has a model that meets the needs of '{task.name}'"
    return f"no other node in reach has a model for '{task.name}'"
