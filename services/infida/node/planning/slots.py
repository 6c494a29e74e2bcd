"""The slot loop: tell the policy what has happened, and have the pool hold what it decides.

A slot ends when its time is up. It ends early, for a policy that asks for that, when demand surges,
when requests go unserved, or after an edit. Each reason may end slots only less and less
often.
"""

import asyncio
import math
from collections.abc import Callable

import numpy as np

from infida.network import Model, Network, Site
from infida.node import tuning
from infida.node.config.settings import Settings
from infida.node.exchange.query import Head
from infida.node.peers.wire import ProbeBatch
from infida.node.planning.accuracies import OwnAudits
from infida.node.planning.briefing import Briefing
from infida.node.planning.claims import Claims
from infida.node.planning.failures import Failures
from infida.node.planning.holdings import Holdings, Verdict
from infida.node.planning.relay import relay
from infida.node.planning.shortfalls import Shortfalls
from infida.node.planning.starting import Start, Starter
from infida.node.planning.state import SavedState, StateFile, held_models
from infida.node.requests.accounting import Accounting
from infida.node.requests.escalations import Escalations
from infida.node.routing.table import Table, Tables
from infida.node.scheduling.timers import wait_for
from infida.placement import Policy, Reply, Usage
from infida.placement.claims import Claim
from infida_base import clock
from infida_base.backoff import Backoff

_LONGEST_PROBE_SECONDS = 3.0
_WAY_UP = object()
_SAVE_SECONDS, _SAVE_SECONDS_AFTER_CHANGE = 30.0, 1.0


