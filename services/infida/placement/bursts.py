"""What `infida-stable` does differently when demand is bursty.

It values models over quiet and busy slots instead of the mean, and it limits how much it reloads.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from infida.placement.demand import Demand
from infida.placement.policy import RequestType
from infida.placement.valuation import TINY, Stream

LEVELS = 6
_HALF_LIFE_SLOTS = 20
# On average, a node may evict this share of its memory in a slot.
ALLOWANCE = 0.008
# The fees double for each such share of memory that was evicted beyond the allowance.
_DOUBLING = 0.15
_LEAST_FACTOR, _MOST_FACTOR = 2.0, 64.0

Streams = Mapping[str, Sequence[Stream]]


def bursty_share(demands: Iterable[Demand]) -> float:
    rates = [(demand.rps, demand.rps * demand.bursty) for demand in demands]
    return sum(bursty for _, bursty in rates) / (sum(rps for rps, _ in rates) + TINY)


def at_levels(streams: Streams, demands: Mapping[RequestType, Demand]) -> list[Streams]:
    """Return the streams at each level of demand, from their quietest slots to their busiest."""
    rates = {kind: _levels_rps(demand) for kind, demand in demands.items()}
    return [
        {
            task: [stream._replace(rps=rates[stream.kind][level]) for stream in group]
            for task, group in streams.items()
        }
        for level in range(LEVELS)
    ]


def _levels_rps(demand: Demand) -> list[float]:
    if not demand.bursty or not demand.history:
        return [demand.rps] * LEVELS
    history = np.array(demand.history)
    order = history.argsort()
    # A later slot has a higher position, and so a higher weight.
    weights = np.exp2(order / _HALF_LIFE_SLOTS)
    weights /= weights.sum()
    shares, totals = (np.append(0, each.cumsum()) for each in (weights, weights * history[order]))
    edges = np.interp(np.linspace(0, 1, LEVELS + 1), shares, totals)
    levels: list[float] = (np.diff(edges) * LEVELS).tolist()
    return levels


class Allowance:
    """This raises the fees for a change for as long as a node has evicted more than it may."""

    def __init__(self) -> None:
        self._excess = 0.0

    def end_slot(self, share: float) -> None:
        self._excess = max(self._excess - share * ALLOWANCE, 0.0)

    def evicted(self, share_of_memory: float) -> None:
        most = _DOUBLING * math.log2(_MOST_FACTOR / _LEAST_FACTOR)
        self._excess = min(self._excess + share_of_memory, most)

    def fee_factor(self, bursty_share: float) -> float:
        return 1 + bursty_share * (_LEAST_FACTOR * math.exp2(self._excess / _DOUBLING) - 1)
