"""Counting the requests that only some models can serve, as demand for those models."""

import math
from dataclasses import dataclass

from infida.network import Model
from infida.node import tuning

Models = tuple[Model, ...]
"""Those of one task that would do, the cheapest first."""

# The weight of a need's first request. It gets free memory, but one odd request evicts nothing.
_FIRST_REQUEST = 0.01


@dataclass
class Counted:
    requests: float = 0.0
    """Older ones count less."""
    last_at: float = 0.0
    cost_elsewhere_ms: float | None = None
    """Of the last such request. None if no other node offered a model for it."""

    def rps(self, now: float) -> float:
        requests = max(self._at(now) - 1, _FIRST_REQUEST * self.requests)
        return requests / tuning.NEED_MEMORY_SECONDS

    def add(self, now: float, cost_elsewhere_ms: float | None, requests: int) -> None:
        self.requests, self.last_at = self._at(now) + requests, now
        self.cost_elsewhere_ms = cost_elsewhere_ms

    def _at(self, now: float) -> float:
        return self.requests * math.exp((self.last_at - now) / tuning.NEED_MEMORY_SECONDS)


class Needs(dict[Models, Counted]):
    def count(
        self, models: Models, now: float, cost_elsewhere_ms: float | None, requests: int = 1
    ) -> None:
        self.setdefault(models, Counted(last_at=now)).add(now, cost_elsewhere_ms, requests)

    def forget_old(self, now: float) -> None:
        for models in [m for m, c in self.items() if now > c.last_at + tuning.NEED_HOLD_SECONDS]:
            del self[models]
