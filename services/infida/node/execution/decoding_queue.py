"""The threads that decode images, as a queue with a wait and a capacity.

A core prepares 100 or so camera frames a second, and an accelerator can run far more. So on such a
node this queue, and not the device, is the limit.
"""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from infida.network.schema import TaskSpec
from infida.node.scheduling.fair_queue import FairThreads

Value = TypeVar("Value")

# This is the first guess of the time to decode an image, for a small JPEG. Each image corrects it.
_IMAGE_MS = 3.0
_SMOOTHING = 0.1


class DecodingQueue:
    def __init__(self, cores: int) -> None:
        # There are at least two threads, so that one huge image does not hold up all the others.
        self.threads = FairThreads(max(2, cores), "images")
        self._cores, self._image_ms, self._images = cores, _IMAGE_MS, 0

    @property
    def capacity_rps(self) -> float:
        return 1000 * self._cores / self._image_ms

    @property
    def images(self) -> int:
        return self._images

    def wait_ms(self, task: TaskSpec) -> float:
        """Return how long a new image of this task would wait for a core."""
        if self._images < self._cores:
            return 0.0
        ahead = min(self._images - self._cores, self.threads.calls_ahead(task) + 1)
        return (ahead + 1) * self._image_ms / self._cores

    def decode(
        self, task: TaskSpec, prepare: Callable[[bytes], Value], image: bytes
    ) -> "asyncio.Future[Value]":
        """Queue an image for decoding.

        It is counted at once, so that the very next request sees the wait.
        """
        self._images += 1
        decoded = asyncio.wrap_future(self.threads.submit(task, self._timed, prepare, image))
        decoded.add_done_callback(self._done)
        return decoded

    def _timed(self, prepare: Callable[[bytes], Value], image: bytes) -> Value:
        began = time.thread_time()
        prepared = prepare(image)
        # One huge photo says little about the next image.
        taken_ms = min((time.thread_time() - began) * 1000, 10 * self._image_ms)
        self._image_ms += _SMOOTHING * (max(taken_ms, 0.01) - self._image_ms)
        return prepared

    def _done(self, decoded: "asyncio.Future[Value]") -> None:
        self._images -= 1
        if not decoded.cancelled():
            decoded.exception()  # Otherwise asyncio logs the error of an abandoned request.
