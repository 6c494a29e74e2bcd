"""The queue of a real device, and the threads that run its models off the event loop.

A request is never delayed to fill a batch. A batch takes all the images of one shape that already
wait for its model. On a CPU they may instead run on one core each. That is faster than several
threads for each image, which wait for each other.
"""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from infida.network.schema import TaskSpec
from infida.node.exchange.errors import ModelFailure, unavailable
from infida.node.execution.backlog import Backlog, RunTimes
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.queues import MIN_QUEUED_REQUESTS
from infida.node.execution.slowdown import Slowdown
from infida.node.scheduling.fair_queue import FairQueue
from infida_base import clock
from infida_models.runtime.engine import Engine
from infida_models.vision.layouts.base import Raw
from infida_models.vision.preprocessing import Prepared

_NICENESS = 5


def background_threads(name: str, count: int = 1) -> ThreadPoolExecutor:
    """Return threads with a lower priority than the event loop.

    Threads that they start inherit it. Refusals and heartbeats must not wait for a core while
    models run.
    """
    # Only Linux keeps a priority for each thread.
    lower_priority = partial(os.nice, _NICENESS) if sys.platform == "linux" else None
    return ThreadPoolExecutor(count, name, lower_priority)


class Result(NamedTuple):
    raw: Raw
    began: float
    seconds: float
    batch: int
    share: float
    """The run used this share of the device."""


class Job(NamedTuple):
    task: TaskSpec
    engine: Engine
    image: Prepared
    times: RunTimes
    stale_at: float
    followers: int
    """This many views of the same image wait behind this one."""
    outcome: Future[Result]

    def batches_with(self, other: "Job") -> bool:
        return self.engine is other.engine and self.image.shape == other.image.shape


class DeviceWorker:
    """Runs one batch on the whole device, or up to `side_by_side` images on one core each."""

    def __init__(self, decoding: DecodingQueue, slowdown: Slowdown, side_by_side: int = 1) -> None:
        self.decoding = decoding
        self.threads = background_threads("inference", side_by_side)
        self._slowdown, self._side_by_side = slowdown, side_by_side
        self._jobs: FairQueue[Job] = FairQueue()
        self._turn = threading.Condition()
        self._whole_taken = False
        self._cores_taken = 0
        self._backlog = Backlog()
        """This counts each image from its arrival until its inference has ended."""
        self._bookings: dict[object, tuple[TaskSpec, RunTimes]] = {}
        self._head_began = 0.0
        self._runs: dict[int, tuple[float, float]] = {}
        """For each thread, this has the time when its run began, and the seconds it should take."""

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float:
        """Return how long a new image of this task would wait.

        Images are decoded while the device runs earlier ones, so the longer of the two waits
        counts.
        """
        if not self._bookings:
            return self.decoding.wait_ms(task)
        # Use the present speed, because the device may have slowed since the images were queued.
        factor = self._slowdown.of_device
        head_ms = factor * self._backlog.mean_run_ms()
        ahead_ms = max(factor * self._backlog.ahead_ms(task, inference_ms / factor, now), head_ms)
        done_ms = min(head_ms, (now - self._head_began) * 1000)
        return max(ahead_ms - done_ms, self.decoding.wait_ms(task))

    def running(self, now: float) -> tuple[float, float]:
        began, seconds = min(self._runs.copy().values(), default=(now, 0.0))
        return now - began, seconds

    def book(self, task: TaskSpec, times: RunTimes, booking: object) -> None:
        """Count an image in the backlog until `release`. `times` come from the model's profile."""
        if not self._bookings:
            self._head_began = clock.now()
        self._bookings[booking] = task, times
        self._backlog.add(task, times, clock.now(), self._slowdown.of_device)

    def release(self, booking: object) -> None:
        if booked := self._bookings.pop(booking, None):
            self._backlog.remove(*booked)
            self._head_began = clock.now()

    def submit(
        self,
        task: TaskSpec,
        engine: Engine,
        views: Sequence[Prepared],
        times: RunTimes,
        stale_at: float,
    ) -> list[Future[Result]]:
        """Queue an image's views together, so that they can share a batch.

        After `stale_at` they are refused, if enough others wait behind them. A higher priority
        may still run between two of them.
        """
        jobs = [
            Job(task, engine, view, times, stale_at, len(views) - number, Future())
            for number, view in enumerate(views, 1)
        ]
        with self._turn:
            for job in jobs:
                self._jobs.add(task, times.image_ms, job)
        for _ in jobs:
            self.threads.submit(self._run_next)
        return [job.outcome for job in jobs]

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
            if one_core:
                self._cores_taken += 1
        try:
            self._run(batch, one_core, share)
        finally:
            with self._turn:
                if one_core:
                    self._cores_taken -= 1
                else:
                    self._whole_taken = False
                    self._turn.notify_all()

    def _next_batch(self, alone: bool = False) -> list[Job]:
        """Take the next batch from the queue.

        The task whose turn it is chooses the model. The caller must hold `_turn`.
        """
        while self._jobs.size:
            if self._may_run(first := self._jobs.pop()):
                break
        else:
            return []
        batch = [first]
        most = 1 if alone else first.engine.batch
        while len(batch) < most and (more := self._jobs.pop_fitting(first.batches_with)):
            if self._may_run(more):
                batch.append(more)
        self._jobs.charge(
            first.task, first.times.of(len(batch)) - len(batch) * first.times.image_ms
        )
        return batch

    def _may_run(self, job: Job) -> bool:
        if not job.outcome.set_running_or_notify_cancel():
            return False
        if self._jobs.size - job.followers >= MIN_QUEUED_REQUESTS and clock.now() > job.stale_at:
            job.outcome.set_exception(unavailable("the device has slowed down"))
            return False
        return True

    def _run(self, batch: list[Job], one_core: bool, share: float) -> None:
        try:
            with self._watched(batch, share) as began:
                raws = batch[0].engine.run([job.image for job in batch], one_thread=one_core)
        except Exception as error:  # ONNX Runtime's errors share no base class.
            fail(batch, error)
        else:
            succeed(batch, raws, began, clock.now() - began, share)

    @contextmanager
    def _watched(self, batch: list[Job], share: float = 1.0) -> Iterator[float]:
        """Let the watchdog see the run, and yield the time at which the run began."""
        began, first = clock.now(), batch[0]
        usual_ms = first.times.of(len(batch)) * self._slowdown.of(first.engine.variant.name)
        self._runs[threading.get_ident()] = began, usual_ms / 1000 / share
        try:
            yield began
        finally:
            del self._runs[threading.get_ident()]


def succeed(batch: list[Job], raws: list[Raw], began: float, seconds: float, share: float) -> None:
    for job, raw in zip(batch, raws, strict=True):
        job.outcome.set_result(Result(raw, began, seconds, len(batch), share))


def fail(batch: list[Job], error: Exception) -> None:
    for job in batch:
        job.outcome.set_exception(ModelFailure(str(error)))
