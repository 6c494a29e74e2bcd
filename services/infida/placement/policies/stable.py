"""`infida-stable`: each node holds what adds most gain, and changes only when that is worth it.

Probes carry up what the nodes below can serve and at what cost, and replies carry down the same for
the nodes above. So a node knows what each of its choices is worth to the whole path, and solves its
own knapsack. `docs/stable-placement.md` has the reasoning and the evidence.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from infida.network import Model, Site
from infida.placement.bundle_choice import Fees, choose_bundles
from infida.placement.bursts import Allowance, at_levels, bursty_share
from infida.placement.claims import Rank
from infida.placement.floods import Flood
from infida.placement.messages import Probe, Quote, Reply
from infida.placement.policy import Copies, Decision, Policy, RequestType
from infida.placement.request_types import LARGE_CHANGE, SMALL_CHANGE, RequestTypes
from infida.placement.reserving import reserve
from infida.placement.valuation import Valuation

# Plan again now and then, to catch slow drift.
REVIEW_CHANCE = 0.02
# After this many changes of plan, further ones cost more. The count decays each slot.
FREE_MOVES = 4
MOVE_DECAY = 0.02


class _Conditions(NamedTuple):
    """The measurements of a live node that a plan depends on."""

    models: tuple[Model, ...]
    repository_cost_ms: Mapping[str, float]
    free_time: float
    way_up: Mapping[str, float]
    limits: object
    """This changes with the claims, the failed models, and those that have not loaded yet."""

    def far_from(self, then: "_Conditions") -> bool:
        pairs = zip(self.models, then.models, strict=True)
        has_other_models = self.models is not then.models and any(
            _far(a.capacity_rps, b.capacity_rps) or a.accuracy != b.accuracy for a, b in pairs
        )
        shares, before = self.way_up, then.way_up
        return (
            self.limits != then.limits
            or abs(self.free_time - then.free_time) > SMALL_CHANGE
            or has_other_models
            or shares.keys() != before.keys()
            or any(abs(share - before[task]) > SMALL_CHANGE for task, share in shares.items())
            or any(
                _far(c, then.repository_cost_ms.get(t, 0))
                for t, c in self.repository_cost_ms.items()
            )
        )


class Stable(Policy):
    uses_probes = decides_early = values_needs = plans_for_refusals = True

    # These are shares and numbers of slots, so they suit any load and any network.
    payback_slots: ClassVar[float] = 100
    """A load costs its loading time plus one slot of gain. It must repay that in this time."""
    eviction_margin: ClassVar[float] = 0.012
    """Evicting all memory must add this share to the gain. A part must add its proportion."""
    turn_chance: ClassVar[float] = 0.5
    """A node plans with this chance after a small change. If all did, they would oscillate."""
    wait_slots: ClassVar[int] = 2
    """After a shift, a node waits this many slots for the nodes below it to move first."""
    first_requests: ClassVar[float] = 200
    """A node ignores the models above it until it has seen this many requests."""
    rent_share: ClassVar[float] = 1
    """A node adds this share of the worth of its device's time to its quotes."""
    headroom: ClassVar[float] = 0.05
    """A full bundle is taken to lose this share of its gain to random arrivals."""
    repeat_move_penalty: ClassVar[float] = 1.5
    """Loading costs more, by this exponent, when a node keeps changing its plan."""

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        super().__init__(site, rng)
        self._types = RequestTypes()
        self._wanted: Copies | None = None
        self._allowance, self._flood = Allowance(), Flood()
        self._unsettled = False
        self._trusts_above = False
        self._moves = 0.0
        self._slots_waited = 0
        self._free_time = 1.0
        """This is the share of a shared device's time that pinned models leave."""
        self._planned_for = _Conditions(site.models, {}, 1.0, {}, None)

    def climb(self, probe: Probe) -> Probe | Reply:
        if probe.task not in self.site.by_task:
            return probe
        known, is_news = self._types.hear(probe, self.site)
        self._unsettled |= is_news
        moving = probe.moving or (known.shifted and self.site.budget_mb > 0)
        if not known.own and moving == probe.moving:
            return probe
        return replace(probe, quotes=probe.quotes + known.own, moving=moving)

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        if (known := self._types.get(RequestType(probe.task, probe.entry))) is None:
            return reply
        self._unsettled |= reply.quotes != known.above
        known.above, known.replies_due = reply.quotes, 0
        if not known.own:
            return reply
        return Reply(reply.worst_needed_cost, (), reply.quotes + known.own, reply.repository_rps)

    def decide(self) -> Decision:
        site, usage = self.site, self.usage
        most = site.max_copies.copy()
        most[[*usage.failed]] = usage.held[[*usage.failed]]
        # Until the first plan, keep what the node has: it may just have reloaded it.
        wanted = _fitting(
            site, np.minimum(usage.held if self._wanted is None else self._wanted, most)
        )
        if not ((self._types or usage.needs or usage.claims) and usage.repository_cost_ms):
            return Decision(wanted)

        share = min(usage.seconds / site.slot_seconds, 1.0) if usage.early else 1.0
        change, now = self._follow_slot(share, wanted)
        is_urgent = self._is_urgent(wanted)
        is_urgent |= self._flood.follow(site, *self._types.rates_and_refusals())
        # An empty node does not wait, because it has nothing to evict.
        may_wait = change > LARGE_CHANGE and self._slots_waited < self.wait_slots and wanted.any()
        if may_wait and not is_urgent and self._types.are_moving_below():
            self._slots_waited += 1
            return Decision(wanted)
        self._slots_waited = 0
        chance = self.turn_chance if self._unsettled else share * REVIEW_CHANCE
        is_due = is_urgent or usage.needs or change > LARGE_CHANGE or self._wanted is None
        if is_due or self.rng.random() < chance:
            wanted = self._wanted = self._plan(wanted, most, now.way_up)
            self._planned_for = now
        return Decision(wanted)

    def state(self) -> dict[str, Any]:
        return {"demand": self._types.saved()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._types.restore(state.get("demand", []), self.site)

    def take_over(self, earlier: Self) -> None:
        # Without the old quotes, the other nodes would load models for what this one still serves.
        self._types.take_over(earlier._types, self.site)
        holders = (self.site.holders.get(task, task) for task in earlier._flood.tasks)
        self._flood.tasks = frozenset(task for task in holders if task in self.site.by_task)
        self._allowance, self._free_time = earlier._allowance, earlier._free_time

    def _follow_slot(self, share: float, wanted: Copies) -> tuple[float, _Conditions]:
        """Let this share of a slot pass. Return the change in demand since the last plan."""
        site, usage = self.site, self.usage
        change, has_shifted, requests = self._types.end_slot(site, share)
        # Without this, the first node to load a popular task would always keep it.
        trusts_above = requests >= self.first_requests
        self._unsettled |= has_shifted or trusts_above != self._trusts_above
        self._trusts_above = trusts_above
        self._allowance.end_slot(share)
        self._free_time += share * (max(1 - usage.pinned_busy, 0.01) - self._free_time) / 4
        limits = usage.claims, usage.failed, (wanted > usage.held).tobytes(), site.budget_mb
        costs = usage.repository_cost_ms
        now = _Conditions(site.models, costs, self._free_time, usage.upstream_shares, limits)
        self._unsettled |= change > SMALL_CHANGE or now.far_from(self._planned_for)
        if change > LARGE_CHANGE:
            self._moves = 0.0
        else:
            self._moves *= 1 - share * MOVE_DECAY
        return change, now

    def _is_urgent(self, wanted: Copies) -> bool:
        """Return whether the plan must not wait, because requests may go unserved without it."""
        site, usage = self.site, self.usage
        if usage.reassessed:
            return True
        if not self._unsettled:
            return False
        models = (site.models[position] for position in wanted.nonzero()[0])
        names = {(model.task, model.variant) for model in models}
        return (
            bool(usage.limited or usage.failed)
            or any(known.unserved_below for known in self._types.values())
            or any(c.rank is Rank.ONLY_WAY or not c.is_met_by(site, names) for c in usage.claims)
        )

    def _plan(self, wanted: Copies, most: Copies, way_up: Mapping[str, float]) -> Copies:
        site, usage = self.site, self.usage
        tasks = [site.models[position].task for position in wanted.nonzero()[0]]
        tasks += (site.holders.get(claim.task, claim.task) for claim in usage.claims)
        tasks += (need.task for need in usage.needs)
        streams, costs = self._types.streams(site, usage, tasks, way_up, self._trusts_above)
        if not streams:
            return wanted
        demands = {kind: known.demand for kind, known in self._types.items()}
        valuation, bursty = Valuation(site, streams, costs, most), bursty_share(demands.values())
        levels = []
        if bursty > SMALL_CHANGE and not site.shared:
            levels = [Valuation(site, each, costs, most) for each in at_levels(streams, demands)]
            valuation.limits = levels[-1].limits

        quickest = self._flood.quickest(site, wanted, most)
        reserved = reserve(valuation, usage.claims, quickest, wanted, most)
        repeats = max(self._moves - FREE_MOVES + 1, 1) ** self.repeat_move_penalty
        factor = self._allowance.fee_factor(bursty) * repeats
        fees = Fees(self.payback_slots, self.eviction_margin, self.headroom, factor)
        before = valuation.table(wanted)
        after = choose_bundles(
            valuation, levels, before, reserved, usage, fees, self._free_time, way_up
        )
        self._unsettled = not np.array_equal(before, after)
        if self._unsettled:
            self._moves += 1
        evicted_mb = float((np.maximum(before - after, 0) * valuation.sizes_mb).sum())
        self._allowance.evicted(bursty * evicted_mb / (site.budget_mb or 1))

        # Do not offer other nodes a model whose load is late.
        held = usage.held
        ready = np.minimum(after, valuation.table(np.where(wanted > held, held, most)))
        for kind, quotes in valuation.quotes(ready, self._free_time, self.rent_share).items():
            if _differ(quotes, self._types[kind].own):
                self._types[kind].own = quotes
        return valuation.copies(after)


def _fitting(site: Site, copies: Copies) -> Copies:
    """Return as much of `copies` as the budget allows, giving up the largest models first."""
    while copies @ site.sizes_mb > site.budget_mb:
        copies[np.argmax(site.sizes_mb * (copies > 0))] -= 1
    return copies


def _far(new: float, old: float) -> bool:
    return not math.isclose(new, old, rel_tol=SMALL_CHANGE)


def _differ(new: tuple[Quote, ...], old: tuple[Quote, ...]) -> bool:
    """Return whether quotes differ enough to send. A change makes the whole path plan again."""
    return len(new) != len(old) or not all(
        math.isclose(a.cost_ms, b.cost_ms, abs_tol=0.5)
        and math.isclose(a.rate_rps, b.rate_rps, rel_tol=SMALL_CHANGE)
        and math.isclose(a.rent_ms, b.rent_ms, rel_tol=SMALL_CHANGE, abs_tol=0.5)
        for a, b in zip(new, old, strict=True)
    )
