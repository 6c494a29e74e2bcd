"""Models that a node loads at once, without its policy, when it cannot forward a task's requests.

A slot may last a minute, and a node that is cut off or behind a full link must not wait for it.
"""

import numpy as np

from infida.network import Site
from infida.placement.policy import Copies

# How long a fallback stays after it was last needed. The policy can keep it for longer.
_HOLD_SECONDS = 60.0


class Fallbacks:
    def __init__(self) -> None:
        self._needed_at: dict[str, float] = {}
        self._cut_off: set[str] = set()

    def need(self, task: str, cut_off: bool, now: float) -> bool:
        """Note that the task needs a model here. True if that changes what is needed."""
        changed = task not in self._needed_at or (cut_off and task not in self._cut_off)
        self._needed_at[task] = now
        self._cut_off |= {task} if cut_off else set()
        return changed

    def review(self, now: float, requested: set[str], unreachable: set[str]) -> None:
        """After a slot, tasks that are still cut off and asked for stay. The others lapse."""
        self._needed_at |= dict.fromkeys(requested & unreachable, now)
        self._needed_at = {t: at for t, at in self._needed_at.items() if at > now - _HOLD_SECONDS}
        self._cut_off = unreachable & self._needed_at.keys()

    def added_to(self, wanted: Copies, held: Copies, site: Site) -> Copies:
        """`wanted`, and a model for each task in need.

        Behind a full link, only free memory is used. For tasks that are cut off, one small model
        for each comes before the policy's own choices.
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
            loaded = [model for model in fitting if held[model]]
            # The smallest loads soonest, and leaves room for the other tasks.
            if fitting:
                copies[loaded[0] if loaded else smallest[task]] = 1
        return copies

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
