"""Running one image through a real model.

Decoding and postprocessing have their own threads, so that the device does not wait for them.
"""

import asyncio
from collections.abc import Awaitable
from concurrent.futures import Executor
from functools import partial

from infida.network.schema import TaskSpec
from infida.node.exchange.answer import ModelRun
from infida.node.exchange.errors import RequestError, unavailable
from infida.node.exchange.query import Query
from infida.node.execution.backlog import RunTimes
from infida.node.execution.device import DeviceWorker
from infida.node.execution.queues import MIN_QUEUED_REQUESTS, longest_wait_ms
from infida.node.execution.runtime import Cancellable, OnResult
from infida.node.execution.slowdown import Slowdown
from infida_base import clock
from infida_models.profiling.profiles import Profile
from infida_models.runtime.engine import Engine
from infida_models.vision.formats import ImageError
from infida_models.vision.preprocessing import Prepared


class OnnxRunner:
    def __init__(
        self,
        engine: Engine,
        profile: Profile,
        worker: DeviceWorker,
        slowdown: Slowdown,
        loader: Executor,
    ) -> None:
        """`loader` must be the thread that has loaded the engine."""
        self.worker = worker
        self.closed = False
        self._engine, self._slowdown, self._loader = engine, slowdown, loader
        self._times = RunTimes(profile.inference_ms, 1000 / profile.capacity_rps, profile.batch)

    def start(self, image: bytes, task: TaskSpec, query: Query, done: OnResult) -> Cancellable:
        expected_ms = self._times.lone_ms * self._slowdown.of(self._engine.variant.name)
        stale_at = clock.now() + 2 * longest_wait_ms(expected_ms) / 1000
        decoded = self.worker.decoding.decode(task, partial(self._prepare, stale_at), image)
        # Book before the run starts, so that the very next request already sees the wait.
        self.worker.book(task, self._times, decoded)

        def report(run: asyncio.Task[ModelRun]) -> None:
            self.worker.release(decoded)
            decoded.cancel()
            if not run.cancelled():
                error = run.exception()
                done(error if isinstance(error, Exception) else run.result())

        run = asyncio.create_task(self._run(decoded, task, query, stale_at))
        run.add_done_callback(report)
        return run

    def _prepare(self, stale_at: float, image: bytes) -> Prepared:
        # A burst of large images is admitted before the first of them shows how long they take.
        if clock.now() > stale_at and self.worker.decoding.images > MIN_QUEUED_REQUESTS:
            raise unavailable("the images take longer to decode than expected")
        return self._engine.prepare(image)

    async def _run(
        self, decoded: Awaitable[Prepared], task: TaskSpec, query: Query, stale_at: float
    ) -> ModelRun:
        engine, times, worker = self._engine, self._times, self.worker
        try:
            prepared = await decoded
        except ImageError as error:
            raise RequestError(error.status, str(error)) from error
        queued, job = clock.now(), (task, engine, prepared, times, stale_at)
        ran = await asyncio.wrap_future(worker.submit(*job))
        worker.release(decoded)
        profiled_ms = times.of(ran.batch)
        self._slowdown.observe(engine.variant.name, ran.seconds * ran.share * 1000, profiled_ms)
        classes = frozenset(task.classes) if task.classes else None
        wanted = query.min_score, classes, query.raw_scores, task.escalate
        finishing = worker.decoding.threads.submit(task, engine.finish, prepared, ran.raw, *wanted)
        prediction = await asyncio.wrap_future(finishing)
        timing = round((ran.began - queued) * 1000, 2), round(ran.seconds * 1000, 2)
        return ModelRun(
            prediction, *timing, prediction.doubt, ran.batch if times.batch > 1 else None
        )

    async def close(self) -> None:
        # With a budget the worker has one thread, so this waits for any abandoned run to end.
        await asyncio.wrap_future(self.worker.threads.submit(lambda: None))
        await asyncio.wrap_future(self._loader.submit(self._engine.close))
        self.closed = True
