"""The paper's online load-aware greedy: each node packs what saves most for its memory."""

import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np

from infida.network import Site
from infida.placement.policy import Copies, Decision, Policy, Usage

# This is the weight of the past in the counters. Without any, one quiet slot would evict a model.
RETAINED_SHARE = 0.5


class Olag(Policy):
    """Counts the requests that reach the node, and fills the budget afresh from them each slot.

    A model's importance is its saving against the repository, times the counted requests that one
    more copy could take, over its size. Nodes tell each other nothing.
    """

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        super().__init__(site, rng)
        self._rates: dict[str, float] = {}
        self._repository_ms: dict[str, float] = {}

    def observe(self, usage: Usage) -> None:
        super().observe(usage)
        memory = RETAINED_SHARE if self._rates else 0.0
        rates = {task: rate * memory for task, rate in self._rates.items()}
        for (task, _), count in usage.arrived.items():
            rates[task] = rates.get(task, 0.0) + (1 - memory) * count / usage.seconds
        self._rates = rates
        self._repository_ms.update(usage.repository_cost_ms)

    def decide(self) -> Decision:
        copies, room = self._pack()
        # Keep loaded models in memory that nothing else needs, to save a reload later.
        for position in np.flatnonzero(self.usage.held > copies).tolist():
            size = self.site.models[position].memory_mb
            kept = int(min(self.usage.held[position] - copies[position], room / size))
            copies[position] += kept
            room -= kept * size
        return Decision(copies)

    def _pack(self) -> tuple[Copies, float]:
        site, models, costs = self.site, self.site.models, self.site.costs_ms.tolist()
        counters: dict[int, float] = {}
        queue = []
        for task, rate in self._rates.items():
            for position in site.by_task.get(task, ()):
                model = models[position]
                worth = (self._repository_ms.get(task, 0.0) - costs[position]) / model.memory_mb
                counters[position] = rate
                if worth > 0 and rate > 0:
                    queue.append((-worth * min(rate, model.capacity_rps), position, worth))
        heapq.heapify(queue)

        # Counters only fall, so an entry whose importance still holds is the best one.
        copies, room = [0] * len(models), site.budget_mb
        while queue:
            listed, position, worth = heapq.heappop(queue)
            model = models[position]
            if model.memory_mb > room or counters[position] <= 0:
                continue
            taken = min(counters[position], model.capacity_rps)
            if worth * taken >= -listed:
                copies[position] += 1
                room -= model.memory_mb
                rivals = site.by_task[model.task]
                for costlier in rivals[rivals.index(position) :]:
                    counters[costlier] -= taken
            if copies[position] < model.max_copies:
                heapq.heappush(queue, (-worth * taken, position, worth))
        return np.array(copies, dtype=np.int64), room

    def state(self) -> dict[str, Any]:
        return {"rates_rps": self._rates, "repository_ms": self._repository_ms}

    def restore(self, state: Mapping[str, Any]) -> None:
        holders = self.site.holders
        for task, rps in state.get("rates_rps", {}).items():
            holder = holders.get(task, task)
            self._rates[holder] = self._rates.get(holder, 0.0) + rps
        self._repository_ms = dict(state.get("repository_ms", {}))
