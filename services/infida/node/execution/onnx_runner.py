"""Running one image through a real model.

Decoding and postprocessing have their own threads, so that the device does not wait for them.
"""

import asyncio
import math
from collections.abc import Awaitable
from concurrent.futures import Executor
from functools import partial

from infida.network.schema import TaskSpec
from infida.node.exchange.answer import ModelRun
from infida.node.exchange.errors import RequestError, unavailable
from infida.node.exchange.query import Query
from infida.node.execution.backlog import RunTimes
from infida.node.execution.device import DeviceWorker, Result
from infida.node.execution.queues import MIN_QUEUED_REQUESTS, longest_wait_ms
from infida.node.execution.runtime import Cancellable, OnResult, gives_way
from infida.node.execution.slowdown import Slowdown
from infida_base import clock
from infida_models.profiling.profiles import Profile
from infida_models.runtime.engine import Engine
from infida_models.vision.formats import ImageError, stored_size
from infida_models.vision.framing import CAMERA_FRAME, views_of
from infida_models.vision.preprocessing import Prepared
from infida_models.vision.results import MAX_DETECTIONS, Wanted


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
        self._spec = engine.variant.framing
        self._times = RunTimes(profile.inference_ms, 1000 / profile.capacity_rps, profile.batch)

    def start(self, image: bytes, task: TaskSpec, query: Query, done: OnResult) -> Cancellable:
        tiles, now = bool(query.tiles), clock.now()
        runs = len(views_of(stored_size(image) or CAMERA_FRAME, self._spec, tiles))
        run_ms = self._times.lone_ms * self._slowdown.of(self._engine.variant.name)
        # The wait may be long by design, behind a request with several runs.
        wait_ms = max(longest_wait_ms(run_ms), self.worker.wait_ms(now, task, run_ms))
        stale_at = now + (wait_ms + longest_wait_ms(runs * run_ms)) / 1000
        if gives_way(task):
            stale_at = math.inf
        decoded = self.worker.decoding.decode(task, partial(self._prepare, stale_at, tiles), image)
        # Book before the run starts, so that the very next request already sees the wait.
        booking = _Booking(self.worker, task, self._times)
        booking.set(runs)

        def report(run: asyncio.Task[ModelRun]) -> None:
            booking.set(0)
            decoded.cancel()
            if not run.cancelled():
                error = run.exception()
                done(error if isinstance(error, Exception) else run.result())

        run = asyncio.create_task(self._run(decoded, booking, task, query, stale_at))
        run.add_done_callback(report)
        return run

    def _prepare(self, stale_at: float, tiles: bool, image: bytes) -> list[Prepared]:
        # A burst of large images is admitted before the first of them shows how long they take.
        if clock.now() > stale_at and self.worker.decoding.images > MIN_QUEUED_REQUESTS:
            raise unavailable("the images take longer to decode than expected")
        return self._engine.prepare(image, tiles)

    async def _run(
        self,
        decoded: Awaitable[list[Prepared]],
        booking: "_Booking",
        task: TaskSpec,
        query: Query,
        stale_at: float,
    ) -> ModelRun:
        try:
            views = await decoded
        except ImageError as error:
            raise RequestError(error.status, str(error)) from error
        queued = clock.now()
        results: list[Result] = []
        # Together, the views could fill a long batch or every core, which no request can pass.
        for group in [[view] for view in views] if gives_way(task) else [views]:
            results += await self._on_device(group, booking, task, stale_at)
        raws, threads = [each.raw for each in results], self.worker.decoding.threads
        finishing = threads.submit(task, self._engine.finish, views, raws, _wanted(task, query))
        prediction = await asyncio.wrap_future(finishing)
        began = min(each.began for each in results)
        seconds = max(each.began + each.seconds for each in results) - began
        if gives_way(task):
            seconds = sum(each.seconds for each in results)
        tiles = sum(view.is_tile for view in views)
        return ModelRun(
            prediction,
            queue_ms=round((began - queued) * 1000, 2),
            inference_ms=round(seconds * 1000, 2),
            doubt=prediction.doubt,
            batch=results[0].batch if self._times.batch > 1 else None,
            pieces=len(views) - tiles,
            tiles=tiles,
        )

    async def _on_device(
        self, views: list[Prepared], booking: "_Booking", task: TaskSpec, stale_at: float
    ) -> list[Result]:
        name, results = self._engine.variant.name, list[Result]()
        booking.set(len(views))
        outcomes = self.worker.submit(task, self._engine, views, self._times, stale_at)
        try:
            for outcome in outcomes:
                results.append(ran := await asyncio.wrap_future(outcome))
                booking.set(len(views) - len(results))
                profiled_ms = self._times.of(ran.batch)
                self._slowdown.observe(name, ran.seconds * ran.share * 1000, profiled_ms)
        finally:
            # The other views are of no use after one has failed, or the request has ended.
            for outcome in outcomes[len(results) :]:
                outcome.cancel()
        return results

    async def close(self) -> None:
        # With a budget the worker has one thread, so this waits for any abandoned run to end.
        await asyncio.wrap_future(self.worker.threads.submit(lambda: None))
        await asyncio.wrap_future(self._loader.submit(self._engine.close))
        self.closed = True


class _Booking:
    """This counts one image's runs in the worker's backlog, until they have ended."""

    def __init__(self, worker: DeviceWorker, task: TaskSpec, times: RunTimes) -> None:
        self._worker, self._task, self._times = worker, task, times
        self._runs = 0

    def set(self, runs: int) -> None:
        for number in range(self._runs, runs):
            self._worker.book(self._task, self._times, (self, number))
        for number in range(runs, self._runs):
            self._worker.release((self, number))
        self._runs = runs


def _wanted(task: TaskSpec, query: Query) -> Wanted:
    return Wanted(
        query.min_score,
        frozenset(task.classes) if task.classes else None,
        query.raw_scores,
        with_doubt=task.escalate,
        max_detections=query.max_detections or MAX_DETECTIONS,
        max_overlap=query.max_overlap,
    )
