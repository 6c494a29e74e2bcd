"""The runtime for real models: ONNX Runtime, with profiles that the node measures itself."""

import asyncio
import contextlib
from dataclasses import replace
from pathlib import Path

from infida.network import Model, Network, Performance
from infida.network.schema import TaskSpec
from infida.node.config.settings import Settings
from infida.node.exchange.errors import RequestError
from infida.node.execution.accelerator import AcceleratorWorker
from infida.node.execution.decoding_queue import DecodingQueue
from infida.node.execution.device import DeviceWorker, background_threads
from infida.node.execution.measuring import (
    as_performance,
    node_device,
    runnable_variants,
    variants_for,
)
from infida.node.execution.model_files import ModelFiles, NotAvailable
from infida.node.execution.onnx_runner import OnnxRunner
from infida.node.execution.slowdown import Slowdown
from infida.node.execution.stand_ins import Variants, WorkingVariants, stand_ins
from infida.node.peers.upstream import Upstream
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.backoff import Backoff
from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.profiling.profiles import Profile, measure
from infida_models.runtime.engine import Engine
from infida_models.vision.decoding import decode
from infida_models.vision.formats import ImageError


def _identity(variant: Variant) -> object:
    """Return what the variant's speed and memory depend on."""
    return variant.key, variant.name, variant.input


