"""The emulated runtime: a request is held for the time that the catalog gives, and nothing runs.

Each worker keeps a clock of its own, so throughput is exact even for times below a timer's step.
"""

import asyncio
import math
import weakref
from dataclasses import dataclass
from pathlib import Path

from infida.network import Model, Network, Performance
from infida.network.schema import TaskSpec
from infida.node.answer import ModelRun
from infida.node.execution.runtime import Cancellable, OnResult, Runner
from infida.node.fair_queue import FairQueue
from infida.node.query import Query
from infida.node.timers import Timers
from infida_base import chance, clock
from infida_models.catalog import Variant

# A shorter hold is skipped, because reaching the timer already takes this long.
_SHORTEST_HOLD_SECONDS = 50e-6


@dataclass(slots=True, eq=False)
class _Waiting:
    queue: "FairQueue[_Waiting]"
    task: TaskSpec
    since: float
    seconds: float
    run: ModelRun
    done: OnResult

    def cancel(self) -> None:
        self.queue.remove(self.task, self)


class _Worker:
    def __init__(self, timers: Timers) -> None:
        self._timers, self._free_at = timers, 0.0
        self._waiting: FairQueue[_Waiting] = FairQueue()
        self._running: OnResult | None = None
        self._seconds = 0.0

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float:
        wait_ms = (self._free_at - now) * 1000
        if self._waiting.size:
            wait_ms += self._waiting.ahead(task, inference_ms)
        return wait_ms if wait_ms > 0 else 0.0

    def running(self, now: float) -> tuple[float, float]:
        began = self._free_at - self._seconds
        return (now - began, self._seconds) if self._running else (0.0, 0.0)

    def start(
        self, task: TaskSpec, seconds: float, run: ModelRun, done: OnResult
    ) -> Cancellable | None:
        if self._running is None:
            self._begin(clock.now(), seconds, run, done)
            return None
        waiting = _Waiting(self._waiting, task, clock.now(), seconds, run, done)
        self._waiting.add(task, seconds * 1000, waiting)
        return waiting

    def _begin(self, since: float, seconds: float, run: ModelRun, done: OnResult) -> None:
        if (wait := self._free_at - since) > 0:
            since, run = (
                self._free_at,
                ModelRun(None, int(wait * 1e5) / 100, run.inference_ms, run.doubt),
            )
        self._free_at, self._seconds, self._running = since + seconds, seconds, done
        self._timers.call_at(self._free_at, self._finish, run)

    def _finish(self, run: ModelRun) -> None:
        done, self._running = self._running, None
        assert done is not None
        if self._waiting.size:
            following = self._waiting.pop()
            self._begin(following.since, following.seconds, following.run, following.done)
        done(run)


class _Unlimited(_Worker):
    """A repository in the paper's model, where no request waits for another."""

    def start(self, task: TaskSpec, seconds: float, run: ModelRun, done: OnResult) -> None:
        if self._running is None:
            # One run at a time is watched, which is enough to notice that the device has hung.
            self._begin(clock.now(), seconds, run, done)
        else:
            self._timers.call_at(clock.now() + seconds, done, run)

    def wait_ms(self, now: float, task: TaskSpec, inference_ms: float) -> float:
        return 0.0


class _Copy:
    def __init__(self, inference_ms: float, worker: _Worker) -> None:
        self.worker, self._seconds = worker, inference_ms / 1000
        self._run = ModelRun(None, 0.0, round(inference_ms, 2))

    def start(
        self, image: bytes, task: TaskSpec, query: Query, done: OnResult
    ) -> Cancellable | None:
        run = self._run
        if task.escalate:
            # Measured doubts spread about as widely as this exponential distribution does.
            run = ModelRun(None, 0.0, run.inference_ms, -math.log(1 - chance.draw()))
        if self._seconds > _SHORTEST_HOLD_SECONDS:
            return self.worker.start(task, self._seconds, run, done)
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
        return _Copy(model.inference_ms, worker)

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        return None
