"""The requests of the current slot, and what has lately become of each task's, for the policy."""

import math
from collections import defaultdict
from typing import Literal

from infida.network import Site
from infida.node import tuning
from infida.placement.policy import Copies, RequestType, Usage
from infida_base import clock

Fate = Literal["here", "elsewhere", "overflow", "unserved"]
"""An `overflow` was served here, by a model that costs more than the repository's."""


class SlotCounts:
    def __init__(self) -> None:
        self._counts: defaultdict[tuple[str, str, str | None], int] = defaultdict(int)
        self.last_seen: dict[str, float] = {}
        """By task, when its last request ended."""
        self._fates: dict[str, tuple[float, defaultdict[Fate, float]]] = {}
        self._since = clock.now()

    @property
    def seconds(self) -> float:
        return clock.now() - self._since

    def count(self, task: str, entry: str, fate: Fate, variant: str | None, requests: int) -> None:
        """`variant` is the one that served them here."""
        self._counts[task, entry, variant] += requests
        now = clock.now()
        then, fates = self._fates.get(task) or (now, defaultdict(float))
        for each in fates:
            fates[each] *= math.exp((then - now) / tuning.FATE_MEMORY_SECONDS)
        fates[fate] += requests
        self._fates[task] = now, fates

    def shares(self, task: str) -> defaultdict[Fate, float]:
        """Of the task's latest requests."""
        _, fates = self._fates.get(task, (0.0, {}))
        total = sum(fates.values())
        return defaultdict(float, {fate: count / total for fate, count in fates.items()})

    def so_far(self, site: Site) -> dict[RequestType, float]:
        """The requests of this slot, for the tasks that `site` may hold."""
        arrived: dict[RequestType, float] = defaultdict(float)
        for (task, entry, _), count in self._counts.items():
            if task in site.by_task:
                arrived[RequestType(task, entry)] += count
        return arrived

    def end_slot(self, site: Site, held: Copies, repository_cost_ms: dict[str, float]) -> Usage:
        """The slot's usage, for the tasks that `site` may hold. The counts are then reset."""
        now = clock.now()
        counts, seconds = self._counts, max(now - self._since, 1e-3)
        self._counts, self._since = defaultdict(int), now
        arrived: dict[RequestType, float] = defaultdict(float)
        served: dict[RequestType, dict[int, float]] = defaultdict(dict)
        pinned_ms = 0.0
        for (task, entry, variant), count in counts.items():
            if task in site.pinned:
                pinned_ms += count * 1000 / site.pinned[task].capacity_rps
            elif task in repository_cost_ms:
                kind = RequestType(task, entry)
                arrived[kind] += count
                for position in site.by_task.get(task, ()):
                    if site.models[position].variant == variant:
                        served[kind][position] = count
        return Usage(
            seconds=seconds,
            held=held,
            arrived=dict(arrived),
            served=dict(served),
            idle_seconds={task: now - self.last_seen.get(task, now) for task, _ in arrived},
            repository_cost_ms=repository_cost_ms,
            pinned_busy=min(1.0, pinned_ms / (1000 * seconds)),
        )
