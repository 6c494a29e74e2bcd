"""The runtime for real models: ONNX Runtime, with profiles that the node measures itself."""

import asyncio
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path

from infida.network import Model, Network, Performance
from infida.network.schema import TaskSpec
from infida.node.errors import RequestError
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
from infida.node.peers.upstream import Upstream
from infida.node.settings import Settings
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.backoff import Backoff
from infida_base.errors import InputError
from infida_models.catalog import Variant
from infida_models.profiling.profiles import Profile, measure
from infida_models.runtime.engine import Engine
from infida_models.vision.decoding import decode
from infida_models.vision.formats import ImageError

_Reserve = tuple[float, Path, Variant]


def _identity(variant: Variant) -> object:
    """What its speed and memory depend on."""
    return variant.key, variant.name, variant.input


class OnnxRuntime:
    def __init__(
        self,
        settings: Settings,
        network: Network,
        upstream: Upstream,
        slowdown: Slowdown,
    ):
        self._name, self._upstream = settings.name, upstream
        self._device = node_device(settings, network)
        self.description = self._device.description
        self._files = ModelFiles(settings.name, upstream, self._files_in_use)
        self._profiles: dict[object, Profile] = {}
        self._backoff = Backoff()
        self._warned: set[str] = set()
        self._decoding = DecodingQueue(self._device.threads)
        self._new_worker = partial(
            DeviceWorker, self._decoding, slowdown, self._device.side_by_side
        )
        self._shared_worker = self._new_worker() if network.spec.compute == "shared" else None
        self._loader = background_threads("loading")
        self._copies: dict[OnnxRunner, Path] = {}
        self._reserves: dict[str, _Reserve] = {}
        """By task, the memory and the file of its smallest variant, which an outage will need."""
        self._slowdown = slowdown

    @property
    def decoding_rps(self) -> float:
        return self._decoding.capacity_rps

    def problems(self) -> list[str]:
        lost = {variant.name for _, path, variant in self._reserves.values() if not path.exists()}
        return [f"the file of {name}, which an outage needs, was deleted" for name in sorted(lost)]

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
        budget_mb = network.nodes[self._name].memory_mb
        has_room, device = budget_mb != 0, replace(self._device, budget_mb=budget_mb)
        tasks = [
            task
            for task in network.tasks
            if has_room and (not ask_upstream or self._repository_is_up(network, task))
        ]
        found_new = False
        self._reserves = {
            task: kept
            for task, kept in self._reserves.items()
            if task in network.tasks and kept[2] in network.variants(task)
        }
        # The least accurate is usually the smallest, and an outage needs that one first.
        for variant in sorted(variants_for(device, network, tasks), key=lambda v: v.accuracy):
            identity = _identity(variant)
            backing_off = ask_upstream and self._backoff.remaining(identity, clock.now())
            if backing_off or (identity in self._profiles and not self._is_lost(variant)):
                continue
            try:
                path = await self._files.get(network, variant, ask_upstream)
                profile = await asyncio.to_thread(measure, variant, path, self._device)
            except (InputError, OSError) as error:
                absent = isinstance(error, NotAvailable)
                if not ask_upstream and not absent and not variant.built_in:
                    raise
                self._backoff.failed(identity, clock.now())
                (log.debug if absent or str(error) in self._warned else log.warning)("%s", error)
                self._warned.add(str(error))
            else:
                found_new |= identity not in self._profiles
                self._profiles[identity] = profile
                self._reserve(network, variant, (profile.memory_mb, path, variant))
        return found_new

    def _is_lost(self, variant: Variant) -> bool:
        """Whether the file that an outage will need has been deleted."""
        return any(
            kept == variant and not path.exists() for _, path, kept in self._reserves.values()
        )

    def _reserve(self, network: Network, variant: Variant, offer: _Reserve) -> None:
        budget_mb = network.nodes[self._name].memory_mb
        for task in network.tasks:
            if variant in network.variants(task) and (budget_mb is None or offer[0] <= budget_mb):
                self._reserves[task] = min(
                    offer, self._reserves.get(task, offer), key=itemgetter(0)
                )

    def performance(self, network: Network, variant: Variant) -> Performance | None:
        profile = self._profiles.get(_identity(variant)) if variant.runnable else None
        return as_performance(profile) if profile else None

    async def load(
        self, network: Network, model: Model, variant: Variant, pinned: bool
    ) -> OnnxRunner:
        profile = self._profiles[_identity(variant)]
        path = await self._files.get(network, variant)
        engine = await asyncio.wrap_future(
            self._loader.submit(Engine, variant, path, self._device, profile.batch)
        )
        if engine.batch < profile.batch:
            # An earlier release measured this, and did not check the results of batches.
            log.warning("%s gives other results in a batch, so it is not batched", variant.name)
            profile = await asyncio.to_thread(measure, variant, path, self._device, fresh=True)
            self._profiles[_identity(variant)] = profile
        worker = self._shared_worker or self._new_worker()
        copy = OnnxRunner(engine, profile, worker, self._slowdown)
        self._copies = self._open_copies() | {copy: path}
        return copy

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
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
        return {*self._open_copies().values(), *(path for _, path, _ in self._reserves.values())}
