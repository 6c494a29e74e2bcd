"""The worker of an accelerator, which should never wait for a copy.

One thread only runs models. A second one stacks and uploads the next batch meanwhile, and downloads
the results of the last. The next batch is taken early only if it is full, so no image misses a
batch that had room for it. A higher priority still goes before it.
"""

from concurrent.futures import Future
from typing import NamedTuple

from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.device import DeviceWorker, Job, background_threads, fail, succeed
from infida.node.execution.slowdown import Slowdown
from infida_base import clock
from infida_models.runtime.feeds import Batch


class _Staged(NamedTuple):
    jobs: list[Job]
    uploaded: Future[Batch]


class AcceleratorWorker(DeviceWorker):
    def __init__(self, decoding: DecodingQueue, slowdown: Slowdown) -> None:
        super().__init__(decoding, slowdown)
        self._transfers = background_threads("transfers")
        self._staged: _Staged | None = None
        """Only the thread that runs the models uses this."""

    def _run_next(self) -> None:
        # Each job queues one call of this method, so a staged batch will get a later call.
        with self._turn:
            staged = self._staged
            if staged and staged.jobs[0].task.priority >= self._jobs.top_priority:
                self._staged = None
            elif urgent := self._next_batch():
                staged = self._stage(urgent)
            else:
                self._staged = None
            if self._staged is None and self._has_full_batch() and (full := self._next_batch()):
                self._staged = self._stage(full)
        if staged is not None:
            self._execute(staged)

    def _has_full_batch(self) -> bool:
        if not self._jobs.size:
            return False
        first = self._jobs.peek()
        return sum(map(first.batches_with, self._jobs)) >= first.engine.batch

    def _stage(self, jobs: list[Job]) -> _Staged:
        images = [job.image for job in jobs]
        return _Staged(jobs, self._transfers.submit(jobs[0].engine.upload, images))

    def _execute(self, staged: _Staged) -> None:
        try:
            # A copy can hang too, so the wait for it is watched. It counts as the run's time.
            with self._watched(staged.jobs) as began:
                batch = staged.uploaded.result()
                batch.execute()
        except Exception as error:  # ONNX Runtime's errors share no base class.
            fail(staged.jobs, error)
        else:
            self._transfers.submit(self._download, staged.jobs, batch, began, clock.now() - began)

    def _download(self, jobs: list[Job], batch: Batch, began: float, seconds: float) -> None:
        try:
            with self._watched(jobs):
                raws = jobs[0].engine.download(batch, len(jobs))
        except Exception as error:
            fail(jobs, error)
        else:
            succeed(jobs, raws, began, seconds, 1.0)
