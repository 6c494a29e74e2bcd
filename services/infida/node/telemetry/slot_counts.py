"""The requests of the current slot, and what has lately become of each task's, for the policy.

They are counted by task, and added up by holder only when they are read. So they stay right when
an edit changes which tasks share a model.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import Literal

from infida.network import Site
from infida.node import tuning
from infida.placement.policy import Copies, RequestType, Usage
from infida_base import clock

Fate = Literal["here", "elsewhere", "overflow", "unserved"]
"""An `overflow` was served here, by a model that costs more than the repository's."""


@dataclass(slots=True)
class _Lately:
    """One task's requests as of `at`. Older ones count less."""

    at: float
    fates: defaultdict[Fate, float] = field(default_factory=lambda: defaultdict(float))
    requests: float = 0.0
    """This fades more slowly than `fates`."""
    runs_each: float = 1.0
    """Its last answers took this many runs on average, with their tiles and pieces."""


class SlotCounts:
    def __init__(self) -> None:
        self._counts: defaultdict[tuple[str, str, str | None], int] = defaultdict(int)
        self.last_seen: dict[str, float] = {}
        """For each task, this is when its last request came, or was refused."""
        self._lately: dict[str, _Lately] = {}
        self._since = clock.now()

    @property
    def seconds(self) -> float:
        return clock.now() - self._since

    def keep(self, tasks: Container[str]) -> None:
        """Forget all other tasks."""
        self.last_seen = {task: at for task, at in self.last_seen.items() if task in tasks}
        self._lately = {task: each for task, each in self._lately.items() if task in tasks}

    def count(self, task: str, entry: str, fate: Fate, variant: str | None, requests: int) -> None:
        """`variant` is the one that served the requests here, if one did."""
        self._counts[task, entry, variant] += requests
        now = clock.now()
        if (lately := self._lately.get(task)) is None:
            lately = self._lately[task] = _Lately(now)
        seconds, lately.at = now - lately.at, now
        for each in lately.fates:
            lately.fates[each] *= math.exp(-seconds / tuning.FATE_MEMORY_SECONDS)
        lately.fates[fate] += requests
        lately.requests = lately.requests * math.exp(-seconds / tuning.RECENT_SECONDS) + requests

    def count_runs(self, task: str, runs: list[int]) -> None:
        """Call this after `count`, with the number of runs of each answer."""
        lately = self._lately[task]
        weight = min(len(runs) / lately.requests, 1.0)
        lately.runs_each += weight * (sum(runs) / len(runs) - lately.runs_each)

    def runs_each(self, site: Site) -> dict[str, float]:
        """Return the mean runs of a request, for each holder whose requests take more than one."""
        several = {site.holders.get(t, t) for t, each in self._lately.items() if each.runs_each > 1}
        found = {}
        for holder in several:
            weights = self.weights(t for t in self._lately if site.holders.get(t, t) == holder)
            runs = sum(weight * self._lately[task].runs_each for task, weight in weights.items())
            found[holder] = round(runs, 1)
        return found

    def forget_fates(self, task: str) -> None:
        """Call this when a lost way is back. What happened without it says nothing about it."""
        if (lately := self._lately.get(task)) is not None:
            lately.fates.clear()

    def shares(self, tasks: Iterable[str]) -> defaultdict[Fate, float]:
        """Return what share of these tasks' latest requests has met each fate."""
        counts = defaultdict[Fate, float](float)
        for lately, fading in self._fading(tasks, tuning.FATE_MEMORY_SECONDS).values():
            for fate, count in lately.fates.items():
                counts[fate] += count * fading
        total = sum(counts.values())
        return defaultdict(float, {fate: count / total for fate, count in counts.items()})

    def weights(self, tasks: Iterable[str]) -> dict[str, float]:
        """Return each task's share of these tasks' recent requests. One without any is left out."""
        found = self._fading(tasks, tuning.RECENT_SECONDS)
        counts = {task: lately.requests * fading for task, (lately, fading) in found.items()}
        total = sum(counts.values())
        return {task: count / total for task, count in counts.items()}

    def so_far(self, site: Site) -> dict[RequestType, float]:
        """Return the requests of this slot, for the tasks that `site` may hold."""
        arrived: dict[RequestType, float] = defaultdict(float)
        for (task, entry, _), count in self._counts.items():
            if (holder := site.holders.get(task, task)) in site.by_task:
                arrived[RequestType(holder, entry)] += count
        return arrived

    def _fading(self, tasks: Iterable[str], seconds: float) -> dict[str, tuple[_Lately, float]]:
        """Return the tasks' counts, each with the factor that fades it to the latest time."""
        found = {task: self._lately[task] for task in tasks if task in self._lately}
        latest = max((lately.at for lately in found.values()), default=0.0)
        return {t: (each, math.exp((each.at - latest) / seconds)) for t, each in found.items()}

    def end_slot(self, site: Site, held: Copies, repository_cost_ms: dict[str, float]) -> Usage:
        """Return the slot's usage for the tasks that `site` may hold, and reset the counts."""
        now = clock.now()
        counts, seconds = self._counts, max(now - self._since, 1e-3)
        self._counts, self._since = defaultdict(int), now
        arrived: dict[RequestType, float] = defaultdict(float)
        served: dict[RequestType, dict[int, float]] = defaultdict(dict)
        idle_seconds: dict[str, float] = {}
        pinned_ms, runs_each = 0.0, self.runs_each(site)
        for (name, entry, variant), count in counts.items():
            task = site.holders.get(name, name)
            if task in site.pinned:
                pinned_ms += count * runs_each.get(task, 1) * 1000 / site.pinned[task].capacity_rps
            elif task in repository_cost_ms:
                kind = RequestType(task, entry)
                arrived[kind] += count
                idle = now - self.last_seen.get(name, now)
                idle_seconds[task] = min(idle, idle_seconds.get(task, idle))
                for position in site.by_task.get(task, ()):
                    if site.models[position].variant == variant:
                        served[kind][position] = served[kind].get(position, 0) + count
        return Usage(
            seconds=seconds,
            held=held,
            arrived=dict(arrived),
            served=dict(served),
            idle_seconds=idle_seconds,
            repository_cost_ms=repository_cost_ms,
            pinned_busy=min(1.0, pinned_ms / (1000 * seconds)),
        )
