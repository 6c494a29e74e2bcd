"""Shrinking images in threads, and predicting what that costs and saves."""

import asyncio
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from infida.network.schema import TaskSpec
from infida.node.exchange.errors import RequestError
from infida.node.scheduling.fair_queue import FairThreads
from infida_models.catalog import Input
from infida_models.vision.formats import ImageError, stored_size
from infida_models.vision.framing import CAMERA_FRAME, shrunk_size

if TYPE_CHECKING:
    from infida_models.vision.shrinking import Shrunk

# These are first guesses, from 1080p JPEG files. Each result corrects them.
_BYTES_PER_PIXEL = 0.4
_CPU_MS_PER_MB = 50.0
_SMOOTHING = 0.2


class Sizing(NamedTuple):
    """This says what a shrunk image must have enough pixels for."""

    inputs: Sequence[Input]
    tiles: bool


class Shrinker:
    def __init__(self) -> None:
        self._workers = min(4, os.cpu_count() or 1)
        self._threads = FairThreads(self._workers, "shrinking")
        self._bytes_per_pixel, self._cpu_ms_per_mb = _BYTES_PER_PIXEL, _CPU_MS_PER_MB

    def expected_bytes(self, image: bytes, sizing: Sizing) -> int:
        size = shrunk_size(stored_size(image) or CAMERA_FRAME, *sizing)
        return round(self._bytes_per_pixel * math.prod(size))

    def cpu_ms(self, size: int) -> float:
        return self._cpu_ms_per_mb * size / 1e6

    def wait_ms(self, task: TaskSpec, size: int) -> float:
        return self._threads.calls_ahead(task) * self.cpu_ms(size) / self._workers

    def start(
        self,
        task: TaskSpec,
        image: bytes,
        sizing: Sizing,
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
            per_pixel = len(shrunk.body) / math.prod(shrunk.size)
            self._bytes_per_pixel += _SMOOTHING * (per_pixel - self._bytes_per_pixel)
            return done(shrunk)

        future = asyncio.wrap_future(self._threads.submit(task, _shrink, image, sizing))
        future.add_done_callback(finish)
        return future


def _shrink(image: bytes, sizing: Sizing) -> tuple["Shrunk", float]:
    # Imported here, so that a node which never shrinks does not load the decoders.
    from infida_models.vision.shrinking import shrink

    began = time.thread_time()
    return shrink(image, *sizing), time.thread_time() - began
