"""What model servers do today: load on a miss, and evict what was used longest ago."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from infida.network import Site
from infida.placement.policy import Decision, Policy


class Lru(Policy):
    """A cache of model copies, sized in megabytes and updated once a slot.

    A forwarded request is a miss. It loads the variant that is cheapest here, in as many copies as
    the task's rate needs, then the next cheapest, but none that costs more than the repository.
    """

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        super().__init__(site, rng)
        self._recent: list[int] = []
        """This has a model's position for each cached copy, with the most recently used first."""

    def decide(self) -> Decision:
        usage = self.usage
        arrived: dict[str, float] = {}
        for (task, _), count in usage.arrived.items():
            arrived[task] = arrived.get(task, 0.0) + count
        order = sorted(arrived, key=lambda task: (usage.idle_seconds.get(task, 0), -arrived[task]))
        used = [copy for task in order for copy in self._needed(task, arrived[task])]
        unused = Counter(self._recent) - Counter(used)

        self._recent, room = [], self.site.budget_mb
        for position in [*used, *unused.elements()]:
            if (size := self.site.models[position].memory_mb) <= room:
                self._recent.append(position)
                room -= size
        cached = np.array(self._recent, dtype=np.int64)
        return Decision(np.bincount(cached, minlength=len(self.site.models)))

    def _needed(self, task: str, count: float) -> list[int]:
        """Return the copies that would have served `count` requests in a slot without a miss."""
        site, rate = self.site, count / self.usage.seconds
        repository_ms = self.usage.repository_cost_ms.get(task, math.inf)
        needed: list[int] = []
        for position in site.by_task.get(task, ()):
            model = site.models[position]
            if rate <= 0 or site.costs_ms[position] >= repository_ms:
                break
            if model.memory_mb > site.budget_mb:
                continue
            if site.shared:
                # More copies on one device would add no throughput.
                return [position]
            copies = min(math.ceil(rate / model.capacity_rps), model.max_copies)
            needed += [position] * copies
            rate -= copies * model.capacity_rps
        return needed

    def state(self) -> dict[str, Any]:
        models = self.site.models
        return {"recent": [[models[copy].task, models[copy].variant] for copy in self._recent]}

    def restore(self, state: Mapping[str, Any]) -> None:
        positions = {(model.task, model.variant): at for at, model in enumerate(self.site.models)}
        holders, recent = self.site.holders, state.get("recent", ())
        saved = Counter((holders.get(task, task), variant) for task, variant in recent)
        self._recent = [
            positions[name]
            for name, copies in saved.items()
            if name in positions
            for _ in range(min(copies, self.site.models[positions[name]].max_copies))
        ]
