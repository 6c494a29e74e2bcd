"""The queue of a real device, and the threads that run its models off the event loop.

A request is never delayed to fill a batch. Images that are already waiting run as a batch or, on a
CPU, on one core each. That is faster than several threads for each image, which wait for each
other.
"""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from infida.node.errors import ModelFailure, unavailable
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.queues import MIN_QUEUED_REQUESTS
from infida_base import clock
from infida_models.runtime.engine import Engine
from infida_models.vision.layouts.base import Raw
from infida_models.vision.preprocessing import Prepared

Booking = Callable[[], float]
"""One image in a worker's queue. Calling it gives the image's expected time now, in ms."""

_NICENESS = 5


def background_threads(name: str, count: int = 1) -> ThreadPoolExecutor:
    """Threads with a lower priority than the event loop. Threads that they start inherit it.

    Refusals and heartbeats must not wait for a core while models run.
    """
    # Only Linux keeps a priority for each thread.
    lower_priority = partial(os.nice, _NICENESS) if sys.platform == "linux" else None
    return ThreadPoolExecutor(count, name, lower_priority)


class _Result(NamedTuple):
    raw: Raw
    began: float
    seconds: float
    batch: int
    share: float
    """The share of the device that the run used."""


class _Job(NamedTuple):
    engine: Engine
    image: Prepared
    stale_at: float
    outcome: Future[_Result]


class DeviceWorker:
    """Oldest image first: one batch on the whole device, or up to `side_by_side` on a core each."""

    def __init__(self, decoding: DecodingQueue, side_by_side: int = 1) -> None:
        self.decoding = decoding
        self.threads = background_threads("inference", side_by_side)
        self._side_by_side = side_by_side
        self._jobs: list[_Job] = []
        self._turn = threading.Condition()
        self._whole_taken = False
        self._cores_taken = 0
        self._booked: list[Booking] = []
        self._booked_ms = self._head_ms = self._head_began = 0.0

    def wait_ms(self, now: float) -> float:
        """Images are decoded while the device runs earlier ones, so the longer wait counts."""
        done_ms = min(self._head_ms, max(0.0, now - self._head_began) * 1000)
        return max(self._booked_ms - done_ms, self.decoding.wait_ms())

    def book(self, booking: Booking) -> None:
        if not self._booked:
            self._head_began = clock.now()
        self._booked.append(booking)
        self._estimate()

    def release(self, booking: Booking) -> None:
        if booking in self._booked:
            self._booked.remove(booking)
            self._head_began = clock.now()
            self._estimate()

    def _estimate(self) -> None:
        # Use the present speed, because the device may have slowed since the images were queued.
        times = [expected_ms() for expected_ms in self._booked]
        self._booked_ms, self._head_ms = sum(times), times[0] if times else 0.0

    def submit(self, engine: Engine, image: Prepared, stale_at: float) -> Future[_Result]:
        """Queue an image. After `stale_at` it is refused, if enough others wait behind it."""
        job = _Job(engine, image, stale_at, Future())
        with self._turn:
            self._jobs.append(job)
        self.threads.submit(self._run_next)
        return job.outcome

    def _run_next(self) -> None:
        with self._turn:
            self._turn.wait_for(lambda: not self._whole_taken)
            # With too few images for every core, each is done sooner on the whole device.
            images = self._cores_taken + sum(not job.outcome.cancelled() for job in self._jobs)
            one_core = 1 < self._side_by_side <= images
            if not (batch := self._next_batch(alone=one_core)):
                return
            # A run on the whole device does not wait for the last runs on single cores.
            share = (1 if one_core else self._side_by_side - self._cores_taken) / self._side_by_side
            self._whole_taken = not one_core
            self._cores_taken += one_core
        try:
            self._run(batch, one_core, share)
        finally:
            with self._turn:
                if one_core:
                    self._cores_taken -= 1
                else:
                    self._whole_taken = False
                    self._turn.notify_all()

    def _next_batch(self, alone: bool) -> list[_Job]:
        batch: list[_Job] = []
        waiting, self._jobs = self._jobs, []
        for place, job in enumerate(waiting):
            if len(waiting) - place > MIN_QUEUED_REQUESTS and clock.now() > job.stale_at:
                if job.outcome.set_running_or_notify_cancel():
                    job.outcome.set_exception(unavailable("the device has slowed down"))
            elif batch and (
                alone or job.engine is not batch[0].engine or len(batch) == job.engine.batch
            ):
                self._jobs.append(job)
            elif job.outcome.set_running_or_notify_cancel():
                batch.append(job)
        return batch

    def _run(self, batch: list[_Job], one_core: bool, share: float) -> None:
        began = clock.now()
        try:
            raws = batch[0].engine.run([job.image for job in batch], one_thread=one_core)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            for job in batch:
                job.outcome.set_exception(ModelFailure(str(error)))
            return
        seconds = clock.now() - began
        for job, raw in zip(batch, raws, strict=True):
            job.outcome.set_result(_Result(raw, began, seconds, len(batch), share))
