"""The time that a hop adds to a request beyond the link's round trip.

That is mostly the wait for a core on a busy host. It grows with traffic, so routing that ignored it
would keep forwarding to an overloaded hop. The upload of a large image is counted in `link.py`.
"""

import math

from infida.node import tuning


class Lag:
    def __init__(self) -> None:
        self.cost_ms = 0.0
        """Routing uses this value. It changes in steps, because each change makes new tables."""
        self._smooth_ms = self._last_least_ms = 0.0
        self._sum_ms, self._least_ms, self._count = 0.0, math.inf, 0

    def observe(self, lag_ms: float) -> None:
        expected_ms = max(self._smooth_ms, self._last_least_ms)
        self._sum_ms += min(lag_ms, tuning.LAG_CAP_MS + tuning.LAG_CAP_FACTOR * expected_ms)
        self._least_ms = min(self._least_ms, lag_ms)
        self._count += 1

    def tick(self, had_requests: bool) -> bool:
        """Update the lag from the samples since the last tick. Return whether `cost_ms` changed."""
        if self._count:
            self._last_least_ms = max(0.0, self._least_ms)
            mean_ms = max(0.0, self._sum_ms / self._count)
            least_ms = min(mean_ms, self._last_least_ms)
            cost_ms = least_ms + tuning.LAG_QUEUE_WEIGHT * (mean_ms - least_ms)
            self._smooth_ms += tuning.LAG_SMOOTHING * (cost_ms - self._smooth_ms)
            self._sum_ms, self._least_ms, self._count = 0.0, math.inf, 0
        else:
            self._smooth_ms *= 1 - (
                tuning.LAG_RECOVERY if had_requests else tuning.IDLE_LAG_RECOVERY
            )
        wanted_ms = self._smooth_ms if self._smooth_ms > tuning.LEAST_LAG_MS else 0.0
        if abs(wanted_ms - self.cost_ms) <= tuning.LAG_STEP * self.cost_ms:
            return False
        self.cost_ms = wanted_ms
        return True
