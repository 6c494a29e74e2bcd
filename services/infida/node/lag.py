"""What a hop really adds to a request, beyond the link's round trip.

That is the upload on a narrow link, and the wait for a core on a busy host. Both grow with what is
sent, so routing that ignored them would answer a jam by forwarding more.
"""

import math

# What requests take beyond the quickest is time in a queue, where each also delays the others.
_QUEUE_WEIGHT = 3.0
_SMOOTHING = 0.5
# A hop that is avoided for its lag has to be tried again some time. Without requests there is no
# hurry, but the nodes downstream may be the ones that avoid it.
_RECOVERY, _IDLE_RECOVERY = 0.1, 0.01
# One huge image or one stall says little about the next request, until it happens again.
_MOST_SURPRISE, _NO_SURPRISE_MS = 3.0, 10.0
_NOTICEABLE, _NOTICEABLE_MS = 0.25, 0.5


class Lag:
    def __init__(self) -> None:
        self.cost_ms = 0.0
        """The figure in force. It moves in steps, since every step ranks the routes again."""
        self._smooth_ms = self._last_least_ms = 0.0
        self._sum_ms, self._least_ms, self._count = 0.0, math.inf, 0

    def observe(self, lag_ms: float) -> None:
        expected_ms = max(self._smooth_ms, self._last_least_ms)
        self._sum_ms += min(lag_ms, _NO_SURPRISE_MS + _MOST_SURPRISE * expected_ms)
        self._least_ms = min(self._least_ms, lag_ms)
        self._count += 1

    def tick(self, had_requests: bool) -> bool:
        """Fold in the time since the last tick. True if `cost_ms` has moved."""
        if self._count:
            self._last_least_ms = max(0.0, self._least_ms)
            mean_ms = max(0.0, self._sum_ms / self._count)
            least_ms = min(mean_ms, self._last_least_ms)
            cost_ms = least_ms + _QUEUE_WEIGHT * (mean_ms - least_ms)
            self._smooth_ms += _SMOOTHING * (cost_ms - self._smooth_ms)
            self._sum_ms, self._least_ms, self._count = 0.0, math.inf, 0
        else:
            self._smooth_ms *= 1 - (_RECOVERY if had_requests else _IDLE_RECOVERY)
        wanted_ms = self._smooth_ms if self._smooth_ms > _NOTICEABLE_MS else 0.0
        if abs(wanted_ms - self.cost_ms) <= _NOTICEABLE * self.cost_ms:
            return False
        self.cost_ms = wanted_ms
        return True
