"""The node: its parts, and how it starts, changes its network and drains."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from infida.network import Model, Network
from infida.node.audits.auditor import Auditor
from infida.node.audits.report import Report
from infida.node.audits.runs import Runs
from infida.node.audits.saving import FrameFolder
from infida.node.config.credentials import Credentials
from infida.node.config.reloading import Reloader
from infida.node.config.settings import Settings
from infida.node.exchange.query import Head, Query
from infida.node.execution.emulated_runtime import EmulatedRuntime
from infida.node.execution.pool import Loadable, Pool
from infida.node.execution.queues import Queue
from infida.node.execution.runtime import Runner, Runtime
from infida.node.execution.slowdown import Slowdown
from infida.node.execution.stand_ins import WorkingVariants
from infida.node.execution.watchdog import DeviceHung, Watchdog
from infida.node.peers.adverts import Adverts
from infida.node.peers.upstream import Neighbours, Upstream
from infida.node.planning.slots import Slots
from infida.node.planning.state import StateFile
from infida.node.requests.accounting import Accounting
from infida.node.requests.admission import Admission, Request
from infida.node.requests.context import RequestContext
from infida.node.requests.dispatch import Dispatch
from infida.node.requests.door import Door
from infida.node.requests.escalations import Escalations
from infida.node.requests.states import OnOutcome
from infida.node.requests.trials import Trials
from infida.node.routing.table import Tables
from infida.node.telemetry.logs import log
from infida_base import clock

TICK_SECONDS = 0.5
DRAIN_SECONDS = 7.0
# Long enough for a request that a stopping neighbour accepted to arrive here.
_QUIET_SECONDS = 0.5
_READY_WITH_SOME_TASKS_SECONDS = 15.0


class Node:
    def __init__(
        self,
        settings: Settings,
        network: Network,
        credentials: Credentials,
        runtime: Runtime | None = None,
        state_file: StateFile | None = None,
    ) -> None:
        """Without `runtime` and `state_file`, the node uses this machine's device and disk."""
        self.name = settings.name
        self.settings = settings
        self.accounting = Accounting(self.name)
        self.admission = Admission(self.accounting.counters)
        self.upstream = Upstream(settings, credentials, self._changed)
        self.slowdown = Slowdown()
        self.runtime = runtime or self._open_runtime(network)
        self.pool = Pool(self._load, self._models_changed)
        self.watchdog = Watchdog(self.runtime, self.pool)
        self.tables = Tables(network, self.name, self.slowdown, self.pool, self.upstream)
        self.adverts = Adverts(network, self.name, self.tables.reachable)
        folder = settings.save_frames
        frames = FrameFolder(folder, settings.save_frames_mb) if folder else None
        self.escalations, self.auditor = Escalations(), Auditor(self.name, network, frames)
        self.slots = Slots(
            settings,
            self.tables,
            self.accounting,
            self.escalations,
            self.auditor,
            state_file or StateFile(network, self.name),
            self._at_present_speed,
        )
        parts = self.tables, self.runtime, self.accounting, self.slots, self.escalations
        context = RequestContext(self.name, *parts, self._changed, self._expects_news)
        self.audit_runs = Runs(context, self.slots)
        self.audits = Report(self.auditor, self.tables, self.slots)
        self.reloader = Reloader(settings, network, self)
        self._trials = Trials(network, self.name, self._can_serve)
        self.door = Door(context, self.admission, lambda task: self._trials.serving(task))
        self._special = self._trials.concerned | self.auditor.concerned
        """These tasks have a trial, audits or second looks. Others pay only one set lookup."""
        self.problem_sources: list[Callable[[], list[str]]] = [
            self.reloader.problems,
            self.runtime.problems,
            self.slots.failures.problems,
            lambda: self._trials.problems(),
            self.audits.problems,
        ]
        """Each function returns lines for the `problems` of the node's status."""
        if frames:
            self.problem_sources.append(frames.problems)
        self._started = clock.now()
        self._served_all_tasks = False

    @property
    def network(self) -> Network:
        return self.tables.network

    def serve(self, request: Request, head: Head, image: bytes, done: OnOutcome) -> None:
        """Start on a request whose image has arrived. It may end before this returns."""
        query = head.query
        if not query.via and (self.door.crowded or query.source or query.task in self._special):
            try:
                head, done = self._enter(head, image, done)
            except Exception as error:
                request.leave(error)
                return done(error)
        return Dispatch(self.door, request, head, image, done).start()

    def _enter(self, head: Head, image: bytes, done: OnOutcome) -> tuple[Head, OnOutcome]:
        """Take a client's request through the steps that only its entry node has."""
        if self.door.crowded:
            head = self.door.marked(head)
        if head.query.task in self._trials.concerned:
            head, done = self._trials.enter(head, done)
        if head.query.source or head.query.task in self.auditor.concerned:
            head, done = self.auditor.enter(head, image, done)
        return head, done

    def unavailable_tasks(self) -> list[str]:
        tasks = self.network.written_tasks
        return [task for task in tasks if not self.tables.has_options(self._trials.serving(task))]

    def _can_serve(self, task: str) -> bool:
        """Return whether the task has a model in reach, or one that this node can load at once."""
        table = self.tables[task]
        return bool(table.options) or self.slots.may_load(table, Head(Query(), 0))

    def not_ready(self) -> str | None:
        """Return why the node should get no traffic, or None if it is ready."""
        if self.admission.draining:
            return "the node is stopping"
        if self.watchdog.problem:
            return self.watchdog.problem
        if self.slots.policy is None:
            return "the node is fetching and measuring its models"
        missing = self.unavailable_tasks()
        self._served_all_tasks |= not missing
        # Once it has started, a node that is cut off stays ready for the tasks that it can serve.
        # It loads a model for one only when a request comes, and an unready node gets none.
        loadable = (self._can_serve(self._trials.serving(task)) for task in missing)
        settled = (
            self._served_all_tasks or clock.now() > self._started + _READY_WITH_SOME_TASKS_SECONDS
        )
        if not missing or (
            settled and (len(missing) < len(self.network.written_tasks) or any(loadable))
        ):
            return None
        return f"no node that can be reached has a model for: {', '.join(missing)}"

    async def run(self) -> None:
        """Serve until cancelled. Raise InputError if the node cannot start, or DeviceHung."""
        self.upstream.adopt(self.upstream.prepare(self.network))
        jobs = [asyncio.create_task(self.pool.run()), asyncio.create_task(self._tick())]
        # A removed key must stop working also while the first models are fetched.
        jobs.append(asyncio.create_task(self.reloader.follow()))
        try:
            await self.measure(self.network)
            self.adopt(self.network)
            self.reloader.started.set()
            jobs.append(asyncio.create_task(self.slots.run()))
            jobs.append(asyncio.create_task(self._find_models()))
            jobs.append(asyncio.create_task(self.auditor.run(self.audit_runs)))
            await asyncio.gather(*jobs)
        finally:
            for job in jobs:
                job.cancel()
            self.upstream.close()

    async def drain(self) -> None:
        """Refuse new clients, finish what was accepted here or downstream, and save."""
        admission, began = self.admission, clock.now()
        admission.draining = True
        self.adverts.announce_draining()
        while clock.now() < began + DRAIN_SECONDS and (  # noqa: ASYNC110
            admission.requests or clock.now() < max(began, admission.last_admitted) + _QUIET_SECONDS
        ):
            await asyncio.sleep(0.05)
        await self.slots.save()

    def _open_runtime(self, network: Network) -> Runtime:
        if network.emulated:
            return EmulatedRuntime(network, self.name)
        from infida.node.execution.onnx_runtime import OnnxRuntime

        working = WorkingVariants(StateFile(network, self.name).path.with_suffix(".models"))
        return OnnxRuntime(self.settings, network, self.upstream, self.slowdown, working)

    def _at_present_speed(self, model: Model) -> Model:
        factor = self.slowdown.of(model.variant, lasting=True)
        rps = min(model.capacity_rps / factor, self.runtime.decoding_rps)
        return replace(model, inference_ms=model.inference_ms * factor, capacity_rps=rps)

    async def _load(self, item: Loadable) -> Runner:
        return await self.runtime.load(self.network, item.model, item.variant, item.pinned)

    def _expects_news(self) -> bool:
        return self.upstream.is_catching_up() or self.reloader.is_changing()

    def _changed(self, *tasks: str) -> None:
        for task in tasks:
            self.tables.forget(task)
            self.adverts.changed(task)

    def _models_changed(self, holder: str) -> None:
        self._changed(*self.network.sharers.get(holder, ()))

    async def measure(self, network: Network) -> None:
        await self.runtime.measure_variants(network)

    def adopt(self, network: Network) -> None:
        """Switch to a network whose variants are measured, or raise and change nothing."""
        network = self.runtime.with_stand_ins(network)
        site = network.site(self.name, partial(self.runtime.performance, network))
        neighbours = self.upstream.prepare(network)
        start = self.slots.prepare(network, site)

        # Only the steps above can refuse a network. The rest runs no policy and never waits.
        before = self.network
        self._route_by(neighbours)
        self.slots.adopt(start)
        self.runtime.adopt(network)
        self._changed(*before.tasks, *network.tasks)
        if site.models and 0 < site.budget_mb < (least := site.sizes_mb.min()):
            log.warning(
                "no model fits this node: the smallest needs %.0f MB; raise memory_mb", least
            )

    def restrict(self, network: Network) -> None:
        """Switch to a network that differs only in rights. The models and the policy stay."""
        network = replace(network, substitutes=self.network.substitutes)
        self._route_by(self.upstream.prepare(network))
        if self.slots.policy is not None:
            self.slots.claims.follow_needs()
        self._changed(*network.tasks)

    def _route_by(self, neighbours: Neighbours) -> None:
        before, network = self.network, neighbours.network
        self.tables.adopt(network)
        self.adverts.network = network
        self.upstream.adopt(neighbours)
        self.door.adopt(before, network)
        self.escalations.keep(network.tasks)
        self.auditor.adopt(network)
        self._trials = Trials(network, self.name, self._can_serve)
        self._special = self._trials.concerned | self.auditor.concerned

    async def _tick(self) -> None:
        last = clock.now()
        while True:
            await asyncio.sleep(TICK_SECONDS)
            now = clock.now()
            self.accounting.counters.sample(now)
            self.door.tick(now)
            for queue, stretch in self._stretches().items():
                self._changed(*queue.tick(now - last, now, stretch))
            had_requests = self.admission.last_admitted > last
            self.upstream.tick(now - last, had_requests, self.adverts.has_listeners)
            if avoiding := self.tables.tasks_that_avoid():
                self._changed(*self.tables.forgive(now))
            for task in avoiding:
                self.adverts.changed(task)
            self.adverts.announce_uplinks(self.upstream.uplinks())
            if self.slowdown.tick() | self.watchdog.tick(now):
                self.pool.suspended = self.watchdog.problem is not None
                self._changed(*self.network.tasks)
            if self.watchdog.gives_up(now):
                stopped = DeviceHung(self.watchdog.problem)
                await self.drain()
                raise stopped
            last = now

    def _stretches(self) -> dict[Queue, float]:
        """Return for each queue how many times longer decoding takes than its quickest model."""
        stretches: dict[Queue, float] = {}
        decoding_rps = self.runtime.decoding_rps
        for item, held in self.pool.offered.items():
            stretch = item.model.capacity_rps / decoding_rps / self.slowdown.of(item.model.variant)
            stretches[held.queue] = max(stretch, stretches.get(held.queue, 1.0))
        return stretches

    async def _find_models(self) -> None:
        """Start using variants as their files appear, from upstream or from a later pull."""
        while True:
            try:
                if await self.runtime.measure_variants(self.network, ask_upstream=True):
                    self.adopt(self.network)
            except Exception as error:
                log.warning("cannot use the new models: %s", error)
            await asyncio.sleep(1)
