"""The slot loop: tell the policy what has happened, and have the pool hold what it decides.

A slot ends when its time is up. It ends early, for a policy that asks for that, when demand surges
or when requests go unserved. Each reason may end slots only less and less often.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from infida.network import Site
from infida.node import tuning
from infida.node.exchange.query import Head
from infida.node.peers.wire import ProbeBatch
from infida.node.planning.accuracies import EntryAccuracies, OwnAudits
from infida.node.planning.holdings import Holdings
from infida.node.planning.relay import relay
from infida.node.planning.shortfalls import Shortfalls
from infida.node.planning.state import SavedState, StateFile, carried_over, held_models
from infida.node.requests.accounting import Accounting
from infida.node.routing.table import Table, Tables
from infida.node.scheduling.timers import wait_for
from infida.node.telemetry.logs import log
from infida.placement import Decision, Policy, Probe, Reply, RequestType, Usage
from infida.placement.registry import find_policy
from infida_base import chance, clock
from infida_base.backoff import Backoff

_LONGEST_PROBE_SECONDS = 3.0
# One request in a tenth of a second does not show a rate of ten.
_LEAST_RATE_SECONDS = 1.0
_RECOVERED = object()
_SAVE_SECONDS, _SAVE_SECONDS_AFTER_CHANGE = 30.0, 1.0


class Slots:
    holdings: Holdings
    _shortfalls: Shortfalls

    def __init__(
        self,
        policy_name: str,
        tables: Tables,
        accounting: Accounting,
        state_file: StateFile,
        as_now: Callable[[Site], Site],
        looks_first: Callable[[str], bool],
        audits: OwnAudits,
    ) -> None:
        """`as_now` gives the models the speed and accuracy that they have had lately."""
        self.policy_name, self.slot = policy_name, 0
        self.policy: Policy | None = None
        """None until the node has measured its models."""
        self._policy_class = find_policy(policy_name)
        self._tables, self._accounting, self._state_file = tables, accounting, state_file
        self._as_now, self._looks_first = as_now, looks_first
        self._audits, self._accuracies = audits, EntryAccuracies(tables, audits)
        self._urgent, self._planned, self._backoff = asyncio.Event(), asyncio.Event(), Backoff()
        self._rates: dict[RequestType, tuple[float, float]] = {}
        """Each type's last rate, and when it was measured."""
        self._lacking: object = None
        self._limited: set[str] = set()
        """The tasks that other nodes could not serve in full at the last plan."""
        self._saved_at, self._saved_copies = -math.inf, np.zeros(0, dtype=np.int64)
        self._relays: set[asyncio.Task[object]] = set()

    def adopt(self, site: Site, fresh: bool = False) -> None:
        """Start the policy for a new or changed site. Saved state is kept where it applies."""
        first = self.policy is None
        state = (None if fresh else self._state_file.read()) if first else self._state()
        if first and state is not None:
            self._audits.restore(state.audits)
        policy = self.policy = self._policy_class(site, chance.generator())
        self._shortfalls = Shortfalls(site, self._tables, self._accounting, self._looks_first)
        self.holdings = Holdings(site, self._tables, self._shortfalls, policy.allows_fallbacks)
        if state is None or state.policy != self.policy_name:
            return self.holdings.apply(policy.decide(), f"{self.policy_name} starts so")
        try:
            policy.restore(state.learned)
        except Exception as error:
            self._state_file.set_aside(f"the policy cannot use it ({error!r})")
            self.policy = self._policy_class(site, chance.generator())
        self.slot = state.slot
        reason = "held before the restart" if first else "the network or its models changed"
        return self.holdings.apply(Decision(carried_over(state.held, site)), reason)

    async def run(self) -> None:
        ended = clock.now()
        while True:
            # Sleep a second at most, so that a changed slot length applies at once.
            while (left := ended + self._tables.network.spec.slot_seconds - clock.now()) > 0:
                if self._should_end_early():
                    break
                await wait_for(self._urgent, min(left, 1.0) + 0.001)
            ended = clock.now() + min(max(left, -0.01), 0)
            planned, self._planned = self._planned, asyncio.Event()
            try:
                await self._end_slot(early=left > 0)
            except Exception:
                log.exception("policy %s failed; the node keeps its models", self.policy_name)
            planned.set()
            self.slot += 1
            changed = not np.array_equal(self.holdings.decision.copies, self._saved_copies)
            interval = _SAVE_SECONDS_AFTER_CHANGE if changed else _SAVE_SECONDS
            if clock.now() > self._saved_at + interval:
                await self.save()

    async def answer(self, batch: ProbeBatch) -> list[Reply | None]:
        if self.policy is None or not self.policy.uses_probes:
            return [None] * len(batch.probes)
        self._accuracies.hear(batch.probes)
        for probe in batch.probes if batch.passed and self.policy.site.budget_mb else ():
            if (
                probe.unserved_share > tuning.URGENT_SHARE
                and probe.task in self.policy.site.by_task
            ):
                self._hurry(probe.task)
        return await relay(batch, self.policy, self._tables)

    def count_need(self, table: Table, head: Head, requests: int = 1) -> bool:
        """True if the request is counted here, and so is no ordinary demand."""
        policy = self.policy
        if policy is None:
            return False
        return self._shortfalls.count_need(table, head, requests) and policy.values_needs

    def may_load(self, table: Table, head: Head) -> bool:
        """Whether a model that this node lacks for the request could be loaded at once."""
        if (policy := self.policy) is None or self._tables.pool.suspended:
            return False
        models = self._shortfalls.models_for(table, head)
        asks = (
            policy.plans_for_refusals
            or policy.allows_fallbacks
            or table.owner in policy.site.pinned
        )
        return asks and bool(models) and not any(model.variant in table.local for model in models)

    def may_plan_for(self, table: Table, head: Head) -> bool:
        return self.may_load(table, head) and (
            self._urgent.is_set()
            or not self._backoff.remaining(self._key(table, head), clock.now())
        )

    async def plan_for(self, table: Table, head: Head) -> None:
        """Returns once the pool knows what to load for the request, if anything."""
        assert self.policy is not None
        if table.owner in self.policy.site.pinned or not self.policy.plans_for_refusals:
            self.holdings.apply()
            if not self._tables.pool.loading(table.owner):
                self._may(self._key(table, head))
        elif self._hurry(self._key(table, head)):
            await self._planned.wait()

    async def save(self) -> None:
        if self.policy is not None:
            self._saved_at, self._saved_copies = clock.now(), self.holdings.decision.copies
            await asyncio.to_thread(self._state_file.write, self._state())

    def _key(self, table: Table, head: Head) -> object:
        return self._shortfalls.models_for(table, head), bool(table.elsewhere())

    def _may(self, reason: object) -> bool:
        if allowed := not self._backoff.remaining(reason, clock.now()):
            self._backoff.failed(reason, clock.now())
        return allowed

    def _hurry(self, reason: object) -> bool:
        if self._policy_class.plans_for_refusals and self._may(reason):
            self._urgent.set()
        return self._urgent.is_set()

    def _should_end_early(self) -> bool:
        assert self.policy is not None
        policy, counts, holdings = self.policy, self._accounting.slot_counts, self.holdings
        # Memory for a lacking model may also come free because another task needs less.
        shortfalls, lacking, failed = self._shortfalls, holdings.lacking(), holdings.failed()
        others = lacking and (shortfalls.required(), [*shortfalls.upstream_shares()])
        before, self._lacking = self._lacking, (lacking, failed, others)
        if self._lacking != before and (lacking or failed):
            holdings.apply()
            if policy.plans_for_refusals:
                self._urgent.set()
        seconds, is_long = counts.seconds, policy.site.slot_seconds >= tuning.LONG_SLOT_SECONDS
        if policy.decides_early and is_long and seconds >= tuning.SHORTEST_SLOT_SECONDS:
            if self._limited and self._limited - shortfalls.upstream_shares().keys():
                self._hurry(_RECOVERED)
            for kind, count in counts.so_far(policy.site).items():
                usual = self._rates.get(kind, (0.0, 0.0))[0] * seconds
                if count >= tuning.SURGE_REQUESTS + tuning.SURGE_FACTOR * usual and self._may(
                    kind.task
                ):
                    return True
                if counts.shares(kind.task)["unserved"] > tuning.URGENT_SHARE:
                    self._hurry(kind.task)
        return self._urgent.is_set()

    async def _end_slot(self, early: bool) -> None:
        policy, holdings, shortfalls = self.policy, self.holdings, self._shortfalls
        assert policy is not None
        is_urgent = self._urgent.is_set()
        self._urgent.clear()
        costs = {task: self._tables[task].cost_above_ms() for task in self._tables.network.tasks}
        usage = self._accounting.slot_counts.end_slot(holdings.site, holdings.held(), costs)
        usage = replace(usage, early=early)
        probes = self._accuracies.with_own(self._probes(usage))
        site, usage = self._accuracies.applied_to(holdings.site, usage)
        site = policy.site = self._as_now(site)
        needs = shortfalls.needs() if policy.values_needs else ()
        usage = replace(usage, needs=needs, upstream_shares=shortfalls.upstream_shares())
        self._limited = {*usage.upstream_shares}
        if policy.plans_for_refusals:
            required = [
                models for models in shortfalls.required() if models[0].task in site.by_task
            ]
            usage = replace(
                usage,
                required=[[*map(site.position, models)] for models in required],
                failed=holdings.failed(),
            )
        policy.observe(usage)
        timeout = min(site.slot_seconds / 2, _LONGEST_PROBE_SECONDS)
        relaying = asyncio.create_task(self.answer(ProbeBatch(probes, timeout, hops=0)))
        self._relays.add(relaying)
        relaying.add_done_callback(self._relays.discard)
        # The way up may be silent. Requests that wait for this plan cannot wait for its replies.
        hurried = asyncio.create_task(asyncio.sleep(0) if is_urgent else self._urgent.wait())
        await asyncio.wait([relaying, hurried], return_when=asyncio.FIRST_COMPLETED)
        hurried.cancel()
        if relaying.done():
            relaying.result()
        if policy is self.policy:
            holdings.apply(policy.decide(), self.policy_name, usage, self.slot)

    def _probes(self, usage: Usage) -> list[Probe]:
        """A type's rate is over the time since its last probe, which early slots may have split."""
        site, now, probes = self.holdings.site, clock.now(), []
        rates = self._rates if usage.early else {}
        for kind, count in usage.arrived.items():
            seconds = usage.seconds
            if usage.early:
                since = self._rates.get(kind, (0.0, now))[1]
                seconds = max(seconds, min(now - since, site.slot_seconds), _LEAST_RATE_SECONDS)
            rates[kind] = count / seconds, now
            if kind.entry == site.name:
                unserved = self._accounting.slot_counts.shares(kind.task)["unserved"]
                probes.append(
                    Probe(*kind, count / seconds, seconds=seconds, unserved_share=unserved)
                )
        self._rates = rates
        return probes

    def _state(self) -> SavedState:
        assert self.policy is not None
        held = held_models(self.holdings.site, self.holdings.decision.copies)
        state = SavedState(policy=self.policy_name, slot=self.slot, held=held, learned={})
        state.audits = self._audits.state()
        try:
            state.learned = dict(self.policy.state())
        except Exception:
            log.exception("policy %s failed to give its state", self.policy_name)
        return state
