"""How much of each request type a repository can serve, when it is asked for more than that.

Probes carry each type's demand and what the nodes below hold. So this is known without waiting
for refusals, and it stays known while a model below takes the excess.
"""

from collections.abc import Mapping
from typing import NamedTuple

from infida.placement import Probe, RequestType

_SMOOTHING = 0.25
# A type sends no probe for a slot without requests. Slots of neighbours are not aligned.
_KEPT_SLOTS = 3


class _Demand(NamedTuple):
    rps: float
    slot: int


class RepositoryLoad:
    def __init__(self) -> None:
        self._demands: dict[RequestType, _Demand] = {}
        self._capacities_rps: Mapping[str, float] = {}
        self._slot = 0

    def end_slot(self, capacities_rps: Mapping[str, float]) -> None:
        """By task, what the repository could serve if it had no other task."""
        self._slot += 1
        self._capacities_rps = capacities_rps
        oldest = self._slot - _KEPT_SLOTS
        self._demands = {kind: d for kind, d in self._demands.items() if d.slot >= oldest}

    def count(self, probe: Probe, cost_ms: float) -> None:
        """`cost_ms` is the repository's, counted from the probe's entry node."""
        served_below = sum(quote.rate_rps for quote in probe.quotes if quote.cost_ms < cost_ms)
        rps, kind = max(probe.demand_rps - served_below, 0.0), RequestType(probe.task, probe.entry)
        if before := self._demands.get(kind):
            rps = before.rps + _SMOOTHING * (rps - before.rps)
        self._demands[kind] = _Demand(rps, self._slot)

    def limits_rps(self) -> dict[RequestType, float]:
        """Empty while the repository can serve all. Otherwise every type loses the same share."""
        capacities = self._capacities_rps
        asked = {kind: d.rps for kind, d in self._demands.items() if kind.task in capacities}
        load = sum(rps / capacities[kind.task] for kind, rps in asked.items())
        return {kind: rps / load for kind, rps in asked.items()} if load > 1 else {}
