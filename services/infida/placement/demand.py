"""One request type's rate, estimated from noisy slots.

This is a long mean that restarts when the latest slots differ from it by more than this type's own
noise. So it is steady but follows a shift quickly, and has no smoothing rate to tune.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

MEMORY_SLOTS = 60
RECENT_WEIGHT = 0.25
# A shift is clear when it is this many standard deviations of the noise.
CLEAR_SHIFT = 4.0
# A change of less than this share never restarts the mean.
SMALL_SHIFT = 0.1
# Demand is bursty if its noise is this many times that of a Poisson count.
BURSTY = 2.5
_NOISE_SLOTS, _FEWEST_NOISE_SLOTS = 32, 4
_QUARTILE_OF_POISSON_DIFFERENCES = 1.15 * math.sqrt(6)
_NOISE_DECAY = 0.95
_LASTING_SLOTS = 8


@dataclass(slots=True)
class Demand:
    rps: float = 0.0
    recent_rps: float = 0.0
    slots: float = 0.0
    """`rps` is the mean of this many slots."""
    history: deque[float] = field(default_factory=lambda: deque(maxlen=MEMORY_SLOTS))
    """These are the rates of the last slots."""
    noise: float = 1.0
    """The unit of this is the standard deviation of a Poisson count."""

    @property
    def bursty(self) -> bool:
        return self.noise > 1

    def add(self, rps: float, slot_seconds: float, share: float = 1.0) -> None:
        """Add the rate over this `share` of a slot. A shorter time counts less."""
        seconds, recent_seconds = slot_seconds * share, slot_seconds * (2 / RECENT_WEIGHT - 1)
        self.recent_rps += (
            share * (rps - self.recent_rps) / min(self.slots + share, 1 / RECENT_WEIGHT)
        )
        if self.bursty or self._far(rps, seconds) or self._far(self.recent_rps, recent_seconds):
            self.noise = self._measure_noise(slot_seconds)
        self.history += [rps] * round(share)
        if self.bursty and (lasting := self._lasting_shift(slot_seconds)):
            self.history = deque(lasting, MEMORY_SLOTS)
            self.rps = self.recent_rps = sum(lasting) / len(lasting)
            self.slots = len(lasting)
        elif not self.bursty and self._far(rps, seconds):
            self.rps = self.recent_rps = rps
            self.slots = share
        elif not self.bursty and self._far(self.recent_rps, recent_seconds):
            self.rps = self.recent_rps
            self.slots = 1 / RECENT_WEIGHT
        else:
            self.slots = min(self.slots + share, MEMORY_SLOTS)
            self.rps += share * (rps - self.rps) / self.slots

    def _lasting_shift(self, seconds: float) -> list[float]:
        """Return the last few slots, if all are far from the mean and close to each other."""
        last = [*self.history][-_LASTING_SLOTS:]
        if len(last) < _LASTING_SLOTS or not all(self._far(rps, seconds) for rps in last):
            return []
        return last if max(last) - min(last) < abs(last[-1] - self.rps) / 2 else []

    def _far(self, rps: float, seconds: float) -> bool:
        # The square root of a Poisson count has a standard deviation of a half, whatever its mean.
        deviations = 2 * abs(math.sqrt(rps * seconds) - math.sqrt(self.rps * seconds))
        clear = deviations > CLEAR_SHIFT * self.noise
        return clear and abs(rps - self.rps) > SMALL_SHIFT * self.rps

    def _measure_noise(self, seconds: float) -> float:
        # Second differences leave out a ramp, and the upper quartile leaves out rare shifts.
        roots = 2 * np.sqrt(np.array(self.history)[-_NOISE_SLOTS:] * seconds)
        differences = np.abs(roots[2:] - 2 * roots[1:-1] + roots[:-2])
        # Silent slots say nothing about the noise.
        differences = np.sort(differences[roots[2:] + roots[1:-1] + roots[:-2] > 0])
        if differences.size < _FEWEST_NOISE_SLOTS:
            return self.noise
        measured = (
            differences.item(3 * differences.size // 4 - 1) / _QUARTILE_OF_POISSON_DIFFERENCES
        )
        noise = max(measured, _NOISE_DECAY * self.noise)
        return noise if noise > BURSTY else 1.0
