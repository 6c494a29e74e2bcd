"""The emulated runtime: a request is held for the time that the catalog gives, and nothing runs.

Each worker keeps a virtual clock, so throughput is exact even for times below a timer's step.
"""

import asyncio
from pathlib import Path

from infida.network import Model, Network, Performance
from infida.node.answer import ModelRun
from infida.node.execution.runtime import OnResult, Runner
from infida.node.timers import Timers
from infida_base import clock
from infida_models.catalog import Variant

# A shorter hold is skipped, because reaching the timer already takes this long.
_SHORTEST_HOLD_SECONDS = 50e-6


class _Clock:
    def __init__(self, unlimited: bool = False) -> None:
        self.unlimited = unlimited
        self.free_at = 0.0

    def wait_ms(self, now: float) -> float:
        return (self.free_at - now) * 1000 if self.free_at > now else 0.0


class _Copy:
    def __init__(self, inference_ms: float, worker: _Clock, timers: Timers) -> None:
        self.worker, self._timers = worker, timers
        self._seconds = inference_ms / 1000
        self._without_wait = ModelRun(None, 0.0, round(inference_ms, 2))

    def start(
        self, image: bytes, min_score: float, classes: frozenset[str] | None, done: OnResult
    ) -> None:
        worker, now = self.worker, clock.now()
        wait = worker.free_at - now if worker.free_at > now else 0.0
        hold = wait + self._seconds
        if not worker.unlimited:
            worker.free_at = now + hold
        result = self._without_wait
        if wait:
            result = ModelRun(None, int(wait * 1e5) / 100, result.inference_ms)
        if hold > _SHORTEST_HOLD_SECONDS:
            self._timers.call_at(now + hold, done, result)
        else:
            done(result)

    async def close(self) -> None:
        pass


class EmulatedRuntime:
    decoding_rps = float("inf")

    def __init__(self, network: Network, node: str, limits_repository: bool = False) -> None:
        self.limits_repository = limits_repository
        self.description = f"an emulated {network.nodes[node].device}"
        self._node, self._timers = node, Timers()
        self._device = _Clock() if network.spec.compute == "shared" else None
        self._repository = _Clock(unlimited=True)

    async def measure_variants(self, network: Network, ask_upstream: bool = False) -> bool:
        return False

    def performance(self, network: Network, variant: Variant) -> Performance | None:
        return network.listed_performance(self._node)(variant)

    async def load(self, network: Network, model: Model, variant: Variant, pinned: bool) -> Runner:
        if model.load_ms:
            await asyncio.sleep(model.load_ms / 1000)
        worker = (
            self._repository if pinned and not self.limits_repository else self._device or _Clock()
        )
        return _Copy(model.inference_ms, worker, self._timers)

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        return None
