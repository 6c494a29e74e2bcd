"""A rehearsed node's device: emulated, with the figures of real models, able to hang or fail."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from infida.network import Model, Network, Performance
from infida.network.schema import TaskSpec
from infida.node.exchange.errors import ModelFailure
from infida.node.exchange.query import Query
from infida.node.execution.emulated_runtime import EmulatedRuntime
from infida.node.execution.runtime import Cancellable, OnResult, Runner, Worker
from infida.node.scheduling.timers import Timers
from infida_base.errors import InputError
from infida_models.catalog import Variant

_FATAL_ERROR = "the emulated device has had a fatal error"

Profiles = Callable[[Network, str, Variant], Performance | None]
"""This returns how a variant runs on a node."""


def listed(network: Network, node: str, variant: Variant) -> Performance | None:
    return network.listed_performance(node)(variant)


@dataclass
class Device:
    """A device lasts as long as its machine, so a node that restarts finds it still hung."""

    profiles: Profiles
    hung: bool = False
    fails: bool = False
    """Every load and run raises, until the process restarts. CUDA does so after a fatal error."""
    models: list[Model] = field(default_factory=list)
    """This has each copy that takes memory, also while it loads."""
    on_run: Callable[[Model, bytes], None] = field(default=lambda model, image: None)

    @property
    def used_mb(self) -> float:
        return sum(model.memory_mb for model in self.models)

    @property
    def works(self) -> bool:
        return not (self.hung or self.fails)


class _Copy:
    def __init__(self, runtime: "RehearsedRuntime", model: Model, emulated: Runner) -> None:
        self._runtime, self._model, self._emulated = runtime, model, emulated

    @property
    def worker(self) -> Worker:
        return self._emulated.worker

    def start(
        self, image: bytes, task: TaskSpec, query: Query, done: OnResult
    ) -> Cancellable | None:
        if self._runtime.device.fails:
            asyncio.get_running_loop().call_soon(done, ModelFailure(_FATAL_ERROR))
            return None
        self._runtime.device.on_run(self._model, image)
        return self._emulated.start(image, task, query, done)

    async def close(self) -> None:
        self._runtime.models.remove(self._model)


class _DeviceTimers(Timers):
    """No inference ends while the device has hung."""

    def __init__(self, device: Device) -> None:
        super().__init__()
        self._device = device

    def _fire(self, tick: int) -> None:
        if self._device.hung:
            del self._due[tick]
        else:
            super()._fire(tick)


class RehearsedRuntime(EmulatedRuntime):
    def __init__(self, network: Network, node: str, device: Device, limited: bool) -> None:
        super().__init__(network, node, limited, _DeviceTimers(device))
        self.device = device
        # A new process starts with free memory and a working driver.
        self.models = device.models = []
        device.fails = False

    def performance(self, network: Network, variant: Variant) -> Performance | None:
        return self.device.profiles(network, self._node, variant)

    async def load(self, network: Network, model: Model, variant: Variant, pinned: bool) -> Runner:
        if self.device.fails:
            raise InputError(_FATAL_ERROR)
        self.models.append(model)
        if self.device.hung:
            await asyncio.Event().wait()
        return _Copy(self, model, await super().load(network, model, variant, pinned))
