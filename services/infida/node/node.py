"""A node's parts, put together, and its life from start to drain."""

import asyncio
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from time import monotonic

from infida.network import Network
from infida.node.admission import Admission
from infida.node.adverts import Adverts
from infida.node.dispatch import Dispatcher
from infida.node.emulated import EmulatedRuntime
from infida.node.journal import Journal
from infida.node.logs import log
from infida.node.pool import Item, Pool
from infida.node.routes import Routes
from infida.node.runtime import Runner, Runtime
from infida.node.settings import Settings
from infida.node.slots import Slots
from infida.node.state import StateFile
from infida.node.upstream import Upstream
from infida_models.errors import InputError

TICK_SECONDS = 0.5
DRAIN_SECONDS = 7.0
# Long enough for a request that a stopping neighbour accepted to arrive here.
_QUIET_SECONDS = 0.5
_READY_WITH_SOME_TASKS_SECONDS = 15.0


class Node:
    def __init__(self, settings: Settings, network: Network, secret: str) -> None:
        self.name = settings.name
        self.settings = settings
        self.journal = Journal(self.name)
        self.admission = Admission(self.journal.counters)
        self.upstream = Upstream(settings, secret, self._changed)
        self.runtime = self._open_runtime(network, secret)
        self.pool = Pool(self._load, self._changed)
        self.routes = Routes(network, self.name, self.runtime, self.pool, self.upstream)
        self.adverts = Adverts(self.routes)
        self.dispatcher = Dispatcher(
            self.name, network.emulated, self.routes, self.pool, self.upstream, self.journal
        )
        state_file = StateFile(network, self.name)
        self.slots = Slots(
            settings.policy, self.routes, self.runtime, self.pool, self.journal, state_file
        )
        self.refused_change = ""
        """Why the files on disk are not the ones in force."""
        self._started = monotonic()
        self._was_whole = False

    @property
    def network(self) -> Network:
        return self.routes.network

    def unavailable_tasks(self) -> list[str]:
        return [task for task in self.network.tasks if not self.routes[task].options]

    def not_ready(self) -> str | None:
        """Why the node should get no traffic, if so."""
        if self.admission.draining:
            return "the node is stopping"
        if self.slots.policy is None:
            return "the node is fetching and measuring its models"
        missing = self.unavailable_tasks()
        self._was_whole |= not missing
        # Once running, a node that is cut off is still worth what it can serve alone.
        settled = self._was_whole or monotonic() > self._started + _READY_WITH_SOME_TASKS_SECONDS
        if not missing or (settled and len(missing) < len(self.network.tasks)):
            return None
        return f"no node that can be reached has a model for: {', '.join(missing)}"

    async def run(self) -> None:
        """Serve until cancelled. Raises InputError if the node cannot start."""
        stamps = self._file_stamps()
        self.upstream.adopt(self.network)
        duties = [asyncio.create_task(self.pool.run()), asyncio.create_task(self._tick())]
        try:
            await self.runtime.survey(self.network)
            self._adopt(self.network)
            duties.append(asyncio.create_task(self.slots.run()))
            duties.append(asyncio.create_task(self._follow_files(stamps)))
            duties.append(asyncio.create_task(self._find_models()))
            await asyncio.gather(*duties)
        finally:
            for duty in duties:
                duty.cancel()
            self.upstream.close()

    async def drain(self) -> None:
        """Turn clients away, finish what was accepted here or downstream, and save."""
        admission, began = self.admission, monotonic()
        admission.draining = True
        self.adverts.announce_draining()
        while monotonic() < began + DRAIN_SECONDS and (  # noqa: ASYNC110
            admission.tickets or monotonic() < max(began, admission.last_admitted) + _QUIET_SECONDS
        ):
            await asyncio.sleep(0.05)
        await self.slots.save()

    def _open_runtime(self, network: Network, secret: str) -> Runtime:
        if network.emulated:
            return EmulatedRuntime(network, self.name)
        from infida.node.real import RealRuntime

        return RealRuntime(self.settings, network, self.upstream, secret)

    async def _load(self, item: Item) -> Runner:
        return await self.runtime.load(self.network, item.model, item.variant, item.pinned)

    def _changed(self, task: str) -> None:
        self.routes.forget(task)
        self.adverts.changed(task)

    def _all_changed(self, tasks: Iterable[str]) -> None:
        for task in tasks:
            self._changed(task)

    def _adopt(self, network: Network) -> None:
        """Put a surveyed network in force, or raise and keep the old one."""
        site = network.site(self.name, partial(self.runtime.performance, network))
        if site.models and 0 < site.budget_mb < (least := site.sizes_mb.min()):
            log.warning(
                "no model fits this node: the smallest needs %.0f MB; raise memory_mb", least
            )
        old = self.network
        try:
            self._route_by(network)
            self.slots.adopt(site, self.settings.fresh)
        except Exception:
            self._route_by(old)
            raise

    def _route_by(self, network: Network) -> None:
        self._all_changed(self.network.tasks)
        self.routes.network = network
        self.upstream.adopt(network)

    async def _tick(self) -> None:
        last = monotonic()
        while True:
            await asyncio.sleep(TICK_SECONDS)
            now = monotonic()
            self.journal.counters.sample(now)
            held = self.pool.offered.items()
            moved = {q for q in {held.queue for _, held in held} if q.tick(now - last, now)}
            self.upstream.tick(had_requests=self.admission.last_admitted > last)
            retimed = self.runtime.tick()
            self._all_changed(i.model.task for i, h in held if retimed or h.queue in moved)
            last = now

    async def _find_models(self) -> None:
        """Take up variants as they become available, from upstream or from a later pull."""
        while True:
            try:
                if await self.runtime.survey(self.network, ask_upstream=True):
                    self._adopt(self.network)
            except Exception as error:
                log.warning("cannot use the new models: %s", error)
            await asyncio.sleep(1)

    def _file_stamps(self) -> list[tuple[int, int] | None]:
        return [_stamp(self.network.path), _stamp(self.network.catalog.path)]

    async def _follow_files(self, applied: list[tuple[int, int] | None]) -> None:
        seen = applied
        while True:
            await asyncio.sleep(1)
            # Only a file that has stood still for a second: an editor may be half-way through.
            steady, seen = seen, self._file_stamps()
            if seen == steady != applied:
                applied = seen
                await self._reload()

    async def _reload(self) -> None:
        try:
            network = await asyncio.to_thread(self.settings.load_network)
            self._check_needs_no_restart(network)
            if (network.fingerprint, network.catalog) != (
                self.network.fingerprint,
                self.network.catalog,
            ):
                await self.runtime.survey(network)
                self._adopt(network)
                log.info(
                    "the changed network file or catalog is in force (%s)", network.fingerprint
                )
            self.refused_change = ""
        except Exception as error:
            self.refused_change = str(error)
            log.error("refused the changed file and kept the old one: %s", error)

    def _check_needs_no_restart(self, new: Network) -> None:
        def fixed(network: Network) -> dict[str, object]:
            spec, node = network.spec, network.nodes[self.name]
            return {
                "runtime": spec.runtime,
                "compute": spec.compute,
                "device": node.device,
                "threads": node.threads,
                "address": self.settings.address(network),
            }

        for key, value in fixed(self.network).items():
            if fixed(new)[key] != value:
                raise InputError(f"a change to the {key} of '{self.name}' needs a restart")


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