class Slots:
    def __init__(
        self,
        settings: Settings,
        tables: Tables,
        accounting: Accounting,
        escalations: Escalations,
        audits: OwnAudits,
        state_file: StateFile,
        at_present_speed: Callable[[Model], Model],
    ) -> None:
        self.policy_name, self.slot = settings.policy, 0
        self.policy: Policy | None = None
        """This is None until the node has measured its models."""
        self.failures = Failures(settings.policy)
        self._tables, self._accounting = tables, accounting
        self._audits, self._state_file = audits, state_file
        self._starter = Starter(settings.policy, state_file, settings.fresh)
        self._shortfalls = Shortfalls(tables, accounting, escalations)
        self.claims = Claims(tables, accounting, escalations, self._shortfalls, audits)
        self.holdings = Holdings(tables.pool, self.claims)
        parts = self._shortfalls, self.claims, self.holdings
        self._briefing = Briefing(tables, accounting, escalations, audits, at_present_speed, *parts)
        self._urgent, self._planned, self._backoff = asyncio.Event(), asyncio.Event(), Backoff()
        self._lacking: object = None
        self._ends_early = False
        self._saved_at, self._saved_copies = -math.inf, np.zeros(0, dtype=np.int64)
        self._relays: set[asyncio.Task[object]] = set()

    def prepare(self, network: Network, site: Site) -> Start:
        """Start the policy for a new or changed site. This may raise, and changes nothing."""
        if self.policy is None:
            return self._starter.first(network, site)
        before = self._tables.network
        return self._starter.after_edit(before, network, site, self.policy, self.holdings)

    def adopt(self, start: Start) -> None:
        """Put in force what `prepare` has returned. The tables must have the new network."""
        # The next decision may be a whole slot away, and the edit may have made room for more.
        if self.policy not in (None, start.policy) and _decides_early(start.policy):
            self._ends_early = True
        network, self.policy = self._tables.network, start.policy
        if start.saved is not None:
            self._audits.restore(start.saved.audits)
            self.slot = start.saved.slot if start.saved.policy == self.policy_name else 0
        self._accounting.slot_counts.keep(network.tasks)
        self._briefing.adopt(start.successors)
        self.claims.adopt(start.site)
        self.holdings.adopt(network, start.site, start.items, start.successors)
        if start.verdict is not None:
            self.holdings.decide(start.verdict)
        self._apply()

    async def run(self) -> None:
        ended = clock.now()
        while True:
            # Sleep a second at most, so that a changed slot length applies at once.
            while (left := ended + self._tables.network.spec.slot_seconds - clock.now()) > 0:
                with self.failures.noted("watching"):
                    self._watch()
                if self._urgent.is_set() or self._ends_early:
                    break
                await wait_for(self._urgent, min(left, 1.0) + 0.001)
            ended = clock.now() + min(max(left, -0.01), 0)
            planned, self._planned = self._planned, asyncio.Event()
            with self.failures.noted("deciding"):
                await self._end_slot(early=left > 0)
            if self.failures.has_failed("deciding"):
                # The node now grants the claims itself, so that every task can still be served.
                with self.failures.noted("watching"):
                    self._apply()
            planned.set()
            recent_seconds = max(tuning.RECENT_SECONDS, 2 * self.holdings.site.slot_seconds)
            self.failures.forget_before(clock.now() - recent_seconds)
            self.slot += 1
            changed = not np.array_equal(self.holdings.decision.copies, self._saved_copies)
            interval = _SAVE_SECONDS_AFTER_CHANGE if changed else _SAVE_SECONDS
            if clock.now() > self._saved_at + interval:
                await self.save()

    async def answer(self, batch: ProbeBatch) -> list[Reply | None]:
        """Take another node's probes through this node and beyond, and return their replies."""
        if batch.probes:
            with self.failures.noted("relaying"):
                return await self._relay(batch)
        return [None] * len(batch.probes)

    def count_need(self, table: Table, head: Head, requests: int = 1) -> bool:
        """Return whether the request is counted as a need, and so is no ordinary demand."""
        if (policy := self.policy) is None:
            return False
        return self.claims.count_need(table, head, requests) and policy.values_needs

    def may_load(self, table: Table, head: Head) -> bool:
        """Return whether a model that this node lacks for the request could be loaded at once."""
        if (policy := self.policy) is None or self._tables.pool.suspended:
            return False
        models = self.claims.models_for(table, head)
        would = policy.plans_for_refusals or self._fills_in or table.holder in policy.site.pinned
        return would and bool(models) and not any(model.variant in table.local for model in models)

    def may_plan_for(self, table: Table, head: Head) -> bool:
        return self.may_load(table, head) and (
            self._urgent.is_set()
            or not self._backoff.remaining(self._key(table, head), clock.now())
        )

    async def plan_for(self, table: Table, head: Head) -> None:
        """Return once the pool knows what to load for the request, if anything."""
        assert self.policy is not None
        if table.holder in self.policy.site.pinned or not self.policy.plans_for_refusals:
            self._apply()
            if not self._tables.pool.loading(table.holder):
                self._may(self._key(table, head))
        elif self._hurry(self._key(table, head)):
            await self._planned.wait()

    def hold_for_audits(self, task: str, variant: str) -> None:
        if self.claims.add_for_audits(task, variant):
            self._apply()

    async def save(self) -> None:
        if self.policy is None:
            return
        self._saved_at, self._saved_copies = clock.now(), self.holdings.decision.copies
        held = held_models(self.holdings.site, self._saved_copies)
        state = SavedState(policy=self.policy_name, slot=self.slot, held=held, learned={})
        with self.failures.noted("saving"):
            state.audits = self._audits.state()
            state.learned = dict(self.policy.state())
        await asyncio.to_thread(self._state_file.write, state)

    @property
    def _fills_in(self) -> bool:
        """Return whether the node adds models to the policy's decision, where claims need them."""
        assert self.policy is not None
        return self.policy.allows_fallbacks or self.failures.has_failed("deciding")

    def _apply(self) -> None:
        assert self.policy is not None
        self.holdings.apply(self.policy, self._fills_in)

    def _key(self, table: Table, head: Head) -> object:
        variants = tuple(model.variant for model in self.claims.models_for(table, head))
        return table.task.name, variants, bool(table.elsewhere())

    def _may(self, reason: object) -> bool:
        """Return whether this reason may end the slot now. If so, its next pause is longer."""
        if self._backoff.remaining(reason, clock.now()):
            return False
        self._backoff.failed(reason, clock.now())
        return True

    def _hurry(self, reason: object) -> bool:
        assert self.policy is not None
        if self.policy.plans_for_refusals and self._may(reason):
            self._urgent.set()
        return self._urgent.is_set()

    def _watch(self) -> None:
        """Look for a reason to end the slot early."""
        assert self.policy is not None
        policy, holdings, site = self.policy, self.holdings, self.holdings.site
        claims = [*self.claims.binding()]
        lacking, failed = holdings.lacking(claims), holdings.failed()
        # Memory for a lacking model may also come free because another task needs less.
        others = lacking and (claims, [*self._shortfalls.upstream_shares(site)])
        before, self._lacking = self._lacking, (lacking, failed, others)
        if self._lacking != before and (lacking or failed):
            self._apply()
            if policy.plans_for_refusals:
                self._urgent.set()
        counts = self._accounting.slot_counts
        if not _decides_early(policy) or counts.seconds < tuning.SHORTEST_SLOT_SECONDS:
            return
        if self._way_up_has_changed(site, claims):
            self._hurry(_WAY_UP)
        rates = self._briefing.rates
        needs = self.claims.valued_needs() if policy.values_needs else []
        if any(self._may(holder) for holder in rates.surging_needs(needs)):
            self._ends_early = True
            return
        for kind, count in counts.so_far(site).items():
            if rates.is_surge(kind, count, counts.seconds) and self._may(kind.task):
                self._ends_early = True
                return
            sharers = self._tables.network.sharers[kind.task]
            if counts.shares(sharers)["unserved"] > tuning.URGENT_SHARE:
                self._hurry(kind.task)

    def _way_up_has_changed(self, site: Site, claims: list[Claim]) -> bool:
        """Return whether it has recovered, or leaves much more to a claimed model here."""
        before = self._briefing.upstream_shares
        if not (before or claims):
            return False
        shares = self._shortfalls.upstream_shares(site)
        for holder in {site.holders.get(claim.task, claim.task) for claim in claims}:
            left_before, left = 1 - before.get(holder, 1.0), 1 - shares.get(holder, 1.0)
            if left > tuning.URGENT_SHARE + tuning.SURGE_FACTOR * left_before:
                return True
        return bool(before.keys() - shares.keys())

    async def _end_slot(self, early: bool) -> None:
        policy, is_urgent = self.policy, self._urgent.is_set()
        assert policy is not None
        self._urgent.clear()
        self._ends_early = False
        policy.site, usage, probes = self._briefing.end_slot(policy, early)
        policy.observe(usage)
        timeout = min(policy.site.slot_seconds / 2, _LONGEST_PROBE_SECONDS)
        relaying = asyncio.create_task(self.answer(ProbeBatch(probes, timeout, hops=0)))
        self._relays.add(relaying)
        relaying.add_done_callback(self._relays.discard)
        # The way up may be silent. Requests that wait for this plan cannot wait for its replies.
        hurried = asyncio.create_task(asyncio.sleep(0) if is_urgent else self._urgent.wait())
        await asyncio.wait([relaying, hurried], return_when=asyncio.FIRST_COMPLETED)
        hurried.cancel()
        # An edit may have replaced the policy meanwhile.
        if policy is self.policy:
            self.holdings.decide(self._verdict(policy, usage))
            self.holdings.apply(policy, policy.allows_fallbacks)

    def _verdict(self, policy: Policy, usage: Usage) -> Verdict:
        rates_rps: dict[str, float] = {}
        for (task, _), count in usage.arrived.items():
            rates_rps[task] = rates_rps.get(task, 0.0) + count / usage.seconds
        return Verdict(policy.decide(), "", self.slot, self.policy_name, rates_rps, usage.limited)

    async def _relay(self, batch: ProbeBatch) -> list[Reply | None]:
        if (policy := self.policy) is None or not policy.uses_probes:
            return [None] * len(batch.probes)
        self._briefing.accuracies.hear(batch.probes)
        if batch.passed and policy.site.budget_mb:
            for probe in batch.probes:
                holder = policy.site.holders.get(probe.task, probe.task)
                if probe.unserved_share > tuning.URGENT_SHARE and holder in policy.site.by_task:
                    self._hurry(holder)
        return await relay(batch, policy, self._tables)


def _decides_early(policy: Policy) -> bool:
    return policy.decides_early and policy.site.slot_seconds >= tuning.LONG_SLOT_SECONDS
