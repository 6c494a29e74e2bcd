"""The queue of a real device, and the threads that run its models off the event loop.

Images share the device only when they are already waiting: no request waits for company. They share
it in a batch or, on a CPU, with a core each, which wastes none of the time in which the threads of
one run wait for each other.
"""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from time import monotonic
from typing import NamedTuple

from infida.node.errors import ModelFailure, unavailable
from infida.node.queues import MIN_QUEUED_REQUESTS
from infida_models.engine import Engine, Prepared, Raw

Booking = Callable[[], float]
"""One image's place in a lane. It gives the milliseconds that the image is now expected to take."""

_NICENESS = 5


def background_threads(name: str, count: int = 1) -> ThreadPoolExecutor:
    """Threads that give way to the event loop, as do the threads that they start.

    Refusals and heartbeats must not wait for a core behind the models.
    """
    # Only Linux keeps a priority for each thread.
    give_way = partial(os.nice, _NICENESS) if sys.platform == "linux" else None
    return ThreadPoolExecutor(count, name, give_way)


class _Ran(NamedTuple):
    raw: Raw
    began: float
    seconds: float
    batch: int
    share: float
    """How much of the device the run had."""


class _Job(NamedTuple):
    engine: Engine
    image: Prepared
    stale_at: float
    outcome: Future[_Ran]


class DeviceLane:
    """Oldest image first: one batch on the whole device, or up to `side_by_side` on a core each."""

    def __init__(self, side_by_side: int = 1) -> None:
        self.threads = background_threads("inference", side_by_side)
        self._side_by_side = side_by_side
        self._jobs: list[_Job] = []
        self._turn = threading.Condition()
        self._whole_taken = False
        self._cores_taken = 0
        self._booked: list[Booking] = []
        self._booked_ms = self._head_ms = self._head_began = 0.0

    def wait_ms(self, now: float) -> float:
        if not self._booked:
            return 0.0
        return self._booked_ms - min(self._head_ms, (now - self._head_began) * 1000)

    def book(self, booking: Booking) -> None:
        if not self._booked:
            self._head_began = monotonic()
        self._booked.append(booking)
        self._estimate()

    def release(self, booking: Booking) -> None:
        if booking in self._booked:
            self._booked.remove(booking)
            self._head_began = monotonic()
            self._estimate()

    def _estimate(self) -> None:
        # At the present speed: what was booked while the device was fast may now take far longer.
        times = [expected_ms() for expected_ms in self._booked]
        self._booked_ms, self._head_ms = sum(times), times[0] if times else 0.0

    def submit(self, engine: Engine, image: Prepared, stale_at: float) -> Future[_Ran]:
        """After `stale_at` the image is turned away, if that helps enough others behind it."""
        job = _Job(engine, image, stale_at, Future())
        with self._turn:
            self._jobs.append(job)
        self.threads.submit(self._take_turn)
        return job.outcome

    def _take_turn(self) -> None:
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
            if len(waiting) - place > MIN_QUEUED_REQUESTS and monotonic() > job.stale_at:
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
        began = monotonic()
        try:
            raws = batch[0].engine.run([job.image for job in batch], one_thread=one_core)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            for job in batch:
                job.outcome.set_exception(ModelFailure(str(error)))
            return
        seconds = monotonic() - began
        for job, raw in zip(batch, raws, strict=True):
            job.outcome.set_result(_Ran(raw, began, seconds, len(batch), share))
