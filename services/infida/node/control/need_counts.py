"""Counting the requests that only some models can serve, as demand for those models."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from infida.network import Site
from infida.placement.policy import Need, RequestType

_MEMORY_SLOTS = 8
# A need counts once this many recent requests had it, so that one odd request moves nothing.
_FEWEST_REQUESTS = 3.0


@dataclass
class _Count:
    requests: float = 0.0
    """Older slots count less."""
    other_cost_ms: float = 0.0
    """Of the last such request, had no model here served it."""


class NeedCounts:
    def __init__(self) -> None:
        self._counts: dict[tuple[int, ...], _Count] = {}
        self._strict: Counter[RequestType] = Counter()
        self._seconds = 0.0

    def count(self, kind: RequestType, models: tuple[int, ...], other_cost_ms: float) -> None:
        """`models` are the positions in the site of those that meet the request's needs."""
        self._strict[kind] += 1
        if models:
            count = self._counts.setdefault(models, _Count())
            count.requests, count.other_cost_ms = count.requests + 1, other_cost_ms

    def end_slot(
        self, site: Site, seconds: float, rates: Mapping[RequestType, float]
    ) -> tuple[list[Need], dict[RequestType, float]]:
        """The needs, and `rates` without their requests."""
        strict, self._strict, needs = self._strict, Counter(), []
        self._seconds += seconds
        for models, count in [*self._counts.items()]:
            if count.requests >= _FEWEST_REQUESTS:
                savings = {m: max(count.other_cost_ms - site.costs_ms.item(m), 0) for m in models}
                rps = count.requests / self._seconds
                needs.append(Need(site.models[models[0]].task, rps, savings))
            count.requests *= 1 - 1 / _MEMORY_SLOTS
            if count.requests < 0.1:
                del self._counts[models]
        self._seconds *= 1 - 1 / _MEMORY_SLOTS
        others = {kind: rps - strict[kind] / seconds for kind, rps in rates.items()}
        return needs, {kind: rps for kind, rps in others.items() if rps > 0}
