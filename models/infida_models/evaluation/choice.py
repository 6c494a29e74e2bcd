"""The values of alpha for which a variant is the cheapest of its family.

A request's cost is the inference time + alpha × (100 − accuracy).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

Span = tuple[float, float]


@dataclass(frozen=True)
class Point:
    name: str
    accuracy: float
    inference_ms: float
    memory_mb: float


@dataclass(frozen=True)
class Choice:
    alphas: Span | None
    """In this range of alpha, the variant is the cheapest of the whole family."""
    alphas_when_tight: Span | None
    """In this range of alpha, the variant is the cheapest of those that need no more memory."""

    @property
    def never(self) -> bool:
        return self.alphas_when_tight is None

    def __str__(self) -> str:
        if self.alphas is None:
            return "never" if self.never else "on a tight budget"
        low, high = (f"{float(f'{bound:.3g}'):g}" for bound in self.alphas)
        if math.isinf(self.alphas[1]):
            return f"alpha ≥ {low}" if self.alphas[0] else "always"
        return f"alpha {low} to {high}" if self.alphas[0] else f"alpha ≤ {high}"


def choice(point: Point, family: Sequence[Point]) -> Choice:
    smaller = [other for other in family if other.memory_mb <= point.memory_mb]
    return Choice(_cheapest_for(point, family), _cheapest_for(point, smaller))


def _cheapest_for(point: Point, rivals: Sequence[Point]) -> Span | None:
    low, high = 0.0, math.inf
    for rival in rivals:
        slower = point.inference_ms - rival.inference_ms
        better = point.accuracy - rival.accuracy
        if better > 0:
            low = max(low, slower / better)
        elif better < 0:
            high = min(high, slower / better)
        elif slower > 0:
            return None
    return (low, high) if low < high else None
