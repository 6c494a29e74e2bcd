"""The loaded models, under a hard memory budget.

We count memory ourselves, because no runtime option limits a process. Memory is booked before a
load starts, and stays booked until the copy has finished its requests and been freed.
"""

import asyncio
import math
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from infida.network import Model, Network
from infida.node.exchange.errors import ModelFailure
from infida.node.execution.queues import Queue
from infida.node.execution.runtime import Runner, Worker
from infida.node.execution.self_test import run_blank_image
from infida.node.scheduling.timers import wait_for
from infida.node.telemetry.logs import log
from infida.placement.claims import BUDGET_SLACK_MB
from infida_base import clock
from infida_base.backoff import Backoff
from infida_models.catalog import Variant

# A policy evicts other models to try a load again, so it waits this many times longer.
_SHUNNED_RETRIES = 10
_MOST_NAMED_TASKS = 6


@dataclass(frozen=True)
class Loadable:
    """A model that can be loaded. New weights under an old name are a different one."""

    model: Model
    variant: Variant = field(hash=False)
    pinned: bool = False

    @cached_property
    def file(self) -> str | None:
        """Return the model file's name in answers, or None if the variant has only figures."""
        return self.variant.key or None

    def __str__(self) -> str:
        return f"{self.model.task}/{self.model.variant}"


class Copy:
    """One loaded copy. `running` is the number of requests that use it now."""

    __slots__ = ("item", "runner", "running")

    def __init__(self, item: Loadable, runner: Runner) -> None:
        self.item, self.runner, self.running = item, runner, 0


@dataclass(frozen=True, slots=True)
class Offered:
    """The copies of an item that take requests, and their queue."""

    item: Loadable
    copies: list[Copy]
    queue: Queue


Reason = Callable[[Loadable, bool], str]
"""This returns why an item is loaded (True) or evicted (False)."""


