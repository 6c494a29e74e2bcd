"""One image's way through a real model.

Decoding and post-processing have threads of their own, so the device goes from one image straight
to the next.
"""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import monotonic

from infida.node.device import Booking, DeviceLane
from infida.node.errors import RequestError
from infida.node.query import Answer
from infida.node.queues import longest_wait_ms
from infida.node.runtime import Report, Work
from infida.node.timings import Timings
from infida_models.engine import Engine
from infida_models.limits import ImageError
from infida_models.profiles import Profile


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
        self._timings.observe(engine.variant.name, ran.seconds * ran.share * 1000, profiled_ms)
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
        # Under a budget the lane has one thread, so this comes after a run whose client has gone.
        await asyncio.wrap_future(self.lane.threads.submit(self._engine.close))
        self.closed = True
