"""Running one image through a real model.

Decoding and postprocessing have their own threads, so that the device does not wait for them.
"""

import asyncio
from collections.abc import Awaitable
from functools import partial

from infida.node.answer import ModelRun
from infida.node.errors import RequestError
from infida.node.execution.device import Booking, DeviceWorker
from infida.node.execution.queues import longest_wait_ms
from infida.node.execution.runtime import Cancellable, OnResult
from infida.node.execution.slowdown import Slowdown
from infida_base import clock
from infida_models.profiling.profiles import Profile
from infida_models.runtime.engine import Engine
from infida_models.vision.formats import ImageError
from infida_models.vision.preprocessing import Prepared


class OnnxRunner:
    def __init__(
        self, engine: Engine, profile: Profile, worker: DeviceWorker, slowdown: Slowdown
    ) -> None:
        self.worker = worker
        self.closed = False
        self._engine, self._profile, self._slowdown = engine, profile, slowdown

    def start(
        self, image: bytes, min_score: float, classes: frozenset[str] | None, done: OnResult
    ) -> Cancellable:
        # Book before the task starts, so that the very next request already sees the wait.
        booking = partial(self._expected_ms)
        self.worker.book(booking)
        decoded = self.worker.decoding.decode(self._engine.prepare, image)

        def report(task: asyncio.Task[ModelRun]) -> None:
            self.worker.release(booking)
            decoded.cancel()
            if not task.cancelled():
                error = task.exception()
                done(error if isinstance(error, Exception) else task.result())

        task = asyncio.create_task(self._run(decoded, min_score, classes, booking))
        task.add_done_callback(report)
        return task

    async def _run(
        self,
        decoded: Awaitable[Prepared],
        min_score: float,
        classes: frozenset[str] | None,
        booking: Booking,
    ) -> ModelRun:
        loop, engine, profile = asyncio.get_running_loop(), self._engine, self._profile
        stale_at = clock.now() + 2 * longest_wait_ms(self._expected_ms()) / 1000
        try:
            prepared = await decoded
            queued = clock.now()
            ran = await asyncio.wrap_future(self.worker.submit(engine, prepared, stale_at))
        except ImageError as error:
            raise RequestError(error.status, str(error)) from error
        self.worker.release(booking)
        profiled_ms = max(profile.inference_ms, 1000 * ran.batch / profile.capacity_rps)
        self._slowdown.observe(engine.variant.name, ran.seconds * ran.share * 1000, profiled_ms)
        prediction = await loop.run_in_executor(
            self.worker.decoding.threads, engine.finish, prepared, ran.raw, min_score, classes
        )
        queue_ms, inference_ms = (ran.began - queued) * 1000, ran.seconds * 1000
        return ModelRun(prediction, round(queue_ms, 2), round(inference_ms, 2))

    def _expected_ms(self) -> float:
        slowdown = self._slowdown.of(self._engine.variant.name)
        return 1000 / self._profile.capacity_rps * slowdown

    async def close(self) -> None:
        # With a budget the worker has one thread, so this waits for any abandoned run to end.
        await asyncio.wrap_future(self.worker.threads.submit(self._engine.close))
        self.closed = True