class Pool:
    def __init__(
        self,
        load: Callable[[Loadable], Awaitable[Runner]],
        on_change: Callable[[str], None],
    ) -> None:
        self.budget_mb = math.inf
        """This is the budget that applies now. A lower one applies once the excess is unloaded."""
        self.offered: dict[Loadable, Offered] = {}
        self.suspended = False
        """While the device has hung, no model takes requests."""
        self.failures_in_a_row = 0
        """This counts a failed run, and the loads and test runs that have failed after it."""
        self.events: deque[tuple[float, dict[str, Any]]] = deque(maxlen=20)
        self.totals = {"load": 0, "evict": 0, "failure": 0}
        self._sharers: Mapping[str, list[str]] = {}
        self._open = load
        self._on_change = on_change
        self._limit_mb = math.inf
        self._booked: list[float] = []
        self.wanted: Mapping[Loadable, int] = {}
        self._reason: Reason = lambda item, loading: ""
        self._leaving: list[tuple[Copy, str]] = []
        self._queues: dict[Worker, Queue] = {}
        self._backoff = Backoff()
        self._wake = asyncio.Event()
        self._shunned_until: dict[Loadable, float] = {}
        self._being_loaded: Loadable | None = None
        # These indexes keep a node with thousands of models from looking at all for each load.
        self._by_task: defaultdict[str, dict[Loadable, Offered]] = defaultdict(dict)
        self._lacking: dict[Loadable, None] = {}
        self._may_have_surplus = False

    @property
    def used_mb(self) -> float:
        return math.fsum(self._booked)

    def hold(self, wanted: Mapping[Loadable, int], budget_mb: float, reason: Reason) -> None:
        """Set the copies to hold. They are loaded in this order, and others are unloaded."""
        self.wanted, self._limit_mb, self._reason = wanted, budget_mb, reason
        self._lacking = {item: None for item, count in wanted.items() if self.copies(item) < count}
        self._may_have_surplus = True
        self._adopt_budget()
        self._wake.set()

    def rename(self, successors: Mapping[Loadable, Loadable], network: Network) -> None:
        """Keep loaded models under the names that an edit gives them. Call `hold` next."""
        self._sharers = network.sharers
        before, self.offered = self.offered, {}
        self._by_task.clear()
        for item, held in before.items():
            item = successors.get(item, item)
            for copy in held.copies:
                copy.item = item
            self.offered[item] = self._by_task[item.model.task][item] = replace(held, item=item)
        self._shunned_until = {successors.get(i, i): at for i, at in self._shunned_until.items()}
        if self._being_loaded is not None:
            self._being_loaded = successors.get(self._being_loaded, self._being_loaded)
        for queue in self._queues.values():
            queue.keep_lanes(network.tasks)

    def copies(self, item: Loadable) -> int:
        return len(self.offered[item].copies) if item in self.offered else 0

    def offered_for(self, task: str) -> dict[str, Offered]:
        """Return the task's models that take requests, by variant."""
        if self.suspended:
            return {}
        return {item.model.variant: held for item, held in self._by_task.get(task, {}).items()}

    def loading(self, task: str) -> list[Loadable]:
        """Return the task's models that are about to be offered."""
        if self.suspended:
            return []
        return [item for item in self._lacking if item.model.task == task and self._may_try(item)]

    def failed_lately(self) -> list[Loadable]:
        """Return the models that could not be loaded.

        A policy should do without them for a while.
        """
        return [item for item, until in self._shunned_until.items() if until > clock.now()]

    def report_failure(self, copy: Copy, error: Exception) -> None:
        if copy.item in self.offered and copy in self.offered[copy.item].copies:
            self._withdraw(copy, "it failed on a request")
            self._failed(copy.item, "run", error)
            self.failures_in_a_row = self.failures_in_a_row or 1
            self._wake.set()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            if self._may_have_surplus:
                self._withdraw_surplus()
            if self._leaving:
                await self._unload(*self._leaving.pop())
            elif self.failures_in_a_row and self.offered:
                await self._test(next(iter(self.offered.values())).copies[0])
            elif item := next(
                (i for i in self._lacking if self._may_try(i) and self._fits(i)), None
            ):
                await self._load(item)
            else:
                now = clock.now()
                delays = [self._backoff.remaining(item, now) for item in self._lacking]
                await wait_for(self._wake, min(filter(None, delays), default=None))

    async def _test(self, copy: Copy) -> None:
        """Find out whether a run failed because of its model or image, or because of the device."""
        copy.running += 1
        try:
            await run_blank_image(copy.runner)
        except ModelFailure as error:
            self.failures_in_a_row += 1
            self.report_failure(copy, error)
        else:
            self.failures_in_a_row = 0
        finally:
            copy.running -= 1

    def _may_try(self, item: Loadable) -> bool:
        return not self._backoff.remaining(item, clock.now())

    def _fits(self, item: Loadable) -> bool:
        return self.used_mb + item.model.memory_mb <= self._limit_mb + BUDGET_SLACK_MB

    def _withdraw_surplus(self) -> None:
        """Withdraw the copies that are no longer wanted.

        A task's last model stays until its successor is warm, if the memory allows both.
        """
        free_mb = self._limit_mb + BUDGET_SLACK_MB
        free_mb -= sum(item.model.memory_mb * count for item, count in self.wanted.items())
        served = {item.model.task for item in self.wanted if item in self.offered}
        waiting = {item.model.task for item in self.wanted} - served
        self._may_have_surplus = False
        for item, held in list(self.offered.items()):
            kept = self.wanted.get(item, 0)
            if item.model.task in waiting and item.model.memory_mb <= free_mb:
                kept, free_mb = 1, free_mb - item.model.memory_mb
                waiting.remove(item.model.task)
                self._may_have_surplus = True
            for copy in held.copies[kept:]:
                self._withdraw(copy, self._reason(item, False))

    def _set_limit(self, queue: Queue) -> None:
        items = [item for item, held in self.offered.items() if held.queue is queue]
        queue.set_limits([item.model for item in items])
        queue.is_repository = any(item.pinned for item in items)

    def _withdraw(self, copy: Copy, reason: str) -> None:
        offered = self.offered[copy.item]
        offered.copies.remove(copy)
        if not offered.copies:
            del self.offered[copy.item], self._by_task[copy.item.model.task][copy.item]
        if self.copies(copy.item) < self.wanted.get(copy.item, 0):
            self._lacking[copy.item] = None
        worker = copy.runner.worker
        if not any(
            c.runner.worker is worker for held in self.offered.values() for c in held.copies
        ):
            offered.queue.workers.remove(worker)
            del self._queues[worker]
        self._set_limit(offered.queue)
        self._leaving.append((copy, reason))
        self._on_change(copy.item.model.task)

    async def _unload(self, copy: Copy, reason: str) -> None:
        while copy.running:  # noqa: ASYNC110  (an event would cost every request)
            await asyncio.sleep(0.005)
        await copy.runner.close()
        self._booked.remove(copy.item.model.memory_mb)
        self._adopt_budget()
        self._record("evict", copy.item, reason)

    async def _load(self, item: Loadable) -> None:
        reason = self._reason(item, True)
        self._booked.append(item.model.memory_mb)
        self._being_loaded = item
        try:
            runner = await self._open(item)
        except Exception as error:
            item, self._being_loaded = self._being_loaded, None
            self._booked.remove(item.model.memory_mb)
            self._adopt_budget()
            self._failed(item, "load", error)
            if self.failures_in_a_row:
                self.failures_in_a_row += 1
            return
        # An edit may have renamed it meanwhile.
        item, self._being_loaded = self._being_loaded, None
        held = self.offered.get(item) or Offered(
            item, [], self._queues.get(runner.worker) or Queue()
        )
        if runner.worker not in self._queues:
            self._queues[runner.worker] = held.queue
            held.queue.workers.append(runner.worker)
        held.copies.append(Copy(item, runner))
        self.offered[item] = self._by_task[item.model.task][item] = held
        if len(held.copies) >= (count := self.wanted.get(item, 0)):
            self._lacking.pop(item, None)
            self._may_have_surplus |= len(held.copies) > count
        held.queue.add_model(item.model)
        held.queue.is_repository |= item.pinned
        self._record("load", item, reason)
        self._on_change(item.model.task)

    def _adopt_budget(self) -> None:
        if self.used_mb <= self._limit_mb + BUDGET_SLACK_MB:
            self.budget_mb = self._limit_mb

    def _failed(self, item: Loadable, action: str, error: Exception) -> None:
        delay = self._backoff.failed(item, clock.now())
        if action == "load":
            self._shunned_until[item] = clock.now() + _SHUNNED_RETRIES * delay
        self.totals["failure"] += 1
        name = self._name_of(item)
        log.error("%s failed to %s, next try in %g s: %s", name, action, delay, error)

    def _tasks_of(self, item: Loadable) -> str:
        """Name all tasks that share the model, since its holder may have no requests here."""
        tasks = self._sharers.get(item.model.task, [item.model.task])
        return "+".join(tasks) if len(tasks) <= _MOST_NAMED_TASKS else f"{len(tasks)} tasks"

    def _name_of(self, item: Loadable) -> str:
        return f"{self._tasks_of(item)}/{item.model.variant}"

    def _record(self, event: str, item: Loadable, reason: str) -> None:
        self.totals[event] += 1
        model = item.model
        fields = {
            "event": event,
            "task": model.task,
            "tasks": self._tasks_of(item),
            "variant": model.variant,
            "memory_mb": model.memory_mb,
            "reason": reason,
        }
        self.events.append((clock.now(), fields))
        verb = "loaded" if event == "load" else "evicted"
        parts = verb, self._name_of(item), model.memory_mb, reason
        log.info("%s %s (%.0f MB): %s", *parts, extra={"fields": fields})
