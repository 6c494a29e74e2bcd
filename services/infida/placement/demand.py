"""One request type's rate, estimated from noisy slots.

This is a long mean that restarts when the latest slots differ from it by more than chance. So it is
steady but follows a shift quickly, and has no smoothing rate to tune.
"""

import math
from dataclasses import dataclass

MEMORY_SLOTS = 60
RECENT_WEIGHT = 0.25
# In standard deviations of a Poisson count.
CLEAR_SHIFT = 4.0
# A change of less than this share never restarts the mean.
SMALL_SHIFT = 0.1


@dataclass(slots=True)
class Demand:
    rps: float = 0.0
    recent_rps: float = 0.0
    slots: float = 0.0
    """How many slots `rps` is the mean of."""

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
