"""Models that a node loads at once, without its policy, when it cannot forward a task's requests.

A slot may last a minute, and a node must not wait for it when it is cut off, or when its link or
the nodes above it are full.
"""

import math
from collections.abc import Mapping

import numpy as np

from infida.network import Site
from infida.placement.policy import Copies

# How long a fallback stays after it was last needed. The policy can keep it for longer.
_HOLD_SECONDS = 60.0


class Fallbacks:
    def __init__(self) -> None:
        self._needed_at: dict[str, float] = {}
        self._cut_off: set[str] = set()
        self._rates: Mapping[str, float] = {}

    def need(self, task: str, cut_off: bool, now: float) -> bool:
        """Note that the task needs a model here. True if that changes what is needed."""
        changed = task not in self._needed_at or (cut_off and task not in self._cut_off)
        self._needed_at[task] = now
        self._cut_off |= {task} if cut_off else set()
        return changed

    def review(self, now: float, rates: Mapping[str, float], unreachable: set[str]) -> None:
        """After a slot, tasks that are still cut off and asked for stay. The others lapse."""
        self._rates = rates
        self._needed_at |= dict.fromkeys(rates.keys() & unreachable, now)
        self._needed_at = {t: at for t, at in self._needed_at.items() if at > now - _HOLD_SECONDS}
        self._cut_off = unreachable & self._needed_at.keys()

    def added_to(self, wanted: Copies, held: Copies, site: Site) -> Copies:
        """`wanted`, and a model for each task in need.

        Where the way up is only full, free memory is used. For tasks that are cut off, one small
        model for each comes before the policy's own choices.
        """
        sizes, tasks = site.sizes_mb, [task for task in self._needed_at if task in site.by_task]
        smallest = {task: min(site.by_task[task], key=sizes.item) for task in tasks}
        copies = wanted.copy()

        def has_model(task: str) -> bool:
            return bool(copies[site.by_task[task]].any())

        def free_mb() -> float:
            return site.budget_mb - float(copies @ sizes)

        for task in sorted(
            tasks, key=lambda task: (task not in self._cut_off, sizes[smallest[task]])
        ):
            if has_model(task):
                continue
            if task in self._cut_off:
                self._make_room(copies, site, sizes[smallest[task]], smallest)
            fitting = [model for model in site.by_task[task] if sizes[model] <= free_mb()]
            if fitting:
                copies[self._choose(task, fitting, held, site, free_mb())] = 1
        return copies

    def _choose(
        self, task: str, fitting: list[int], held: Copies, site: Site, free_mb: float
    ) -> int:
        """`fitting` has the cheapest first. The smallest loads soonest, so it serves in doubt."""
        rate = math.inf if task in self._cut_off else self._rates.get(task, math.inf)
        quick = [model for model in fitting if site.capacities_rps[model] >= rate]
        loaded = [model for model in quick or fitting if held[model]]
        # The other tasks may need their part of the memory too.
        modest = [model for model in quick if site.sizes_mb[model] <= free_mb / len(site.by_task)]
        return (loaded or modest or [min(fitting, key=site.sizes_mb.item)])[0]

    def _make_room(
        self, copies: Copies, site: Site, size_mb: float, smallest: dict[str, int]
    ) -> None:
        """Evict spare models, then shrink those of cut-off tasks, if that makes `size_mb` fit."""
        sizes, trial = site.sizes_mb, copies.copy()
        tasks = sorted(
            site.by_task,
            key=lambda t: (t in self._cut_off, -trial[site.by_task[t]] @ sizes[site.by_task[t]]),
        )
        for task in tasks:
            if trial @ sizes + size_mb <= site.budget_mb:
                break
            had_model = trial[site.by_task[task]].any()
            trial[site.by_task[task]] = 0
            if had_model and task in self._cut_off:
                trial[smallest[task]] = 1
        if trial @ sizes + size_mb <= site.budget_mb:
            np.copyto(copies, trial)