class OnnxRuntime:
    def __init__(
        self,
        settings: Settings,
        network: Network,
        upstream: Upstream,
        slowdown: Slowdown,
        working: WorkingVariants,
    ):
        self._name, self._upstream, self._slowdown = settings.name, upstream, slowdown
        self._device = node_device(settings, network)
        self.description = self._device.description
        self._files = ModelFiles(settings.name, upstream, self._files_in_use)
        self._profiles: dict[object, Profile] = {}
        self._paths: dict[object, Path] = {}
        self._working = working
        self._awaited: dict[str, list[Variant]] = {}
        """For each task that has stand-ins, this lists the variants that it waits for."""
        self._failures: dict[object, str] = {}
        self._backoff = Backoff()
        self._warned: set[str] = set()
        self._decoding = DecodingQueue(self._device.threads)
        self._shared_worker = self._new_worker() if network.spec.compute == "shared" else None
        self._loader = background_threads("loading")
        self._copies: dict[OnnxRunner, Path] = {}
        self._reserves: list[Variant] = []
        """This lists each task's smallest variant, which an outage will need."""

    @property
    def decoding_rps(self) -> float:
        return self._decoding.capacity_rps

    def problems(self) -> list[str]:
        lost = sorted({variant.name for variant in self._reserves if self._is_lost(variant)})
        problems = [f"the file of {name}, which an outage needs, was deleted" for name in lost]
        for task, awaited in self._awaited.items():
            names = ", ".join(variant.name for variant in awaited)
            problem = f"waits for the new file of {names}, and keeps the previous model of '{task}'"
            reason = self._failures.get(_identity(awaited[0]))
            problems.append(f"{problem}: {reason}" if reason else problem)
        return problems

    @property
    def workers(self) -> list[DeviceWorker]:
        return [copy.worker for copy in self._open_copies()]

    async def check_image(self, image: bytes, task: TaskSpec) -> None:
        try:
            await asyncio.wrap_future(
                self._decoding.threads.submit(task, decode, image, lambda _: (8, 8))
            )
        except ImageError as error:
            raise RequestError(error.status, str(error)) from error

    async def measure_variants(self, network: Network, ask_upstream: bool = False) -> bool:
        network, found_new = network.as_written, False
        tasks = [
            task
            for task in network.tasks_at(self._name)
            if not ask_upstream or self._repository_is_up(network, task)
        ]
        working = {_identity(v) for variants in self._working.by_task.values() for v in variants}
        # The least accurate is usually the smallest, and an outage needs that one first.
        for variant in sorted(self._wanted(network, tasks), key=lambda v: v.accuracy):
            identity = _identity(variant)
            if identity in self._profiles and identity not in working and self._is_lost(variant):
                # The variant is back in the catalog, but the cache has dropped its file meanwhile.
                del self._profiles[identity]
            is_new = identity not in self._profiles
            backing_off = ask_upstream and self._backoff.remaining(identity, clock.now())
            if backing_off or not (
                is_new or (variant in self._reserves and self._is_lost(variant))
            ):
                continue
            try:
                await self._measure(network, variant, ask_upstream)
                found_new |= is_new
            except (InputError, OSError) as error:
                absent = isinstance(error, NotAvailable)
                if not ask_upstream and not absent and not variant.built_in:
                    raise
                self._backoff.failed(identity, clock.now())
                self._failures[identity] = str(error)
                is_expected = absent or str(error) in self._warned
                report = log.debug if is_expected else log.warning
                report("%s", error)
                self._warned.add(str(error))
        if not ask_upstream:
            await self._measure_stand_ins(network, tasks)
        return found_new

    async def _measure_stand_ins(self, network: Network, tasks: list[str]) -> None:
        for task in tasks:
            for variant in self._stand_ins(network, task):
                if not self._is_ready(variant):
                    with contextlib.suppress(InputError, OSError):
                        await self._measure(network, variant, ask_upstream=False)

    def with_stand_ins(self, network: Network) -> Network:
        network, substitutes = network.as_written, {}
        for task in network.tasks_at(self._name):
            if kept := [*filter(self._is_ready, self._stand_ins(network, task))]:
                substitutes[task] = (*filter(self._is_ready, network.variants(task)), *kept)
        return replace(network, substitutes=substitutes) if substitutes else network

    def adopt(self, network: Network) -> None:
        self._working.replace(self._ready(network))
        self._awaited = {
            task: [v for v in self._wanted(network.as_written, [task]) if not self._is_ready(v)]
            for task in network.substitutes
        }
        self._reserves = self._smallest(network)

    def _ready(self, network: Network) -> Variants:
        tasks = network.tasks_at(self._name)
        return {task: tuple(filter(self._is_ready, network.variants(task))) for task in tasks}

    def _smallest(self, network: Network) -> list[Variant]:
        budget_mb = network.nodes[self._name].memory_mb
        found = (
            min(ready, key=self._memory_mb) for ready in self._ready(network).values() if ready
        )
        return [v for v in found if budget_mb is None or self._memory_mb(v) <= budget_mb]

    async def _measure(self, network: Network, variant: Variant, ask_upstream: bool) -> None:
        path = await self._files.get(network, variant, ask_upstream)
        profile = await asyncio.to_thread(measure, variant, path, self._device)
        self._profiles[_identity(variant)], self._paths[_identity(variant)] = profile, path
        # Reserve the file at once, so that the next download does not evict it.
        self._reserves += [v for v in self._smallest(network) if v not in self._reserves]

    def _wanted(self, network: Network, tasks: list[str]) -> list[Variant]:
        budget_mb = network.nodes[self._name].memory_mb
        device = replace(self._device, budget_mb=budget_mb)
        return [] if budget_mb == 0 else variants_for(device, network, tasks)

    def _stand_ins(self, network: Network, task: str) -> list[Variant]:
        # A repository has no node to wait for. It refuses a catalog whose files it lacks.
        if self._name in network.repositories[task]:
            return []
        before, wanted = self._working.by_task.get(task, ()), self._wanted(network, [task])
        return stand_ins(network.tasks[task], before, wanted, self._is_ready)

    def _is_ready(self, variant: Variant) -> bool:
        return variant.runnable and _identity(variant) in self._profiles

    def _is_lost(self, variant: Variant) -> bool:
        """Return whether the file that the variant was measured with has been deleted."""
        return not self._paths[_identity(variant)].exists()

    def _memory_mb(self, variant: Variant) -> float:
        return self._profiles[_identity(variant)].memory_mb

    def performance(self, network: Network, variant: Variant) -> Performance | None:
        profile = self._profiles.get(_identity(variant)) if variant.runnable else None
        return as_performance(profile) if profile else None

    async def load(
        self, network: Network, model: Model, variant: Variant, pinned: bool
    ) -> OnnxRunner:
        profile = self._profiles[_identity(variant)]
        path = await self._files.get(network, variant)
        worker = self._shared_worker or self._new_worker()
        try:
            engine = await self._open(variant, path, profile, worker)
        except InputError as error:
            if not profile.tuning:
                raise
            log.warning("%s runs without %s: %s", variant.name, ", ".join(profile.tuning), error)
            engine = await self._open(variant, path, replace(profile, tuning=()), worker)
        if engine.batch < profile.batch:
            # An earlier release measured this, and did not check the results of batches.
            log.warning("%s gives other results in a batch, so it is not batched", variant.name)
            profile = await asyncio.to_thread(measure, variant, path, self._device, fresh=True)
            self._profiles[_identity(variant)] = profile
        copy = OnnxRunner(engine, profile, worker, self._slowdown, self._loader)
        self._copies = self._open_copies() | {copy: path}
        return copy

    async def _open(
        self, variant: Variant, path: Path, profile: Profile, worker: DeviceWorker
    ) -> Engine:
        device = replace(self._device, tuning=profile.tuning)
        opening = self._loader.submit(Engine, variant, path, device, profile.batch)
        engine = await asyncio.wrap_future(opening)
        if engine.replays:
            await asyncio.wrap_future(worker.threads.submit(engine.record))
        return engine

    def _new_worker(self) -> DeviceWorker:
        if self._device.is_cpu:
            return DeviceWorker(self._decoding, self._slowdown, self._device.side_by_side)
        return AcceleratorWorker(self._decoding, self._slowdown)

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        network = network.as_written
        for variant in runnable_variants(network, network.tasks):
            if variant.key == key:
                try:
                    path = await self._files.get(network, variant)
                except NotAvailable:
                    return None
                return path, await asyncio.to_thread(self._files.store.digest, variant)
        return None

    def _repository_is_up(self, network: Network, task: str) -> bool:
        hop = self._upstream.next_hop(task)
        return self._name in network.repositories[task] or bool(hop and hop.offers.get(task))

    def _open_copies(self) -> dict[OnnxRunner, Path]:
        return {copy: path for copy, path in self._copies.items() if not copy.closed}

    def _files_in_use(self) -> set[Path]:
        return {*self._open_copies().values(), *(self._paths[_identity(v)] for v in self._reserves)}
