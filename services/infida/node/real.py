"""The real runtime: ONNX Runtime, on figures that the node has measured itself."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from time import monotonic

from infida.network import Model, Network, Performance
from infida.node.clock import Backoff
from infida.node.device import DeviceLane, background_threads
from infida.node.inference import RealCopy
from infida.node.logs import log
from infida.node.settings import Settings
from infida.node.shelf import NotAvailable, Shelf
from infida.node.survey import as_performance, node_device, runnable_variants
from infida.node.timings import Timings
from infida.node.upstream import Upstream
from infida_models.catalog import Variant
from infida_models.engine import Engine
from infida_models.errors import InputError
from infida_models.profiles import Profile, measure

_LONGEST_BACKOFF_SECONDS = 60


class RealRuntime:
    def __init__(self, settings: Settings, network: Network, upstream: Upstream, secret: str):
        self._name, self._upstream = settings.name, upstream
        self._device = node_device(settings, network)
        self.description = self._device.description
        self._shelf = Shelf(settings.name, upstream, secret, self._files_in_use)
        self._profiles: dict[tuple[str, str], Profile] = {}
        self._backoff = Backoff(_LONGEST_BACKOFF_SECONDS)
        self._new_lane = partial(DeviceLane, self._device.side_by_side)
        self._shared_lane = self._new_lane() if network.spec.compute == "shared" else None
        # Two at least, so that one huge image does not hold up all the others.
        self._codecs = ThreadPoolExecutor(max(2, self._device.threads), "images")
        self._loader = background_threads("loading")
        self._copies: dict[RealCopy, Path] = {}
        self._timings = Timings()

    async def survey(self, network: Network, ask_upstream: bool = False) -> bool:
        has_room = network.nodes[self._name].memory_mb != 0
        tasks = [
            task
            for task in network.tasks
            if has_room and (not ask_upstream or self._repository_is_up(network, task))
        ]
        news = False
        for variant in runnable_variants(network, tasks):
            identity = (variant.key, variant.name)
            resting = ask_upstream and self._backoff.remaining(identity, monotonic())
            if identity in self._profiles or resting:
                continue
            try:
                path = await self._shelf.get(network, variant, ask_upstream)
                profile = await asyncio.to_thread(measure, variant, path, self._device)
            except (InputError, OSError) as error:
                absent = isinstance(error, NotAvailable)
                if not ask_upstream and not absent and not variant.built_in:
                    raise
                self._backoff.failed(identity, monotonic())
                (log.debug if absent else log.warning)("%s", error)
            else:
                self._profiles[identity], news = profile, True
        return news

    def performance(self, network: Network, variant: Variant) -> Performance | None:
        profile = self._profiles.get((variant.key, variant.name)) if variant.runnable else None
        return as_performance(profile) if profile else None

    def slowdown(self, variant: str, lasting: bool = False) -> float:
        return self._timings.slowdown(variant, lasting)

    def tick(self) -> bool:
        return self._timings.tick()

    async def load(
        self, network: Network, model: Model, variant: Variant, pinned: bool
    ) -> RealCopy:
        profile = self._profiles[variant.key, variant.name]
        path = await self._shelf.get(network, variant)
        engine = await asyncio.wrap_future(
            self._loader.submit(Engine, variant, path, self._device, profile.batch)
        )
        lane = self._shared_lane or self._new_lane()
        copy = RealCopy(engine, profile, lane, self._codecs, self._timings)
        self._copies = self._open_copies() | {copy: path}
        return copy

    async def model_file(self, network: Network, key: str) -> tuple[Path, str] | None:
        for variant in runnable_variants(network, network.tasks):
            if variant.key == key:
                try:
                    path = await self._shelf.get(network, variant)
                except NotAvailable:
                    return None
                return path, await asyncio.to_thread(self._shelf.store.digest, variant)
        return None

    def _repository_is_up(self, network: Network, task: str) -> bool:
        hop = self._upstream.next_hop(task)
        return network.tasks[task].repository == self._name or bool(hop and hop.offers.get(task))

    def _open_copies(self) -> dict[RealCopy, Path]:
        return {copy: path for copy, path in self._copies.items() if not copy.closed}

    def _files_in_use(self) -> set[Path]:
        return set(self._open_copies().values())
