"""The slot loop: at the end of each slot, ask the policy what to hold and tell the pool."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from infida.network import Model, Site
from infida.node.control.extras import Extras
from infida.node.control.fallbacks import Fallbacks
from infida.node.control.need_counts import NeedCounts
from infida.node.control.relay import relay, repository_cost_ms
from infida.node.control.repository_load import RepositoryLoad
from infida.node.control.state import HeldModel, SavedState, StateFile
from infida.node.control.surges import Surges
from infida.node.execution.pool import Loadable, Pool, Reason
from infida.node.peers.wire import ProbeBatch
from infida.node.query import Head
from infida.node.requests.accounting import Accounting
from infida.node.requests.ranking import Rankings
from infida.node.telemetry.logs import log
from infida.placement import Decision, Policy, Probe, Reply, RequestType, Usage
from infida.placement.link_price import REFUSAL_MS
from infida.placement.policy import Copies
from infida.placement.registry import checked_copies, find_policy
from infida_base import chance, clock

_LONGEST_PROBE_SECONDS = 3.0
_SAVE_SECONDS = 30.0
_ROOM_FOR_FALLBACK = "another task's requests cannot be forwarded"
_SAVE_SECONDS_AFTER_CHANGE = 1.0


class Slots:
    def __init__(
        self,
        policy_name: str,
        rankings: Rankings,
        as_now: Callable[[Model], Model],
        pool: Pool,
        accounting: Accounting,
        state_file: StateFile,
    ) -> None:
        self.policy_name = policy_name
        self.slot = 0
        self.decision = Decision(np.zeros(0, dtype=np.int64))
        self.policy: Policy | None = None
        """None until the node has measured its models."""
        self._policy_class = find_policy(policy_name)
        self._rankings, self._as_now, self._pool = rankings, as_now, pool
        self._accounting, self._state_file = accounting, state_file
        self._fallbacks, self._surges = Fallbacks(), Surges()
        self._repository_load = RepositoryLoad()
        self._items: list[Loadable] = []
        self._pinned: list[Loadable] = []
        self._saved_at, self._saved_copies = -math.inf, self.decision.copies

    def adopt(self, site: Site, fresh: bool = False) -> None:
        """Start the policy for a new or changed site. Saved state is kept where it applies."""
        first = self.policy is None
        state = (None if fresh else self._state_file.read()) if first else self._state()
        policy = self._policy_class(site, chance.generator())
        self.policy, self._profiled = policy, site
        self._extras, self._need_counts = Extras(), NeedCounts()
        self._items = [self._item(model, pinned=False) for model in site.models]
        self._pinned = [self._item(model, pinned=True) for model in site.pinned.values()]
        if state is not None and state.policy == self.policy_name:
            try:
                self.policy.restore(state.learned)
            except Exception as error:
                self._state_file.set_aside(f"the policy cannot use it ({error!r})")
                self.policy = self._policy_class(site, chance.generator())
            self.slot = state.slot
            reason = "held before the restart" if first else "the network or its models changed"
            self._apply(Decision(_carried_over(state.held, site)), lambda item, loading: reason)
        else:
            self._apply(self.policy.decide(), lambda item, loading: f"{self.policy_name} starts so")

    async def run(self) -> None:
        ended = clock.now()
        while True:
            # Sleep a second at most, so that a changed slot length applies at once.
            while (left := ended + self._rankings.network.spec.slot_seconds - clock.now()) > 0:
                if self._demand_surges():
                    break
                await asyncio.sleep(min(left, 1.0) + 0.001)
            ended = clock.now() + min(max(left, -0.01), 0)
            try:
                await self._end_slot(early=left > 0)
            except Exception:
                log.exception("policy %s failed; the node keeps its models", self.policy_name)
            self.slot += 1
            changed = not np.array_equal(self.decision.copies, self._saved_copies)
            interval = _SAVE_SECONDS_AFTER_CHANGE if changed else _SAVE_SECONDS
            if clock.now() > self._saved_at + interval:
                await self.save()

    async def answer(self, batch: ProbeBatch) -> list[Reply | None]:
        if self.policy is None or not self.policy.uses_probes:
            return [None] * len(batch.probes)
        return await relay(batch, self.policy, self._rankings, self._repository_load)

    def needs_fallback(self, task: str, cut_off: bool) -> bool:
        """Load a model for a task that cannot be forwarded. True while one is on its way."""
        if self.policy is None or not self.policy.allows_fallbacks or self._rankings[task].local:
            return False
        if self._fallbacks.need(task, cut_off, clock.now()):
            self._apply(self.decision, lambda item, loading: _ROOM_FOR_FALLBACK)
        return self._pool.expects(task, pinned=False)

    def could_load_fallback(self, task: str) -> bool:
        if self.policy is None or not self.policy.allows_fallbacks:
            return False
        site = self._profiled
        return any(site.sizes_mb[each] <= site.budget_mb for each in site.by_task.get(task, ()))

    def count_needs(self, task: str, head: Head, upstream_cost_ms: float | None) -> None:
        """Count a request with needs, given the cost of the best model upstream for them."""
        if self.policy is None:
            return
        site = self._profiled
        for model in self._meeting_needs(task, head):
            if model in self._extras:
                self._extras.use(model, clock.now())
        positions = site.by_task.get(task, ())
        meeting = tuple(each for each in positions if _meets(site.models[each], head))
        if self.policy.values_needs and (upstream_cost_ms is None or len(meeting) < len(positions)):
            if upstream_cost_ms is None:
                upstream_cost_ms = repository_cost_ms(self._rankings, task) + REFUSAL_MS
            entry = head.query.via[0] if head.query.via else site.name
            self._need_counts.count(RequestType(task, entry), meeting, upstream_cost_ms)

    def load_for_needs(self, task: str, head: Head) -> bool:
        """Load a model that meets the needs, into free memory. True while one is on its way."""
        if self.policy is None:
            return False
        if task not in self._profiled.pinned and not self.policy.allows_fallbacks:
            return False
        for model in self._meeting_needs(task, head):
            if model not in self._extras:
                self._extras.use(model, clock.now())
                self._apply(self.decision, self._reason)
            if self._pool.is_loading(self._item(model, pinned=False)):
                return True
        return False

    def _meeting_needs(self, task: str, head: Head) -> list[Model]:
        """The cheapest first."""
        site = self._profiled
        models = [site.models[each] for each in site.by_task.get(task, ())] or site.spare
        meeting = [model for model in models if model.task == task and _meets(model, head)]
        return sorted(meeting, key=lambda model: model.cost_ms(site.alpha))

    async def save(self) -> None:
        if self.policy is not None:
            self._saved_at, self._saved_copies = clock.now(), self.decision.copies
            await asyncio.to_thread(self._state_file.write, self._state())

    def _demand_surges(self) -> bool:
        if self.policy is None or not self.policy.decides_early:
            return False
        site, counts = self._profiled, self._accounting.slot_counts
        return self._surges.should_end(counts.so_far(site), counts.seconds, site.slot_seconds)

    async def _end_slot(self, early: bool) -> None:
        policy = self.policy
        assert policy is not None
        site = policy.site = self._retimed(self._profiled)
        tasks = self._rankings.network.tasks
        seconds = self._accounting.slot_counts.seconds
        for link in self._rankings.upstream.links:
            link.end_slot(seconds)
        self._repository_load.end_slot(self._repository_capacities_rps())
        costs = {task: repository_cost_ms(self._rankings, task) for task in tasks}
        usage = self._accounting.slot_counts.end_slot(site, self._held(), costs)
        if policy.allows_fallbacks:
            unreachable = {task for task in tasks if not self._rankings[task].upstream_known}
            self._fallbacks.review(clock.now(), _rates_by_task(usage), unreachable)
        rates = self._surges.end_slot(usage.arrived, usage.seconds, site.slot_seconds, early)
        needs, rates = self._need_counts.end_slot(site, usage.seconds, rates)
        arrived = {kind: n for kind, n in usage.arrived.items() if kind in rates}
        policy.observe(replace(usage, arrived=arrived, needs=needs))
        probes = [Probe(*kind, rps) for kind, rps in rates.items() if kind.entry == site.name]
        timeout = min(site.slot_seconds / 2, _LONGEST_PROBE_SECONDS)
        await self.answer(ProbeBatch(probes, timeout, hops=0))
        if policy is self.policy:
            self._apply(policy.decide(), self._reasons(usage))

    def _held(self) -> Copies:
        held = np.zeros(len(self._items), dtype=np.int64)
        for item, offered in self._pool.offered.items():
            for position in self._profiled.by_task.get(item.model.task, ()):
                if self._items[position].model == item.model:
                    held[position] = len(offered.copies)
        return held

    def _retimed(self, site: Site) -> Site:
        if self._rankings.network.emulated:
            return site
        return replace(site, models=tuple(map(self._as_now, site.models)))

    def _repository_capacities_rps(self) -> dict[str, float]:
        """Probes go to one of a task's repositories. The others are taken to be as fast."""
        network = self._rankings.network
        return {
            task: self._as_now(model).capacity_rps * len(network.repositories[task])
            for task, model in self._profiled.pinned.items()
            # An emulated repository has no limit, as in the paper.
            if not network.emulated
        }

    def _item(self, model: Model, pinned: bool) -> Loadable:
        variants = self._rankings.network.variants(model.task)
        return Loadable(model, next(v for v in variants if v.name == model.variant), pinned)

    def _apply(self, decision: Decision, reason: Reason) -> None:
        copies = checked_copies(self._profiled, decision)
        self.decision, self._reason = Decision(copies, decision.fractional), reason
        chosen, copies = copies, self._fallbacks.added_to(copies, self._held(), self._profiled)
        fallbacks = {self._items[i] for i in np.flatnonzero(copies > chosen)}
        wanted = dict.fromkeys(self._pinned, 1)
        wanted |= {self._items[i]: int(copies[i]) for i in np.flatnonzero(copies)}

        free_mb = self._profiled.budget_mb - float(copies @ self._profiled.sizes_mb)
        most_accurate = self._most_accurate()
        for model in most_accurate:
            self._extras.use(model, clock.now())
        fitting = self._extras.fitting(free_mb, {item.model for item in wanted}, clock.now())
        extras = {self._item(model, pinned=False): 1 for model in fitting}
        wanted |= extras

        def explain(item: Loadable, loading: bool) -> str:
            if loading and item.model in most_accurate:
                return "the repository keeps the task's most accurate model"
            if loading and item in extras:
                return "no loaded model met a request's needs"
            if loading and item in fallbacks:
                return "its requests cannot be forwarded"
            if not item.pinned:
                return reason(item, loading)
            return "this node is the task's repository" if loading else "no longer the task's model"

        budget = self._rankings.network.nodes[self._profiled.name].memory_mb
        self._pool.hold(wanted, math.inf if budget is None else budget, explain)

    def _most_accurate(self) -> list[Model]:
        """For the tasks with `keep_most_accurate`, where that is not the repository's model."""
        network, site = self._rankings.network, self._profiled
        asking = {network.holders[t.name] for t in network.spec.tasks if t.keep_most_accurate}
        return [
            max(better, key=lambda model: (model.accuracy, -model.inference_ms))
            for task, usual in site.pinned.items()
            if task in asking
            and (
                better := [m for m in site.spare if m.task == task and m.accuracy > usual.accuracy]
            )
        ]

    def _reasons(self, usage: Usage) -> Reason:
        slot, rates = self.slot, _rates_by_task(usage)

        def reason(item: Loadable, loading: bool) -> str:
            rate = rates.get(item.model.task)
            verdict = f"{self.policy_name} {'chose' if loading else 'dropped'} it in slot {slot}"
            if rate:
                return f"{verdict}, with {rate:,.1f} rps for the task here"
            if loading:
                return f"{verdict}, for the task's earlier or downstream demand"
            return f"{verdict}, with no requests for the task here"

        return reason

    def _state(self) -> SavedState:
        assert self.policy is not None
        held = [
            HeldModel(task=model.task, variant=model.variant, copies=int(count))
            for model, count in zip(self._profiled.models, self.decision.copies, strict=True)
            if count
        ]
        state = SavedState(policy=self.policy_name, slot=self.slot, held=held, learned={})
        try:
            state.learned = dict(self.policy.state())
        except Exception:
            log.exception("policy %s failed to give its state", self.policy_name)
        return state


def _rates_by_task(usage: Usage) -> dict[str, float]:
    rates: dict[str, float] = defaultdict(float)
    for kind, count in usage.arrived.items():
        rates[kind.task] += count / usage.seconds
    return rates


def _meets(model: Model, head: Head) -> bool:
    in_time = head.rtt_ms + model.inference_ms <= head.query.max_latency_ms
    return in_time and model.accuracy >= head.query.min_accuracy


def _carried_over(held: Iterable[HeldModel], site: Site) -> Copies:
    """As many of the copies held before as the site still has and can fit."""
    wanted = {(site.holders.get(m.task, m.task), m.variant): m.copies for m in held}
    copies, free_mb = np.zeros_like(site.max_copies), site.budget_mb
    for position, model in enumerate(site.models):
        count = min(wanted.get((model.task, model.variant), 0), model.max_copies)
        copies[position] = int(min(count, free_mb / model.memory_mb))
        free_mb = max(0.0, free_mb - copies[position] * model.memory_mb)
    return copies
