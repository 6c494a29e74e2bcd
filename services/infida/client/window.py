"""How many requests a client keeps in flight, so that the network is busy but has no long queue.

A long queue would make the node choose a worse model, and then refuse. Each answer says how long it
has waited for its device, so the number follows that wait, as TCP's window follows a delay.
"""

import math

from infida.client.results import Result

MOST_IN_FLIGHT = 64
# With this much waiting, a device always has its next image at hand.
_GOOD_WAIT_RUNS, _GOOD_WAIT_MS = 1.0, 5.0
# A wait on a link or for a decoder shows only in the total time.
_LONGEST_FURTHER_MS = 300.0


class Window:
    def __init__(self) -> None:
        self.in_flight = 0
        self._size, self._has_met_a_queue = 2.0, False
        self._least_total_ms = math.inf

    @property
    def has_room(self) -> bool:
        return self.in_flight < int(self._size)

    def answered(self, result: Result) -> None:
        """Call this while the request still counts in `in_flight`."""
        queue_ms, run_ms, total_ms = (
            result.timing_ms.get(key, 0.0) for key in ("queue", "inference", "total")
        )
        good_ms = max(_GOOD_WAIT_RUNS * run_ms, _GOOD_WAIT_MS)
        # Requests may go to another model in time, so the least time is slowly forgotten.
        self._least_total_ms = min(total_ms, 1.01 * self._least_total_ms)
        is_slow = total_ms > self._least_total_ms + 3 * good_ms + _LONGEST_FURTHER_MS
        if queue_ms > 2 * good_ms or is_slow:
            self._has_met_a_queue = True
            self._size = max(self._size - 2 / self._size, 2.0)
        elif queue_ms < good_ms and not self.has_room:
            step = 1 / self._size if self._has_met_a_queue else 1.0
            self._size = min(self._size + step, MOST_IN_FLIGHT)
        else:
            self._has_met_a_queue |= queue_ms >= good_ms

    def refused(self) -> None:
        self._has_met_a_queue = True
        self._size = max(self._size / 2, 1.0)
