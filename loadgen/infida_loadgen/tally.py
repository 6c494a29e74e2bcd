"""Sums over requests. They can be added together, and their size does not grow with the count."""

import math
from collections import Counter
from dataclasses import dataclass, field, fields

# Each bucket is 1% wider than the last, so a percentile is right to half a percent.
_BUCKETS_PER_E = 100
_SMALLEST_MS = 1e-3


def bucket(milliseconds: float) -> int:
    return round(math.log(milliseconds + _SMALLEST_MS) * _BUCKETS_PER_E)


def percentile(histogram: Counter[int], share: float) -> float | None:
    remaining = share * histogram.total()
    for position in sorted(histogram):
        remaining -= histogram[position]
        if remaining <= 0:
            return round(math.exp(position / _BUCKETS_PER_E), 2)
    return None


@dataclass(slots=True)
class Tally:
    scheduled: int = 0
    ok: int = 0
    shed: int = 0
    at_entry: int = 0
    late: int = 0
    """The requests that were sent well after they were due, through the generator's own fault."""
    latency_ms: float = 0.0
    accuracy: float = 0.0
    cost_ms: float = 0.0
    gain_ms: float = 0.0
    gained: int = 0
    """The number of answers whose cost at the repository is known."""
    latencies: Counter[int] = field(default_factory=Counter)
    served_by: Counter[str] = field(default_factory=Counter)
    variants: Counter[str] = field(default_factory=Counter)
    refusal_latencies: Counter[int] = field(default_factory=Counter)
    refusals: Counter[str] = field(default_factory=Counter)
    """The shed requests, by the reason that the node gave."""
    failures: Counter[str] = field(default_factory=Counter)

    @property
    def failed(self) -> int:
        return self.failures.total()

    @property
    def ntag(self) -> float | None:
        return round(self.gain_ms / self.gained, 2) if self.gained else None

    def add(self, other: "Tally") -> None:
        for entry in fields(self):
            setattr(self, entry.name, getattr(self, entry.name) + getattr(other, entry.name))
