"""The requests of the current slot, counted for the policy."""

from collections import defaultdict

from infida.network import Site
from infida.placement.policy import Copies, RequestType, Usage
from infida_base import clock


class SlotCounts:
    def __init__(self) -> None:
        self._counts: defaultdict[tuple[str, str, str | None], int] = defaultdict(int)
        self.last_seen: dict[str, float] = {}
        """By task, when its last request ended."""
        self._since = clock.now()

    @property
    def seconds(self) -> float:
        return clock.now() - self._since

    def count(self, task: str, entry: str, served_by_variant: str | None, requests: int) -> None:
        self._counts[task, entry, served_by_variant] += requests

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
        counts, last_seen, seconds = self._counts, self.last_seen, now - self._since
        self._counts, self.last_seen, self._since = defaultdict(int), {}, now
        arrived: dict[RequestType, float] = defaultdict(float)
        served: dict[RequestType, dict[int, float]] = defaultdict(dict)
        pinned_ms = 0.0
        for (task, entry, variant), count in counts.items():
            if task in site.pinned:
                pinned_ms += count * site.pinned[task].inference_ms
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
            idle_seconds={task: now - last_seen[task] for task, _ in arrived},
            repository_cost_ms=repository_cost_ms,
            pinned_busy=min(1.0, pinned_ms / (1000 * seconds)),
        )
