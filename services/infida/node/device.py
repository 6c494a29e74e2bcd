"""Running real models off the event loop.

Decoding and post-processing have threads of their own, so the device goes from one image straight
to the next. Images are batched only when they are already waiting: no request waits for company.
"""

import asyncio
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from time import monotonic
from typing import NamedTuple

from infida.node.errors import ModelFailure, RequestError
from infida.node.query import Answer
from infida.node.timings import Timings
from infida_models.engine import Engine, Prepared, Raw
from infida_models.limits import ImageError
from infida_models.profiles import Profile


class _Ran(NamedTuple):
    raw: Raw
    began: float
    seconds: float
    batch: int


class _Job(NamedTuple):
    engine: Engine
    image: Prepared
    outcome: Future[_Ran]


class DeviceLane:
    """One thread that runs one batch at a time, oldest image first."""

    def __init__(self) -> None:
        self.thread = ThreadPoolExecutor(1, "inference")
        self._jobs: list[_Job] = []
        self._lock = threading.Lock()
        self._booked_ms: list[float] = []
        self._head_began = 0.0

    def wait_ms(self, now: float) -> float:
        if not self._booked_ms:
            return 0.0
        return sum(self._booked_ms) - min(self._booked_ms[0], (now - self._head_began) * 1000)

    def book(self, expected_ms: float) -> None:
        if not self._booked_ms:
            self._head_began = monotonic()
        self._booked_ms.append(expected_ms)

    def release(self, expected_ms: float) -> None:
        self._booked_ms.remove(expected_ms)
        self._head_began = monotonic()

    def submit(self, engine: Engine, image: Prepared) -> Future[_Ran]:
        job = _Job(engine, image, Future())
        with self._lock:
            self._jobs.append(job)
        self.thread.submit(self._run_batch)
        return job.outcome

    def _run_batch(self) -> None:
        batch: list[_Job] = []
        with self._lock:
            waiting, self._jobs = self._jobs, []
            for job in waiting:
                if batch and (job.engine is not batch[0].engine or len(batch) == job.engine.batch):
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

    async def run(self, image: bytes, min_score: float, classes: frozenset[str] | None) -> Answer:
        loop, engine, profile = asyncio.get_running_loop(), self._engine, self._profile
        variant = engine.variant.name
        expected_ms = 1000 / profile.capacity_rps * self._timings.slowdown(variant)
        self.lane.book(expected_ms)
        try:
            prepared = await loop.run_in_executor(self._codecs, engine.prepare, image)
            queued = monotonic()
            ran = await asyncio.wrap_future(self.lane.submit(engine, prepared))
        except ImageError as error:
            raise RequestError(error.status, str(error)) from error
        finally:
            self.lane.release(expected_ms)
        profiled_ms = max(profile.inference_ms, 1000 * ran.batch / profile.capacity_rps)
        self._timings.observe(variant, ran.seconds * 1000, profiled_ms)
        result = await loop.run_in_executor(
            self._codecs, engine.finish, prepared, ran.raw, min_score, classes
        )
        queue_ms, inference_ms = (ran.began - queued) * 1000, ran.seconds * 1000
        result["timing_ms"] = {"queue": round(queue_ms, 2), "inference": round(inference_ms, 2)}
        return result

    async def close(self) -> None:
        # On the lane's thread, so that it comes after a run whose client has already gone.
        await asyncio.wrap_future(self.lane.thread.submit(self._engine.close))
        self.closed = True
