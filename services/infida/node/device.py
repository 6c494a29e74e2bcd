"""Running real models off the event loop.

Decoding and post-processing have threads of their own, so the device goes from one image straight
to the next. Images are batched only when they are already waiting: no request waits for company.
"""

import asyncio
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from time import monotonic
from typing import NamedTuple

from infida.node.errors import ModelFailure, RequestError, unavailable
from infida.node.query import Answer
from infida.node.queues import MIN_QUEUED_REQUESTS, longest_wait_ms
from infida.node.runtime import Report, Work
from infida.node.timings import Timings
from infida_models.engine import Engine, Prepared, Raw
from infida_models.limits import ImageError
from infida_models.profiles import Profile

Booking = Callable[[], float]
"""One image's place in a lane. It gives the milliseconds that the image is now expected to take."""

_NICENESS = 5


def background_thread(name: str) -> ThreadPoolExecutor:
    """A thread that gives way to the event loop, as do the threads that it starts.

    Refusals and heartbeats must not wait for a core behind the models.
    """
    # Only Linux keeps a priority for each thread.
    give_way = partial(os.nice, _NICENESS) if sys.platform == "linux" else None
    return ThreadPoolExecutor(1, name, give_way)


class _Ran(NamedTuple):
    raw: Raw
    began: float
    seconds: float
    batch: int


class _Job(NamedTuple):
    engine: Engine
    image: Prepared
    stale_at: float
    outcome: Future[_Ran]


class DeviceLane:
    """One thread that runs one batch at a time, oldest image first."""

    def __init__(self) -> None:
        self.thread = background_thread("inference")
        self._jobs: list[_Job] = []
        self._lock = threading.Lock()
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
        with self._lock:
            self._jobs.append(job)
        self.thread.submit(self._run_batch)
        return job.outcome

    def _run_batch(self) -> None:
        batch: list[_Job] = []
        with self._lock:
            waiting, self._jobs = self._jobs, []
            for place, job in enumerate(waiting):
                if len(waiting) - place > MIN_QUEUED_REQUESTS and monotonic() > job.stale_at:
                    if job.outcome.set_running_or_notify_cancel():
                        job.outcome.set_exception(unavailable("the device has slowed down"))
                elif batch and (
                    job.engine is not batch[0].engine or len(batch) == job.engine.batch
                ):
                    self._jobs.append(job)
                elif job.outcome.set_running_or_notify_cancel():
                    batch.append(job)
        if not batch:
            return
        began = monotonic()
        try:
            raws = batch[0].engine.run([job.image for job in batch])
        except Exception as error:  # ONNX Runtime's errors share no base class.
            for job in batch:
                job.outcome.set_exception(ModelFailure(str(error)))
            return
        seconds = monotonic() - began
        for job, raw in zip(batch, raws, strict=True):
            job.outcome.set_result(_Ran(raw, began, seconds, len(batch)))


class RealCopy:
    def __init__(
        self,
        engine: Engine,
        profile: Profile,
        lane: DeviceLane,
        codecs: ThreadPoolExecutor,
        timings: Timings,
    ) -> None:
        self.lane = lane
        self.closed = False
        self._engine, self._profile, self._codecs, self._timings = engine, profile, codecs, timings

    def start(
        self, image: bytes, min_score: float, classes: frozenset[str] | None, done: Report
    ) -> Work:
        # Booked before the task starts, so that the next request of this turn sees the wait.
        booking = partial(self._expected_ms)
        self.lane.book(booking)

        def report(task: asyncio.Task[Answer]) -> None:
            self.lane.release(booking)
            if not task.cancelled():
                error = task.exception()
                done(error if isinstance(error, Exception) else task.result())

        task = asyncio.create_task(self._run(image, min_score, classes, booking))
        task.add_done_callback(report)
        return task

    async def _run(
        self, image: bytes, min_score: float, classes: frozenset[str] | None, booking: Booking
    ) -> Answer:
        loop, engine, profile = asyncio.get_running_loop(), self._engine, self._profile
        stale_at = monotonic() + 2 * longest_wait_ms(self._expected_ms()) / 1000
        try:
            prepared = await loop.run_in_executor(self._codecs, engine.prepare, image)
            queued = monotonic()
            ran = await asyncio.wrap_future(self.lane.submit(engine, prepared, stale_at))
        except ImageError as error:
            raise RequestError(error.status, str(error)) from error
        self.lane.release(booking)
        profiled_ms = max(profile.inference_ms, 1000 * ran.batch / profile.capacity_rps)
        self._timings.observe(engine.variant.name, ran.seconds * 1000, profiled_ms)
        result = await loop.run_in_executor(
            self._codecs, engine.finish, prepared, ran.raw, min_score, classes
        )
        queue_ms, inference_ms = (ran.began - queued) * 1000, ran.seconds * 1000
        result["timing_ms"] = {"queue": round(queue_ms, 2), "inference": round(inference_ms, 2)}
        return result

    def _expected_ms(self) -> float:
        slowdown = self._timings.slowdown(self._engine.variant.name)
        return 1000 / self._profile.capacity_rps * slowdown

    async def close(self) -> None:
        # On the lane's thread, so that it comes after a run whose client has already gone.
        await asyncio.wrap_future(self.lane.thread.submit(self._engine.close))
        self.closed = True
