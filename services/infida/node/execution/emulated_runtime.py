"""The emulated runtime: a request is held for the catalog's time, and nothing runs."""

import asyncio
import math
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from infida.network import Model, Network, Performance
from infida.network.schema import TaskSpec
from infida.node.exchange.answer import ModelRun
from infida.node.exchange.query import Query
from infida.node.execution.backlog import RunTimes
from infida.node.execution.emulated_workers import EmulatedWorker, UnlimitedWorker
from infida.node.execution.runtime import Cancellable, OnResult, Runner, gives_way
from infida.node.scheduling.timers import Timers
from infida_base import chance, clock
from infida_models.catalog import Variant
from infida_models.vision.framing import USUAL_TILES

# A shorter hold is skipped, because reaching the timer already takes this long.
_SHORTEST_HOLD_MS = 0.05


class _TiledRun:
    """This queues the runs of a frame and of its tiles, and reports when all have ended."""

    def __init__(
        self, start: Callable[[OnResult], Cancellable | None], done: OnResult, one_by_one: bool
    ) -> None:
        self._start, self._done, self._one_by_one = start, done, one_by_one
        self._began, self._is_cancelled = clock.now(), False
        self._ended: list[ModelRun] = []
        self._waiting: list[Cancellable | None] = []
        for _ in range(1 if one_by_one else 1 + USUAL_TILES):
            self._waiting.append(start(self._on_run))

    def cancel(self) -> None:
        self._is_cancelled = True
        for waiting in filter(None, self._waiting):
            waiting.cancel()

    def _on_run(self, run: ModelRun | Exception) -> None:
        assert isinstance(run, ModelRun), "an emulated worker never fails"
        self._ended.append(run)
        if len(self._ended) == 1 + USUAL_TILES:
            first = self._ended[0]
            run_ms = max((clock.now() - self._began) * 1000 - first.queue_ms, 0)
            if self._one_by_one:
                run_ms = sum(each.inference_ms for each in self._ended)
            self._done(replace(first, inference_ms=round(run_ms, 2), tiles=USUAL_TILES))
        elif self._one_by_one and not self._is_cancelled:
            self._waiting.append(self._start(self._on_run))


class _Copy:
    def __init__(self, model: Model, worker: EmulatedWorker) -> None:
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
        if query.tiles:
            return _TiledRun(partial(self._start, task, run), done, gives_way(task))
        return self._start(task, run, done)

    def _start(self, task: TaskSpec, run: ModelRun, done: OnResult) -> Cancellable | None:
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
        self.workers: weakref.WeakSet[EmulatedWorker] = weakref.WeakSet()
        self._node, self._timers = node, timers or Timers()
        self._device = EmulatedWorker(self._timers) if network.spec.compute == "shared" else None
        self._repository = None if limits_repository else UnlimitedWorker(self._timers)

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
        worker = (
            (self._repository if pinned else None) or self._device or EmulatedWorker(self._timers)
        )
        self.workers.add(worker)
        return _Copy(model, worker)

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        return None
