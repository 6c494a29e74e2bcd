"""Counting the requests that only some models can serve, as demand for those models."""

import math
from collections.abc import Container
from dataclasses import dataclass

from infida.node import tuning
from infida.node.exchange.query import Head

Variants = tuple[str, ...]
"""These are the variants of one task that would do, with the cheapest first."""

# A need's first request has this weight. It gets free memory, but one odd request evicts nothing.
_FIRST_REQUEST = 0.01


@dataclass
class Counted:
    requests: float = 0.0
    """Older requests count less."""
    last_at: float = 0.0
    cost_elsewhere_ms: float | None = None
    """This is what the last such request cost at another node, if one offered a model for it."""

    def rps(self, now: float) -> float:
        requests = max(self._at(now) - 1, _FIRST_REQUEST * self.requests)
        return requests / tuning.NEED_MEMORY_SECONDS

    def add(self, now: float, cost_elsewhere_ms: float | None, requests: int) -> None:
        self.requests, self.last_at = self._at(now) + requests, now
        self.cost_elsewhere_ms = cost_elsewhere_ms

    def _at(self, now: float) -> float:
        return self.requests * math.exp((self.last_at - now) / tuning.NEED_MEMORY_SECONDS)


class Needs:
    def __init__(self) -> None:
        self._counted: dict[tuple[str, Variants], Counted] = {}
        self._most_hurried: dict[str, tuple[Head, float]] = {}

    def keep(self, tasks: Container[str]) -> None:
        """Forget the needs of all other tasks."""
        self._counted = {key: each for key, each in self._counted.items() if key[0] in tasks}
        self._most_hurried = {t: each for t, each in self._most_hurried.items() if t in tasks}

    def count(
        self, task: str, variants: Variants, now: float, elsewhere_ms: float | None, requests: int
    ) -> None:
        counted = self._counted.setdefault((task, variants), Counted(last_at=now))
        counted.add(now, elsewhere_ms, requests)

    def recent(self, now: float) -> dict[tuple[str, Variants], Counted]:
        """Return the needs by task and variants, and forget those that have not come for long."""
        since = now - tuning.NEED_HOLD_SECONDS
        self._counted = {key: each for key, each in self._counted.items() if each.last_at >= since}
        return self._counted

    def note_latency(self, task: str, head: Head, now: float) -> None:
        """Remember a request with `max_latency_ms`, if it has less time than the recent ones."""
        known, at = self._most_hurried.get(task, (head, now))
        if head.time_here_ms <= known.time_here_ms or now > at + tuning.RECENT_SECONDS:
            self._most_hurried[task] = head, now

    def most_hurried(self, now: float) -> dict[str, Head]:
        """Return each task's recent request that had the least time at this node."""
        since = now - tuning.RECENT_SECONDS
        return {task: head for task, (head, at) in self._most_hurried.items() if at > since}
