"""One request type's rate, estimated from noisy slots.

A long mean is steady and a short one is quick. This is a long mean that starts afresh when the
latest slots are too far from it to be chance, so there is no smoothing rate to choose.
"""

import math
from dataclasses import dataclass

MEMORY_SLOTS = 60
RECENT_WEIGHT = 0.25
# In standard deviations of a Poisson count.
CLEAR_SHIFT = 4.0
# A change of less than this share is not worth forgetting the past for, however certain it is.
SMALL_SHIFT = 0.1


@dataclass(slots=True)
class Demand:
    rps: float = 0.0
    recent_rps: float = 0.0
    slots: float = 0.0
    """How many slots `rps` stands on."""

    def add(self, rps: float, seconds: float) -> None:
        self.recent_rps += (rps - self.recent_rps) / min(self.slots + 1, 1 / RECENT_WEIGHT)
        if self._far(rps, seconds):
            self.rps = self.recent_rps = rps
            self.slots = 1
        elif self._far(self.recent_rps, seconds * (2 / RECENT_WEIGHT - 1)):
            self.rps = self.recent_rps
            self.slots = 1 / RECENT_WEIGHT
        else:
            self.slots = min(self.slots + 1, MEMORY_SLOTS)
            self.rps += (rps - self.rps) / self.slots

    def _far(self, rps: float, seconds: float) -> bool:
        # The square root of a Poisson count has a standard deviation of a half, whatever its mean.
        deviations = 2 * abs(math.sqrt(rps * seconds) - math.sqrt(self.rps * seconds))
        return deviations > CLEAR_SHIFT and abs(rps - self.rps) > SMALL_SHIFT * self.rps
