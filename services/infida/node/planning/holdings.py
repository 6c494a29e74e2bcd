"""Turning a policy's decision into what the pool holds, with a reason for each change."""

import math

import numpy as np

from infida.network import Model, Site
from infida.node.execution.pool import Loadable
from infida.node.planning.needs import Models
from infida.node.planning.on_demand import with_models_for
from infida.node.planning.shortfalls import Shortfalls
from infida.node.routing.table import Tables
from infida.placement import Decision, Usage
from infida.placement.policy import Copies
from infida.placement.registry import checked_copies


class Holdings:
    def __init__(self, site: Site, tables: Tables, shortfalls: Shortfalls, fallbacks: bool) -> None:
        self.site, self.decision = site, Decision(np.zeros_like(site.max_copies))
        network = self._network = tables.network
        self._pool = tables.pool
        self._shortfalls, self._fallbacks = shortfalls, fallbacks
        self._for_audits: dict[Model, None] = {}
        self._why: tuple[str, Usage | None, int] = "", None, 0
        self._items = {
            model: Loadable(model, variant, model is site.pinned.get(model.task))
            for model in (*site.pinned.values(), *site.models, *site.spare)
            for variant in network.variants(model.task)
            if variant.name == model.variant
        }
        asking = {network.holders[t.name] for t in network.tasks.values() if t.keep_most_accurate}
        self._most_accurate: list[Models] = [
            (max(better, key=lambda model: (model.accuracy, -model.inference_ms)),)
            for task, usual in site.pinned.items()
            if task in asking
            and (
                better := [m for m in site.spare if m.task == task and m.accuracy > usual.accuracy]
            )
        ]

    def held(self) -> Copies:
        held = np.zeros_like(self.site.max_copies)
        for item, offered in self._pool.offered.items():
            if item.model.task in self.site.by_task and self._items.get(item.model) == item:
                held[self.site.position(item.model)] = len(offered.copies)
        return held

    def failed(self) -> list[int]:
        """The positions of the models that have lately failed to load."""
        models = (item.model for item in self._pool.failed_lately() if item.model in self._items)
        return [self.site.position(model) for model in models if model.task in self.site.by_task]

    def lacking(self) -> list[Models]:
        """What is required, and neither held nor on its way."""
        wanted = {item.model for item in self._pool.wanted}
        return [models for models in self._shortfalls.required() if wanted.isdisjoint(models)]

    def fitting(self, task: str) -> list[Model]:
        """The task's models that this node could hold, the most accurate first."""
        site = self.site
        fits = (m for m in self._items if m.memory_mb <= site.budget_mb or self._items[m].pinned)
        own = (model for model in fits if model.task == task)
        return sorted(own, key=lambda model: (-model.accuracy, model.inference_ms))

    def lend_memory(self, model: Model) -> None:
        """Hold it for audits, whenever the policy leaves enough memory free."""
        if model not in self._for_audits:
            self._for_audits[model] = None
            self.apply()

    def apply(
        self,
        decision: Decision | None = None,
        by: str = "",
        usage: Usage | None = None,
        slot: int = 0,
    ) -> None:
        """Without a decision, the last one holds. `by` is a policy, or without `usage` a reason."""
        site, shortfalls = self.site, self._shortfalls
        if decision is not None:
            self.decision = Decision(checked_copies(site, decision), decision.fractional)
            self._why = by, usage, slot
        copies = self.decision.copies
        chosen = {site.models[each]: copies.item(each) for each in np.flatnonzero(copies).tolist()}
        required: list[Models] = []
        wished: list[Models] = []
        if site.spare or self._fallbacks:
            required, wished = shortfalls.required(), self._most_accurate + shortfalls.unmet_needs()
            if self._fallbacks:
                wished += self._for_overflow()
            else:
                required, wished = [], [g for g in required + wished if g[0].task in site.pinned]
        held = {item.model for item in self._pool.offered}
        needed = with_models_for(chosen, required, wished, held, site.budget_mb)
        lent = [(model,) for model in self._for_audits if not self._items[model].pinned]
        wanted = with_models_for(needed, [], lent, held, site.budget_mb)
        counts = dict.fromkeys(site.pinned.values(), 1) | wanted
        budget = self._network.nodes[site.name].memory_mb
        self._pool.hold(
            {self._items[model]: count for model, count in counts.items()},
            math.inf if budget is None else budget,
            lambda item, loading: (
                ("audits use free memory" if loading else "other models need the memory of audits")
                if (item.model,) in lent and item.model not in needed
                else self._reason(item, loading, item.model in chosen)
            ),
        )

    def _for_overflow(self) -> list[Models]:
        """For each task whose way up is full: the models that keep up, or else the smallest."""
        groups = []
        for task in self._shortfalls.upstream_shares():
            models = [self.site.models[each] for each in self.site.by_task[task]]
            rps = self._rps(task) or math.inf
            quick = [model for model in models if model.capacity_rps >= rps]
            if self._shortfalls.is_wanted(task):
                groups += [tuple(quick), tuple(sorted(models, key=lambda model: model.memory_mb))]
        return groups

    def _rps(self, task: str) -> float:
        if (usage := self._why[1]) is None:
            return 0.0
        return sum(n for kind, n in usage.arrived.items() if kind.task == task) / usage.seconds

    def _reason(self, item: Loadable, loading: bool, is_chosen: bool) -> str:
        by, usage, slot = self._why
        model = item.model
        if item.pinned:
            return "this node is the task's repository" if loading else "no longer the task's model"
        if loading and (model,) in self._most_accurate:
            return "the repository keeps the task's most accurate model"
        if loading != is_chosen:
            return "requests need a model that no other node can give them"
        if usage is None:
            return by
        verdict = f"{by} {'chose' if loading else 'dropped'} it in slot {slot}"
        if rps := self._rps(model.task):
            verdict += f", with {rps:,.1f} rps for the task here"
        elif not loading:
            verdict += ", with no requests for the task here"
        if loading and model.task in usage.upstream_shares:
            return f"{verdict}, because other nodes cannot take all its requests"
        if loading and not rps:
            return f"{verdict}, for the task's needs, or its earlier or downstream demand"
        return verdict
