"""Shrinking images in threads, and predicting what that costs and saves."""

import asyncio
import os
import time
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

from infida.network.schema import TaskSpec
from infida.node.exchange.errors import RequestError
from infida.node.peers.wire import InputSize
from infida.node.scheduling.fair_queue import FairThreads
from infida_models.vision.formats import ImageError

if TYPE_CHECKING:
    from infida_models.vision.shrinking import Shrunk

# These are first guesses, from 1080p JPEG files. Each result corrects them.
_BYTES_PER_PIXEL = 0.4
_CPU_MS_PER_MB = 50.0
_SMOOTHING = 0.2


class Shrinker:
    def __init__(self) -> None:
        self._workers = min(4, os.cpu_count() or 1)
        self._threads = FairThreads(self._workers, "shrinking")
        self._bytes_per_pixel, self._cpu_ms_per_mb = _BYTES_PER_PIXEL, _CPU_MS_PER_MB

    def expected_bytes(self, inputs: Collection[InputSize]) -> int:
        return round(self._bytes_per_pixel * _pixels(inputs))

    def cpu_ms(self, size: int) -> float:
        return self._cpu_ms_per_mb * size / 1e6

    def wait_ms(self, task: TaskSpec, size: int) -> float:
        return self._threads.calls_ahead(task) * self.cpu_ms(size) / self._workers

    def start(
        self,
        task: TaskSpec,
        image: bytes,
        inputs: Collection[InputSize],
        done: Callable[["Shrunk | Exception"], None],
    ) -> "asyncio.Future[Any]":
        """Start shrinking. Unless the result is cancelled, `done` is called on the event loop."""

        def finish(future: "asyncio.Future[tuple[Shrunk, float]]") -> None:
            if future.cancelled():
                return None
            if isinstance(error := future.exception(), ImageError):
                return done(RequestError(error.status, str(error)))
            if isinstance(error, Exception):
                return done(error)
            shrunk, seconds = future.result()
            cpu_ms_per_mb = min(seconds * 1e9 / len(image), 3 * self._cpu_ms_per_mb)
            self._cpu_ms_per_mb += _SMOOTHING * (cpu_ms_per_mb - self._cpu_ms_per_mb)
            per_pixel = len(shrunk.body) / _pixels(inputs)
            self._bytes_per_pixel += _SMOOTHING * (per_pixel - self._bytes_per_pixel)
            return done(shrunk)

        future = asyncio.wrap_future(self._threads.submit(task, _shrink, image, inputs))
        future.add_done_callback(finish)
        return future


def _pixels(inputs: Collection[InputSize]) -> int:
    return max(each.size[0] * each.size[1] for each in inputs)


def _shrink(image: bytes, inputs: Collection[InputSize]) -> tuple["Shrunk", float]:
    # Imported here, so that a node which never shrinks does not load the decoders.
    from infida_models.vision.shrinking import remote_input, shrink

    began = time.thread_time()
    specs = [remote_input(**vars(each)) for each in inputs]
    return shrink(image, specs), time.thread_time() - began
