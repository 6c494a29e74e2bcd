"""The queue in front of a device or a model, and what the node advertises for each task."""

import math
from collections.abc import Collection, Container

from infida.network import Model
from infida.network.schema import TaskSpec
from infida.node.execution.runtime import Worker
from infida.placement.routing import next_room, queue_cost_ms

MAX_WAIT_MS = 1000.0
# With this, a model that is slower than MAX_WAIT_MS can still have its next requests ready.
MIN_QUEUED_REQUESTS = 3
# A long queue takes up bursts. In a flood it would only make every answer late.
_FLOOD_LIMIT_SHARE = 0.4
_SMOOTHING = 0.5
# A camera may send only one frame in a few seconds.
_BUSY_MEMORY_SECONDS = 5.0


def longest_wait_ms(inference_ms: float) -> float:
    return max(MAX_WAIT_MS, MIN_QUEUED_REQUESTS * inference_ms)


class Queue:
    def __init__(self) -> None:
        self.workers: list[Worker] = []
        self.limit_ms = self.flood_limit_ms = MAX_WAIT_MS
        self.is_repository = False
        """If this is true, no node further up can take a request that this queue refuses."""
        self.allowance_ms = self.allowance_ends = 0.0
        """Until that time, a wait may be this much longer than the limit."""
        self._lanes: dict[str, Lane] = {}
        self._models: list[Model] = []
        """This has one model for each speed that the queue serves."""

    def set_limits(self, models: Collection[Model]) -> None:
        """Fit the limits to the models that the queue now serves."""
        self._models = [*{(model.inference_ms, model.batch): model for model in models}.values()]
        times_ms = [model.inference_ms for model in models] or [0.0]
        self.limit_ms = longest_wait_ms(max(times_ms))
        # Batches fill only from a long queue.
        if any(model.batch > 1 for model in models):
            self.flood_limit_ms = self.limit_ms
        else:
            self.flood_limit_ms = _FLOOD_LIMIT_SHARE * longest_wait_ms(min(times_ms))

    def add_model(self, model: Model) -> None:
        self.set_limits([*self._models, model])

    def lane(self, task: TaskSpec) -> "Lane":
        """Return the task's lane. Its requests run with these settings from now on."""
        lane = self._lanes.get(task.name) or self._lanes.setdefault(task.name, Lane(self, task))
        lane.task = task
        return lane

    def joined(self, task: str, requests: int, waited_ms: float) -> None:
        """Count requests that have joined the queue. `waited_ms` is the sum of their waits."""
        if lane := self._lanes.get(task):
            lane.joined(requests, waited_ms)

    def keep_lanes(self, tasks: Container[str]) -> None:
        self._lanes = {task: lane for task, lane in self._lanes.items() if task in tasks}

    def tick(self, seconds: float, now: float, stretch: float = 1.0) -> list[str]:
        """Update the averages. Return the tasks whose advert should change.

        `stretch` is how many times longer decoding an image takes than running it, if it is longer.
        """
        lanes = self._lanes.values()
        asked = [(lane.task.priority, lane.asked_ms) for lane in lanes if lane.asked_ms]
        changed, per_ms = [], stretch / (1000 * seconds * len(self.workers))
        work = [
            (e.task.priority, e.asked_ms + e.tiles_ms) for e in lanes if e.asked_ms or e.tiles_ms
        ]
        by_priority = {lane.task.priority for lane in lanes}
        busy = {own: per_ms * sum(ms for p, ms in work if p >= own) for own in by_priority}
        weight = -math.expm1(-seconds / _BUSY_MEMORY_SECONDS)
        for lane in lanes:
            lane.busy += weight * (busy[lane.task.priority] - lane.busy)
            lane.tiles_ms = 0.0
            # A task competes with all work of a higher priority, and with as much of each equal
            # task's work as it asks for itself.
            priority, own = lane.task.priority, lane.asked_ms
            ahead = (ms if p > priority else min(ms, own) for p, ms in asked if p >= priority)
            if lane.tick(per_ms * sum(ahead), now):
                changed.append(lane.task.name)
        return changed


class Lane:
    """A queue as one task meets it."""

    def __init__(self, queue: Queue, task: TaskSpec) -> None:
        self.task = task
        self.shortest: Worker | None = None
        """This is the worker with the shortest wait at the last call of `wait_ms`."""
        self.asked_ms = self.tiles_ms = 0.0
        self.load = 0.0
        self.busy = 0.0
        """This share of the time goes to tasks of this priority or a higher one, tiles included."""
        self.wait_weight = 1.0
        """This is what a millisecond of waiting costs at this load."""
        self.advertised = (0.0, 0.0, 1.0)
        """These are the wait, load and room that neighbours were last told."""
        self._queue = queue
        self._mean_wait_ms = 0.0
        self._room = 1.0
        self._waited_ms = 0.0
        self._joined = 0

    def wait_ms(self, now: float, inference_ms: float = 0.0, in_flood: bool = False) -> float:
        """Return the wait of a request that joins now. It is infinite if the queue is full."""
        least = math.inf
        for worker in self._queue.workers:
            if (wait := worker.wait_ms(now, self.task, inference_ms)) < least:
                least, self.shortest = wait, worker
                if not wait:
                    return 0.0
        queue = self._queue
        if least > queue.limit_ms and (
            now > queue.allowance_ends or least > queue.limit_ms + queue.allowance_ms
        ):
            return math.inf
        if in_flood and least > self._queue.flood_limit_ms and self._has_images_waiting(now):
            return math.inf
        return least

    def allow_for(self, further_runs_ms: float, ends_at: float) -> None:
        """Keep one request with several runs from filling the queue for all that follow it."""
        self._queue.allowance_ms, self._queue.allowance_ends = further_runs_ms, ends_at

    def _has_images_waiting(self, now: float) -> bool:
        """Return whether the task has images waiting in the queue.

        A task that has none must still get its turn, however many other tasks there are.
        """
        assert self.shortest is not None
        # An image that took no time would then wait only for the run that is under way.
        return self.shortest.wait_ms(now, self.task, 0.0) > self._queue.flood_limit_ms / 2

    def joined(self, requests: int, waited_ms: float) -> None:
        self._waited_ms += waited_ms
        self._joined += requests

    def tick(self, load: float, now: float) -> bool:
        if not load and self.load < 0.01 and self._room == 1 and not self.advertised[0]:
            return False
        limit_ms = self._queue.limit_ms
        current = min(self.wait_ms(now), limit_ms)
        wait = self._waited_ms / self._joined if self._joined else current
        self.asked_ms, self._waited_ms, self._joined = 0.0, 0.0, 0
        self.load += _SMOOTHING * (load - self.load)
        self.wait_weight = queue_cost_ms(1.0, self.load)
        self._mean_wait_ms += _SMOOTHING * (wait - self._mean_wait_ms)
        # Less room at a repository means refusals at the edge, so let its queue fill first.
        if self._queue.is_repository and current < limit_ms / 2:
            load = min(load, current / limit_ms)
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
