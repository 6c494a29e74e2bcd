"""The queue in front of a device or a model, and what the node advertises about it."""

import math

from infida.node.execution.runtime import Worker
from infida.placement.routing import next_room, queue_cost_ms

MAX_WAIT_MS = 1000.0
# So that a model slower than MAX_WAIT_MS can still have its next requests ready.
MIN_QUEUED_REQUESTS = 3
_SMOOTHING = 0.5


def longest_wait_ms(inference_ms: float) -> float:
    return max(MAX_WAIT_MS, MIN_QUEUED_REQUESTS * inference_ms)


class Queue:
    def __init__(self) -> None:
        self.workers: list[Worker] = []
        self.shortest: Worker | None = None
        """The worker with the shortest wait at the last call of `wait_ms`."""
        self.asked_ms = 0.0
        self.load = 0.0
        self.advertised = (0.0, 0.0, 1.0)
        """The wait, load and room that neighbours were last told."""
        self.is_repository = False
        """If so, no node further up can take a request that this queue refuses."""
        self._limit_ms = MAX_WAIT_MS
        self._mean_wait_ms = 0.0
        self._room = 1.0
        self._waited_ms = 0.0
        self._joined = 0

    def allow_for(self, inference_ms: float) -> None:
        self._limit_ms = max(self._limit_ms, longest_wait_ms(inference_ms))

    def wait_ms(self, now: float) -> float:
        least = math.inf
        for worker in self.workers:
            if (wait := worker.wait_ms(now)) < least:
                least, self.shortest = wait, worker
                if not wait:
                    break
        return least if least <= self._limit_ms else math.inf

    def joined(self, requests: int, waited_ms: float) -> None:
        """`waited_ms` is the sum for all of them."""
        self._waited_ms += waited_ms
        self._joined += requests

    def tick(self, seconds: float, now: float, stretch: float = 1.0) -> bool:
        """Update the averages. True if they have changed enough for a new advert.

        `stretch` is how many times longer decoding an image takes than running it, if it is longer.
        """
        if not self.asked_ms and self.load < 0.01 and self._room == 1 and not self.advertised[0]:
            return False
        load = stretch * self.asked_ms / (1000 * seconds * len(self.workers))
        current = min(self.wait_ms(now), self._limit_ms)
        wait = self._waited_ms / self._joined if self._joined else current
        self.asked_ms, self._waited_ms, self._joined = 0.0, 0.0, 0
        self.load += _SMOOTHING * (load - self.load)
        self._mean_wait_ms += _SMOOTHING * (wait - self._mean_wait_ms)
        # Less room at a repository means refusals at the edge, so let its queue fill first.
        if self.is_repository and current < self._limit_ms / 2:
            load = min(load, current / self._limit_ms)
        self._room = next_room(self._room, load)
        return self._advertise()

    def _advertise(self) -> bool:
        old_wait, old_load, old_room = self.advertised
        wait = round(self._mean_wait_ms, 1) if self._mean_wait_ms > 0.5 else 0.0
        old, new = queue_cost_ms(old_wait, old_load), queue_cost_ms(wait, self.load)
        wait_moved = abs(new - old) > 3 + 0.5 * min(old, new) or (old_wait and not self.load > 0.01)
        room_moved = abs(math.log(self._room / old_room)) > 0.15 or old_room < self._room == 1
        if wait_moved or room_moved:
            self.advertised = (wait, round(self.load, 2), self._room)
        return bool(wait_moved or room_moved)
