"""What other nodes cannot do for this node's requests. These are inputs to the policy's valuation.

A lost hop, a full link, a full repository and clients that hang up all show in the same way: the
requests were not answered elsewhere. So none of them has a rule of its own here.
"""

from collections.abc import Callable, Iterator

from infida.network import Site
from infida.node import tuning
from infida.node.exchange.query import Head, Query
from infida.node.planning.needs import Models, Needs
from infida.node.requests.accounting import Accounting
from infida.node.routing.table import Table, Tables
from infida.placement.policy import Need
from infida.placement.routing import refusal_cost_ms
from infida_base import clock

_PLAIN = Head(Query(), 0)
"""A request without needs."""


class Shortfalls:
    def __init__(
        self, site: Site, tables: Tables, accounting: Accounting, looks_first: Callable[[str], bool]
    ) -> None:
        """`looks_first` says whether this node gives a task that escalates its first answers."""
        self._site, self._tables, self._accounting = site, tables, accounting
        self._looks_first, self._needs = looks_first, Needs()
        self._is_entry = site.name in tables.network.entries

    def models_for(self, table: Table, head: Head) -> Models:
        """Those that this node could load for the request. Empty if its pinned model will do."""
        site, pinned = self._site, self._site.pinned.get(table.owner)
        if pinned and head.is_met_by(pinned.accuracy, pinned.inference_ms):
            return ()
        own = [site.models[each] for each in site.by_task.get(table.owner, ())]
        spare = sorted((m for m in site.spare if m.task == table.owner), key=site.cost_ms)
        fitting = (model for model in own or spare if model.memory_mb <= site.budget_mb)
        return tuple(m for m in fitting if head.is_met_by(m.accuracy, m.inference_ms))

    def count_need(self, table: Table, head: Head, requests: int) -> bool:
        """False if its needs make no difference to what this node should hold."""
        models = self.models_for(table, head)
        costs = (
            each.offer.cost_ms(table.alpha) for each in table.elsewhere() if each.could_meet(head)
        )
        elsewhere_ms = min(costs, default=None)
        if elsewhere_ms is not None and models == self.models_for(table, _PLAIN):
            return False
        if models:
            self._needs.count(models, clock.now(), elsewhere_ms, requests)
        return table.owner not in self._site.pinned

    def needs(self) -> list[Need]:
        site, now, found = self._site, clock.now(), []
        self._needs.forget_old(now)
        for models, counted in self._needs.items():
            if (task := models[0].task) in site.by_task:
                other_ms = counted.cost_elsewhere_ms or refusal_cost_ms(site.alpha_of(task))
                savings = {site.position(m): max(other_ms - site.cost_ms(m), 0) for m in models}
                found.append(Need(task, counted.rps(now), savings))
        return found

    def unmet_needs(self) -> list[Models]:
        self._needs.forget_old(clock.now())
        return [models for models, each in self._needs.items() if each.cost_elsewhere_ms is None]

    def required(self) -> list[Models]:
        """For each task that is wanted and that only this node can serve, the models that would."""
        found = [(models, only_here) for models, only_here in self._required() if models]
        groups = {models: None for models, only_here in found if only_here}
        # A model for first answers must not take the memory of a task that would be refused.
        free_mb = self._site.budget_mb - sum(map(_least_mb, groups))
        return [*dict.fromkeys(m for m, _ in found if m in groups or _least_mb(m) <= free_mb)]

    def is_wanted(self, task: str) -> bool:
        since = clock.now() - max(tuning.RECENT_SECONDS, 2 * self._site.slot_seconds)
        return self._accounting.slot_counts.last_seen.get(task, since) > since

    def _required(self) -> Iterator[tuple[Models, bool]]:
        site = self._site
        for name, task in self._tables.network.tasks.items():
            owner = self._tables.network.holders[name]
            in_the_file = task.min_accuracy or task.max_latency_ms or task.stay_at_site
            enters = self._is_entry and self._tables.network.enters_at(name, site.name)
            is_expected = in_the_file and (enters or owner in site.pinned)
            if is_expected or self.is_wanted(owner):
                table, head = (
                    self._tables[name],
                    _PLAIN.with_needs_of(task) if in_the_file else _PLAIN,
                )
                only_here = not any(o.could_meet(head) for o in table.elsewhere())
                if only_here or self._looks_first(name):
                    yield self.models_for(table, head), only_here

    def upstream_shares(self) -> dict[str, float]:
        """For each task whose requests the other nodes cannot all take, the share that they do."""
        shares, counts = {}, self._accounting.slot_counts
        for task in self._site.by_task:
            fates = counts.shares(task)
            if self._looks_first(task) or not self._tables[task].elsewhere():
                shares[task] = 0.0
            elif fates["unserved"] > tuning.OVERFLOW_SHARE * (fates["here"] + 0.05) or (
                fates["unserved"] + fates["overflow"] > tuning.OVERFLOW_SHARE
            ):
                shares[task] = fates["elsewhere"]
        return shares


def _least_mb(models: Models) -> float:
    return min(model.memory_mb for model in models)
