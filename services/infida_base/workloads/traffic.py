"""The paper's traffic: which task is asked for, how often, and at which node.

The simulator and the load generator both draw from here, so one seed gives both the same demand.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

ZIPF_EXPONENT = 1.2
ENTRIES_PER_TASK = 2
SHIFT_TASKS = 5
SHIFT_EVERY = 27_000_000
# A bursty rate is log-normal: in about one period of eight it is over twice its mean.
BURST_SPREAD = 1.0
BURST_CORRELATION = 0.6
_BURST_MEMORY = 12


class Popularity(StrEnum):
    FIXED = "fixed"
    SLIDING = "sliding"
    BURSTY = "bursty"


@dataclass(frozen=True)
class Traffic:
    """Spreads demand over request types by Zipf's law. A type is a task and an entry node."""

    tasks: tuple[str, ...]
    types: tuple[tuple[str, str], ...]
    popularity: Popularity = Popularity.FIXED
    shift_every: int = SHIFT_EVERY
    seed: int = 0

    @classmethod
    def draw(
        cls,
        tasks: Sequence[str],
        entries: Sequence[str],
        seed: int,
        popularity: Popularity = Popularity.FIXED,
        shift_every: int = SHIFT_EVERY,
    ) -> "Traffic":
        """Give each task, most popular first, two of the `entries`."""
        rng = np.random.default_rng(seed)
        count = min(ENTRIES_PER_TASK, len(entries))
        types = [
            (task, entries[i])
            for task in tasks
            for i in sorted(rng.choice(len(entries), count, replace=False))
        ]
        return cls(tuple(tasks), tuple(types), popularity, shift_every, seed)

    def phase(self, requests_so_far: float) -> int:
        """Return how many times popularity has shifted."""
        sliding = self.popularity is Popularity.SLIDING
        return int(requests_so_far // self.shift_every) if sliding else 0

    def bursts(self, period: int) -> NDArray[np.float64]:
        """Return the factor on the rate of each of `types` in a period. The factors' mean is 1."""
        if self.popularity is not Popularity.BURSTY:
            return np.ones(len(self.types))
        # Each period has its own seed, so that every sender gets the same bursts.
        seeds = ([self.seed, 5, (period - age) % 2**32] for age in range(_BURST_MEMORY))
        draws = [np.random.default_rng(seed).standard_normal(len(self.types)) for seed in seeds]
        weights = BURST_CORRELATION ** np.arange(_BURST_MEMORY)
        normal = weights @ draws / np.linalg.norm(weights)
        factors: NDArray[np.float64] = np.exp(BURST_SPREAD * normal - BURST_SPREAD**2 / 2)
        return factors

    def shares(self, phase: int) -> NDArray[np.float64]:
        """Return the share of requests that each of `types` has after `phase` shifts."""
        count = len(self.tasks)
        # With five tasks a shift of five would change nothing.
        step = SHIFT_TASKS % count or 1
        ranks = (np.arange(count) + step * phase) % count
        weights = np.repeat((ranks + 1.0) ** -ZIPF_EXPONENT, len(self.types) // count)
        shares: NDArray[np.float64] = weights / weights.sum()
        return shares
