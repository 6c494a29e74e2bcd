"""Waiting longer after each failure."""

import math


class Backoff:
    """When to try each of several failing things again. The delay doubles, up to a limit."""

    def __init__(self, longest_seconds: float = 60, first_seconds: float = 1) -> None:
        self._longest, self._first = longest_seconds, first_seconds
        self._failures: dict[object, tuple[float, float]] = {}

    def failed(self, key: object, now: float) -> float:
        """Record a failure and return the delay. After a long time without one, start again."""
        due, delay = self._failures.get(key, (-math.inf, 0.0))
        delay = self._first if now > due + self._longest else min(2 * delay, self._longest)
        self._failures[key] = (now + delay, delay)
        return delay

    def succeeded(self, key: object) -> None:
        self._failures.pop(key, None)

    def remaining(self, key: object, now: float) -> float:
        return max(0.0, self._failures.get(key, (now, 0.0))[0] - now)
