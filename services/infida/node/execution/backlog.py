"""Counting the work that waits for a worker, in device time.

A batch takes less time than its images would take one by one.
"""

import math
from dataclasses import dataclass, field

from infida.network.schema import TaskSpec

_MEMORY_SECONDS = 1.0
# After this many times the memory, a task's arrivals no longer matter.
_FORGOTTEN = 5


@dataclass(frozen=True, slots=True, eq=False)
class RunTimes:
    """Holds one loaded model's run times.

    On an accelerator, a lone image takes as long as a full batch.
    """

    lone_ms: float
    image_ms: float
    """This is the time for each image of a full batch."""
    batch: int = 1

    def of(self, images: int) -> float:
        """Return the time for this many images, in full batches and one for the rest."""
        rest = images % self.batch
        if not rest:
            return images * self.image_ms
        further_ms = (self.batch * self.image_ms - self.lone_ms) / (self.batch - 1)
        return (images - rest) * self.image_ms + self.lone_ms + (rest - 1) * further_ms


@dataclass(slots=True)
class _Line:
    priority: int
    images: dict[RunTimes, int] = field(default_factory=dict)
    load: float = 0.0
    """The task has recently asked for this share of the device's time, as of `last_added`."""
    last_added: float = 0.0

    def load_at(self, now: float) -> float:
        return self.load * math.exp((self.last_added - now) / _MEMORY_SECONDS)


class Backlog:
    """Counts images by task and model. Tasks that share a model also share its batches."""

    def __init__(self) -> None:
        self._lines: dict[str, _Line] = {}
        self.images: dict[RunTimes, int] = {}

    def add(self, task: TaskSpec, times: RunTimes, now: float, slowdown: float = 1.0) -> None:
        if (line := self._lines.get(task.name)) is None:
            line = self._lines[task.name] = _Line(task.priority, last_added=now)
        line.load = line.load_at(now) + slowdown * times.image_ms / 1000 / _MEMORY_SECONDS
        line.priority, line.last_added = task.priority, now
        line.images[times] = line.images.get(times, 0) + 1
        self.images[times] = self.images.get(times, 0) + 1

    def remove(self, task: TaskSpec, times: RunTimes) -> None:
        line = self._lines[task.name]
        for counts in (line.images, self.images):
            counts[times] -= 1
            if not counts[times]:
                del counts[times]

    def ahead_ms(self, task: TaskSpec, inference_ms: float, now: float) -> float:
        """Return the work that would go before a new image of this task, in a `FairQueue`.

        That includes the images of other tasks that will arrive while it waits. A task with a long
        line waits mostly for those.
        """
        own = self._lines.get(task.name)
        # The new image would join the batch that is not full yet, so it does not wait for that.
        own_ms = self._work_ms(own, full_batches_only=True) if own else 0.0
        own_lines = 1 if own else 0
        if len(self._lines) == own_lines:
            return own_ms
        rivals = []
        for name, line in [*self._lines.items()]:
            if not line.images and now > line.last_added + _FORGOTTEN * _MEMORY_SECONDS:
                del self._lines[name]
            elif line is not own and line.priority >= task.priority:
                # An equal task takes turns with this one, so it gets at most as much.
                most_ms = own_ms + inference_ms if line.priority == task.priority else math.inf
                rivals.append((self._work_ms(line), line.load_at(now), most_ms))
        # A longer wait lets more images arrive. Three rounds come close enough to where that ends.
        wait_ms = 0.0
        for _ in range(3 if own_ms else 1):
            wait_ms = own_ms + sum(min(ms + load * wait_ms, most) for ms, load, most in rivals)
        return wait_ms

    def mean_run_ms(self) -> float:
        """Return the mean time of the runs that the backlog needs. It must not be empty."""
        runs = sum((n + times.batch - 1) // times.batch for times, n in self.images.items())
        return sum(times.of(count) for times, count in self.images.items()) / runs

    def _work_ms(self, line: _Line, full_batches_only: bool = False) -> float:
        work_ms = 0.0
        for times, count in line.images.items():
            of_model = self.images[times]
            counted = of_model - of_model % times.batch if full_batches_only else of_model
            work_ms += times.of(counted) * count / of_model
        return work_ms
