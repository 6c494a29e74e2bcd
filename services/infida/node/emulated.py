"""The emulated runtime: a request is held for the time that the catalog gives, and nothing runs.

Each lane keeps a virtual clock, so throughput is exact even for times below a timer's step.
"""

import asyncio
from pathlib import Path
from time import monotonic

from infida.network import Model, Network, Performance
from infida.node.clock import Timers
from infida.node.runtime import Report
from infida_models.catalog import Variant

# Less than this is already spent on the way to the timer.
_SHORTEST_HOLD_SECONDS = 50e-6


class _Clock:
    def __init__(self, unlimited: bool = False) -> None:
        self.unlimited = unlimited
        self.free_at = 0.0

    def wait_ms(self, now: float) -> float:
        return (self.free_at - now) * 1000 if self.free_at > now else 0.0


class _Copy:
    def __init__(self, inference_ms: float, lane: _Clock, timers: Timers) -> None:
        self.lane, self._timers = lane, timers
        self._seconds = inference_ms / 1000
        self._inference_ms = round(inference_ms, 2)

    def start(
        self, image: bytes, min_score: float, classes: frozenset[str] | None, done: Report
    ) -> None:
        lane, now = self.lane, monotonic()
        wait = lane.free_at - now if lane.free_at > now else 0.0
        hold = wait + self._seconds
        if not lane.unlimited:
            lane.free_at = now + hold
        timing = {"queue": int(wait * 1e5) / 100, "inference": self._inference_ms}
        result = {"image": None, "detections": (), "timing_ms": timing}
        if hold > _SHORTEST_HOLD_SECONDS:
            self._timers.call_at(now + hold, done, result)
        else:
            done(result)

    async def close(self) -> None:
        pass


class EmulatedRuntime:
    def __init__(self, network: Network, node: str) -> None:
        self.description = f"an emulated {network.nodes[node].device}"
        self._node, self._timers = node, Timers()
        self._device = _Clock() if network.spec.compute == "shared" else None
        self._repository = _Clock(unlimited=True)

    async def survey(self, network: Network, ask_upstream: bool = False) -> bool:
        return False

    def performance(self, network: Network, variant: Variant) -> Performance | None:
        return network.listed_performance(self._node)(variant)

    def slowdown(self, variant: str, lasting: bool = False) -> float:
        return 1.0

    def tick(self) -> bool:
        return False

    async def load(self, network: Network, model: Model, variant: Variant, pinned: bool) -> _Copy:
        if model.load_ms:
            await asyncio.sleep(model.load_ms / 1000)
        lane = self._repository if pinned else self._device or _Clock()
        return _Copy(model.inference_ms, lane, self._timers)

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        return None
