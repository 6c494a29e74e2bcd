"""`infida-stable`: each node holds what adds most gain, and changes only when that is worth it.

Probes carry up what the nodes below can serve and at what cost, and replies carry down the same for
the nodes above. So a node knows what each of its choices is worth to the whole path, and solves its
own knapsack. `docs/stable-placement.md` has the reasoning and the evidence.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from infida.network import Model, Site
from infida.network.site import Floats
from infida.placement.bundles import candidates
from infida.placement.bursts import Allowance, at_levels, bursty_share
from infida.placement.demand import Demand
from infida.placement.floods import Flood
from infida.placement.knapsack import fill_device, fill_memory
from infida.placement.messages import Amount, Probe, Quote, Reply
from infida.placement.needs import NeedValuation, Variants, completed, least_bundles
from infida.placement.policy import Copies, Decision, Policy, RequestType
from infida.placement.routing import refusal_cost_ms
from infida.placement.valuation import TINY, Stream, Valuation, with_limited_way_up

# Changes relative to the last plan. A small one causes a new plan soon, a large one at once.
SMALL_CHANGE = 0.05
LARGE_CHANGE = 0.2
# Plan again now and then, to catch slow drift.
REVIEW_CHANCE = 0.02
# A request type that is expected less often than this a slot is forgotten.
RARE = 1e-3
LOST_REPLIES = 3
# After this many changes of plan, further ones cost more. The count decays each slot.
FREE_MOVES = 4
MOVE_DECAY = 0.02

_SAVED = TypeAdapter(list[tuple[str, str, Amount, Amount, Amount, Amount]])


@dataclass(slots=True)
class _TypeState:
    """What this node knows of one request type."""

    demand: Demand = field(default_factory=Demand)
    rtt_ms: float = 0.0
    below: tuple[Quote, ...] = ()
    above: tuple[Quote, ...] = ()
    own: tuple[Quote, ...] = ()
    unserved_share: float = 0.0
    """At its entry node, if that is another."""
    refused_share: float = 0.0
    """The same, also if this node is its entry."""
    planned_rps: float = 0.0
    slots_due: float = 0.0
    """The time that has passed here, less the time that its probes have covered."""
    replies_due: int = 0
    moving_below: bool = False

    @property
    def shifted(self) -> bool:
        return abs(self.demand.rps - self.planned_rps) > LARGE_CHANGE * self.planned_rps


class _Conditions(NamedTuple):
    """The measurements of a live node that a plan depends on."""

    models: tuple[Model, ...]
    repository_cost_ms: Mapping[str, float]
    free_time: float
    upstream_shares: Mapping[str, float]
    limits: object
    """The required models, the failed ones, and those that have not loaded yet."""

    def far_from(self, then: "_Conditions") -> bool:
        pairs = zip(self.models, then.models, strict=True) if self.models is not then.models else ()
        shares, before = self.upstream_shares, then.upstream_shares
        return (
            self.limits != then.limits
            or abs(self.free_time - then.free_time) > SMALL_CHANGE
            or any(
                _far(a.capacity_rps, b.capacity_rps) or a.accuracy != b.accuracy for a, b in pairs
            )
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
    """Evicting all memory must add this share to the gain; evicting a part, in proportion."""
    turn_chance: ClassVar[float] = 0.5
    """The chance to plan after a small change. If all nodes did, they would oscillate."""
    wait_slots: ClassVar[int] = 2
    """How long, after a shift, a node waits for the nodes below it to move first."""
    first_requests: ClassVar[float] = 200
    """A node ignores the models above it until it has seen this many requests."""
    rent_share: ClassVar[float] = 1
    """How much of the worth of its device's time a node adds to its quotes."""
    headroom: ClassVar[float] = 0.05
    """The share of its gain that a full bundle is taken to lose to random arrivals."""
    repeat_move_penalty: ClassVar[float] = 1.5
    """The exponent by which loading costs more when a node keeps changing its plan."""

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        super().__init__(site, rng)
        self._types: dict[RequestType, _TypeState] = {}
        self._wanted: Copies | None = None
        self._allowance, self._flood = Allowance(), Flood()
        self._unsettled = False
        self._trusts_above = False
        self._moves = 0.0
        self._slots_waited = 0
        self._free_time = 1.0
        """The share of a shared device's time that pinned models leave."""
        self._planned_for = _Conditions(site.models, {}, 1.0, {}, None)

    def climb(self, probe: Probe) -> Probe | Reply:
        if probe.task not in self.site.by_task:
            return probe
        kind = RequestType(probe.task, probe.entry)
        if (known := self._types.get(kind)) is None:
            known = self._types[kind] = _TypeState()
        share = min(probe.seconds / self.site.slot_seconds, 1.0) or 1.0
        known.demand.add(probe.demand_rps, self.site.slot_seconds, share)
        known.slots_due = max(known.slots_due - share, -2)
        known.replies_due += 1
        if known.replies_due > LOST_REPLIES and known.above:
            known.above, self._unsettled = (), True
        unserved_share = probe.unserved_share * (kind.entry != self.site.name)
        self._unsettled |= abs(unserved_share - known.unserved_share) > SMALL_CHANGE
        self._unsettled |= probe.quotes != known.below
        known.rtt_ms, known.below, known.moving_below = probe.rtt_ms, probe.quotes, probe.moving
        known.unserved_share, known.refused_share = unserved_share, probe.unserved_share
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
        if not ((self._types or usage.needs or usage.required) and usage.repository_cost_ms):
            return Decision(wanted)

        share = min(usage.seconds / site.slot_seconds, 1.0) if usage.early else 1.0
        change = self._follow_demand(share)
        self._allowance.end_slot(share)
        self._free_time += share * (max(1 - usage.pinned_busy, 0.01) - self._free_time) / 4
        limits = usage.required, usage.failed, (wanted > usage.held).tobytes()
        now = _Conditions(
            site.models, usage.repository_cost_ms, self._free_time, usage.upstream_shares, limits
        )
        self._unsettled |= change > SMALL_CHANGE or now.far_from(self._planned_for)
        self._moves *= 0 if change > LARGE_CHANGE else 1 - share * MOVE_DECAY
        # Requests are going unserved, or only this node can serve them.
        is_urgent = self._unsettled and bool(
            usage.upstream_shares or usage.required or usage.failed
        )
        is_urgent |= bool(usage.reassessed) | self._follow_flood()
        is_urgent |= self._unsettled and any(known.unserved_share for known in self._types.values())
        # An empty node does not wait, because it has nothing to evict.
        may_wait = change > LARGE_CHANGE and self._slots_waited < self.wait_slots and wanted.any()
        if may_wait and not is_urgent and self._moving_below():
            self._slots_waited += 1
            return Decision(wanted)
        self._slots_waited = 0
        chance = self.turn_chance if self._unsettled else share * REVIEW_CHANCE
        if is_urgent or usage.needs or change > LARGE_CHANGE or self.rng.random() < chance:
            wanted = self._wanted = self._plan(wanted, most)
            self._planned_for = now
        return Decision(wanted)

    def state(self) -> dict[str, Any]:
        rows = [
            [*kind, known.rtt_ms, known.demand.rps, known.demand.recent_rps, known.demand.slots]
            for kind, known in self._types.items()
            if known.demand.rps
        ]
        return {"demand": rows}

    def restore(self, state: Mapping[str, Any]) -> None:
        for task, entry, rtt_ms, rps, recent_rps, slots in _SAVED.validate_python(
            state.get("demand", [])
        ):
            # The state may be from before this task shared another's models.
            kind = RequestType(self.site.holders.get(task, task), entry)
            if kind.task in self.site.by_task:
                demand = self._types.setdefault(kind, _TypeState(rtt_ms=rtt_ms)).demand
                demand.rps += rps
                demand.recent_rps += recent_rps
                demand.slots = max(demand.slots, slots)

    def _follow_demand(self, share: float) -> float:
        """A slot without probes had no requests. Returns the change since the last plan."""
        seconds, moved, total, seen = self.site.slot_seconds, 0.0, TINY, 0.0
        for kind, known in [*self._types.items()]:
            demand = known.demand
            known.slots_due += share
            # Another node's probe may only be late, since its slots are not aligned with ours.
            if known.slots_due > 0.9 + (kind.entry != self.site.name):
                known.slots_due -= 1
                known.unserved_share = known.refused_share = 0.0
                known.moving_below = False
                demand.add(0.0, seconds)
                if demand.rps * seconds < RARE and not any(demand.history):
                    del self._types[kind]
            self._unsettled |= known.shifted
            moved += abs(demand.rps - known.planned_rps)
            total += demand.rps
            seen += demand.rps * demand.slots * seconds
        # Without this, the first node to load a popular task would always keep it.
        trusts_above = seen >= self.first_requests
        self._unsettled |= trusts_above != self._trusts_above
        self._trusts_above = trusts_above
        return moved / total

    def _follow_flood(self) -> bool:
        """Return whether a flood has begun, ended, or reached other tasks."""
        rps, refused_rps = defaultdict[str, float](float), defaultdict[str, float](float)
        for kind, known in self._types.items():
            rps[kind.task] += known.demand.rps
            refused_rps[kind.task] += known.demand.rps * known.refused_share
        return self._flood.follow(self.site, rps, refused_rps)

    def _moving_below(self) -> bool:
        streams = self._types.values()
        moving = sum(known.demand.rps for known in streams if known.moving_below)
        return moving > LARGE_CHANGE * sum(known.demand.rps for known in streams)

    def _streams(self, wanted: Copies) -> tuple[dict[str, list[Stream]], dict[str, float]]:
        """By task: its streams, and the cost of a request that no quoted model serves.

        That is the repository's cost. Where the way up does not serve all, it is the cost of a
        refusal, and the repository is one more quote.
        """
        site, usage = self.site, self.usage
        tasks = [*wanted.nonzero()[0], *(group[0] for group in usage.required)]
        streams: dict[str, list[Stream]] = {site.models[each].task: [] for each in tasks}
        streams |= {need.task: [] for need in usage.needs}
        limited = {k.task for k, t in self._types.items() if t.unserved_share > SMALL_CHANGE / 5}
        limited |= usage.upstream_shares.keys()
        costs = usage.repository_cost_ms
        for kind, known in self._types.items():
            rps = known.planned_rps = known.demand.rps
            above = [*known.above] if self._trusts_above else []
            surcharge = usage.surcharges.get(kind)
            if kind.task in limited:
                cost_ms = known.rtt_ms + costs[kind.task]
                if surcharge:
                    cost_ms += surcharge.repository_ms
                    surcharge = surcharge._replace(repository_ms=0.0)
                above.append(Quote(cost_ms, rps, 0.0))
                share = usage.upstream_shares.get(kind.task, 1.0) * (1 - known.unserved_share)
                above = with_limited_way_up(rps, known.below, above, share)
            stream = Stream(kind, rps, known.rtt_ms, (*known.below, *above), surcharge)
            streams.setdefault(kind.task, []).append(stream)
        refusals = {
            t: max(costs[t], refusal_cost_ms(site.alpha_of(t))) for t in limited & costs.keys()
        }
        return streams, {**costs, **refusals}

    def _plan(self, wanted: Copies, most: Copies) -> Copies:
        site, held = self.site, self.usage.held
        streams, costs = self._streams(wanted)
        if not streams:
            return wanted
        demands = {kind: known.demand for kind, known in self._types.items()}
        valuation, bursty = Valuation(site, streams, costs, most), bursty_share(demands.values())
        levels = []
        if bursty > SMALL_CHANGE and not site.shared:
            levels = [Valuation(site, each, costs, most) for each in at_levels(streams, demands)]
            valuation.limits = levels[-1].limits

        before = valuation.table(wanted)
        loadable, fee_factor = valuation.table(most) > 0, self._allowance.fee_factor(bursty)
        quickest = [
            valuation.table_of({p: 1}) > 0 for p in self._flood.quickest(site, wanted, most)
        ]
        after = self._choose(valuation, levels, before, loadable, quickest, streams, fee_factor)
        self._unsettled = not np.array_equal(before, after)
        self._moves += self._unsettled
        evicted_mb = float((np.maximum(before - after, 0) * valuation.sizes_mb).sum())
        self._allowance.evicted(bursty * evicted_mb / (site.budget_mb or 1))

        # Do not offer other nodes a model whose load is late.
        ready = np.minimum(after, valuation.table(np.where(wanted > held, held, most)))
        for kind, quotes in valuation.quotes(ready, self._free_time, self.rent_share).items():
            if _differ(quotes, self._types[kind].own):
                self._types[kind].own = quotes
        return valuation.copies(after)

    def _choose(
        self,
        valuation: Valuation,
        levels: list[Valuation],
        held: Copies,
        loadable: Variants,
        quickest: list[Variants],
        streams: Mapping[str, list[Stream]],
        fee_factor: float,
    ) -> Copies:
        """Each task's best bundle, once the cost of changing to it is taken off."""
        site, usage = self.site, self.usage
        needs = NeedValuation(valuation, usage.needs)
        rates = {task: sum(stream.rps for stream in group) for task, group in streams.items()}
        required = [
            valuation.table_of(dict.fromkeys(each, 1)) * loadable > 0 for each in usage.required
        ]
        least, required = least_bundles(valuation, required, held, rates, quickest)
        needed = np.any([needs.useful, *required], axis=0) & loadable
        valuation.limits = np.maximum(valuation.limits, needed)
        bundles = candidates(valuation, held, needed)
        if quickest:
            # A task in a flood holds nothing else, unless its requests have needs.
            is_flooding = np.any(quickest, axis=(0, 2))[:, None]
            bundles *= (~is_flooding | (least > 0) | needs.useful)[:, None]
        if required:
            bundles = completed(bundles, least, required)
            if (bundles[:, 0] * valuation.sizes_mb).sum() > site.budget_mb:
                # The knapsack needs a first bundle that fits.
                bundles = np.concatenate([bundles[:, 1:2], bundles[:, 1:], bundles[:, :1]], axis=1)
        need_gains, need_loads = needs.gains_and_loads(bundles)
        # On a shared device, requests without needs use only one copy of the cheapest variant.
        used = (bundles > 0) * ((bundles > 0).cumsum(axis=2) == 1) * 1 if site.shared else bundles
        gains, served_rps = valuation.gains(used)
        counts = bundles.astype(float)
        sizes_mb = _totals(counts, valuation.sizes_mb)
        if site.shared:
            loads = valuation.loads(used)
            gains *= np.maximum(loads, 1)  # as if the device turned nothing away
            loads += need_loads
        elif levels:
            gains = np.mean([level.gains(bundles)[0] for level in levels], axis=0)
        else:
            busy = served_rps / (_totals(counts, valuation.capacities_rps) + TINY)
            gains *= 1 - self.headroom * np.maximum(2 * busy - 1, 0) ** 2

        gains += need_gains

        # New copies gain nothing while they load, in proportion to their share of the bundle.
        load_slots = 1 + valuation.load_ms / 1000 / site.slot_seconds
        changes = counts - held[:, None]
        loaded = np.maximum(changes, 0)
        # A model for needs is loaded beside the others, which go on serving.
        idle = _totals(loaded * ~needs.useful[:, None], valuation.sizes_mb * load_slots)
        fees = np.abs(gains) * idle / (sizes_mb + TINY) / self.payback_slots
        # Without this, a node would reload all its memory for a very small gain.
        in_demand = np.array([bool(group) for group in streams.values()]) | needed.any(axis=1)
        evicted_mb = _totals(loaded - changes, valuation.sizes_mb) * in_demand[:, None]
        path_gain = valuation.gain_elsewhere + max(gains[:, 0].sum(), 0)
        fees += self.eviction_margin * path_gain * evicted_mb / (site.budget_mb or 1)
        fees *= fee_factor * max(self._moves - FREE_MOVES + 1, 1) ** self.repeat_move_penalty
        # Audits change accuracies rarely, and a model was chosen by figures that proved wrong.
        fees[[task in usage.reassessed for task in streams]] = 0
        # Rounding noise must not cause a change, and an idle model stays until memory is needed.
        fees += 1e-9 * np.abs(gains).max() * _totals(np.abs(changes), valuation.sizes_mb)

        # The required models are in every bundle of their task, so they come off the budget.
        least_mb = (least * valuation.sizes_mb).sum(axis=1, keepdims=True)
        sizes_mb, budget_mb = sizes_mb - least_mb, site.budget_mb - float(least_mb.sum())
        if site.shared:
            patient = sum(rates.get(t, 0) for t in usage.upstream_shares) > sum(rates.values()) / 2
            picks = fill_device(gains, fees, loads / self._free_time, sizes_mb, budget_mb, patient)
        else:
            picks = fill_memory(gains - fees, sizes_mb, budget_mb)
        chosen: Copies = bundles[np.arange(len(picks)), picks]
        return chosen


def _totals(bundles: Floats, per_copy: Floats) -> Floats:
    totals: Floats = (bundles @ per_copy[:, :, None])[:, :, 0]
    return totals


def _fitting(site: Site, copies: Copies) -> Copies:
    """As much of `copies` as the budget allows, giving up the largest models first."""
    while copies @ site.sizes_mb > site.budget_mb:
        copies[np.argmax(site.sizes_mb * (copies > 0))] -= 1
    return copies


def _far(new: float, old: float) -> bool:
    return not math.isclose(new, old, rel_tol=SMALL_CHANGE)


def _differ(new: tuple[Quote, ...], old: tuple[Quote, ...]) -> bool:
    """Whether quotes differ enough to send. A change makes the whole path plan again."""
    return len(new) != len(old) or not all(
        math.isclose(a.cost_ms, b.cost_ms, abs_tol=0.5)
        and math.isclose(a.rate_rps, b.rate_rps, rel_tol=SMALL_CHANGE)
        and math.isclose(a.rent_ms, b.rent_ms, rel_tol=SMALL_CHANGE, abs_tol=0.5)
        for a, b in zip(new, old, strict=True)
    )
