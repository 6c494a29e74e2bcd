"""The emulated runtime: a request is held for the time that the catalog gives, and nothing runs.

Each worker keeps a clock of its own, so throughput is exact even for times below a timer's step.
A model with a `batch` takes waiting images along, as a real device does.
"""

import asyncio
import math
import weakref
from dataclasses import dataclass, replace
from pathlib import Path

from infida.network import Model, Network, Performance
from infida.network.schema import TaskSpec
from infida.node.answer import ModelRun
from infida.node.execution.backlog import Backlog, RunTimes
from infida.node.execution.runtime import Cancellable, OnResult, Runner
from infida.node.fair_queue import FairQueue
from infida.node.query import Query
from infida.node.timers import Timers
from infida_base import chance, clock
from infida_models.catalog import Variant

# A shorter hold is skipped, because reaching the timer already takes this long.
_SHORTEST_HOLD_MS = 0.05


@dataclass(slots=True, eq=False)
class _Waiting:
    worker: "_Worker"
    task: TaskSpec
    since: float
    times: RunTimes
    run: ModelRun
    done: OnResult

    def cancel(self) -> None:
        self.worker.withdraw(self)

    def result(self, began: float, batch: list["_Waiting"]) -> ModelRun:
        queue_ms = int(max(0.0, began - self.since) * 1e5) / 100
        if self.times.batch == 1:
            return ModelRun(None, queue_ms, self.run.inference_ms, self.run.doubt)
        inference_ms = round(self.times.of(len(batch)), 2)
        return ModelRun(None, queue_ms, inference_ms, self.run.doubt, len(batch))


class _Worker:
    def __init__(self, timers: Timers) -> None:
        self._timers, self._free_at = timers, 0.0
        self._waiting: FairQueue[_Waiting] = FairQueue()
        self._backlog = Backlog()
        self._running: OnResult | None = None
        self._seconds = 0.0

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float:
        wait_ms = (self._free_at - now) * 1000
        if self._waiting.size:
            wait_ms += self._backlog.ahead_ms(task, inference_ms, now)
        return wait_ms if wait_ms > 0 else 0.0

    def running(self, now: float) -> tuple[float, float]:
        began = self._free_at - self._seconds
        return (now - began, self._seconds) if self._running else (0.0, 0.0)

    def start(
        self, task: TaskSpec, times: RunTimes, run: ModelRun, done: OnResult
    ) -> Cancellable | None:
        if self._running is None:
            self._begin(clock.now(), times.lone_ms, run, done)
            return None
        waiting = _Waiting(self, task, clock.now(), times, run, done)
        self._waiting.add(task, times.image_ms, waiting)
        self._backlog.add(task, times, waiting.since)
        return waiting

    def withdraw(self, waiting: _Waiting) -> None:
        if self._waiting.remove(waiting.task, waiting):
            self._backlog.remove(waiting.task, waiting.times)

    def _begin(self, since: float, run_ms: float, run: ModelRun, done: OnResult) -> None:
        self._seconds, self._running = run_ms / 1000, done
        self._free_at = (since if since > self._free_at else self._free_at) + self._seconds
        self._timers.call_at(self._free_at, self._finish, run)

    def _begin_next(self) -> None:
        batch = [first := self._waiting.pop()]
        times = first.times
        if times.batch > 1:
            self._fill(batch, times)
        run_ms, began = times.of(len(batch)), max(first.since, self._free_at)
        self._begin(began, run_ms, first.result(began, batch), first.done)
        for each in batch:
            self._backlog.remove(each.task, times)
            if each is not first:
                self._timers.call_at(self._free_at, each.done, each.result(began, batch))

    def _fill(self, batch: list[_Waiting], times: RunTimes) -> None:
        while len(batch) < times.batch and (
            more := self._waiting.pop_fitting(lambda each: each.times is times)
        ):
            batch.append(more)
        self._waiting.charge(batch[0].task, times.of(len(batch)) - len(batch) * times.image_ms)

    def _finish(self, run: ModelRun) -> None:
        done, self._running = self._running, None
        assert done is not None
        if self._waiting.size:
            self._begin_next()
        done(run)


class _Unlimited(_Worker):
    """A repository in the paper's model, where no request waits for another."""

    def start(self, task: TaskSpec, times: RunTimes, run: ModelRun, done: OnResult) -> None:
        if self._running is None:
            # One run at a time is watched, which is enough to notice that the device has hung.
            self._begin(clock.now(), times.lone_ms, run, done)
        else:
            self._timers.call_at(clock.now() + times.lone_ms / 1000, done, run)

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float:
        return 0.0


class _Copy:
    def __init__(self, model: Model, worker: _Worker) -> None:
        self.worker, batches = worker, model.batch > 1
        image_ms = 1000 / model.capacity_rps if batches else model.inference_ms
        self._times = RunTimes(model.inference_ms, image_ms, model.batch)
        self._run = ModelRun(None, 0.0, round(model.inference_ms, 2), None, 1 if batches else None)

    def start(
        self, image: bytes, task: TaskSpec, query: Query, done: OnResult
    ) -> Cancellable | None:
        run = self._run
        if task.escalate:
            # Measured doubts spread about as widely as this exponential distribution does.
            run = replace(run, doubt=-math.log(1 - chance.draw()))
        if self._times.lone_ms > _SHORTEST_HOLD_MS:
            return self.worker.start(task, self._times, run, done)
        done(run)
        return None

    async def close(self) -> None:
        pass


class EmulatedRuntime:
    decoding_rps = float("inf")

    def __init__(
        self,
        network: Network,
        node: str,
        limits_repository: bool = False,
        timers: Timers | None = None,
    ) -> None:
        self.description = f"an emulated {network.nodes[node].device}"
        self.workers: weakref.WeakSet[_Worker] = weakref.WeakSet()
        self._node, self._timers = node, timers or Timers()
        self._device = _Worker(self._timers) if network.spec.compute == "shared" else None
        self._repository = None if limits_repository else _Unlimited(self._timers)

    def problems(self) -> list[str]:
        return []

    async def measure_variants(self, network: Network, ask_upstream: bool = False) -> bool:
        return False

    def with_stand_ins(self, network: Network) -> Network:
        return network

    def adopt(self, network: Network) -> None:
        pass

    def performance(self, network: Network, variant: Variant) -> Performance | None:
        return network.listed_performance(self._node)(variant)

    async def check_image(self, image: bytes, task: TaskSpec) -> None:
        pass

    async def load(self, network: Network, model: Model, variant: Variant, pinned: bool) -> Runner:
        if model.load_ms:
            await asyncio.sleep(model.load_ms / 1000)
        worker = (self._repository if pinned else None) or self._device or _Worker(self._timers)
        self.workers.add(worker)
        return _Copy(model, worker)

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        return None
