"""`infida-stable`: each node holds what adds most gain, and changes only when that is worth it.

Probes carry up what the nodes below can serve and at what cost, and replies carry down the same for
the nodes above. So a node knows what each of its choices is worth to the whole path, and solves its
own knapsack. `docs/stable-placement.md` has the reasoning and the evidence.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from infida.network import Site
from infida.network.site import Floats
from infida.placement.bundles import candidates
from infida.placement.bursts import Allowance, at_levels, bursty_share
from infida.placement.demand import Demand
from infida.placement.knapsack import fill_device, fill_memory
from infida.placement.loads import Loads, fitting
from infida.placement.messages import Amount, Probe, Quote, Reply
from infida.placement.needs import NeedValuation
from infida.placement.overflow import with_full_repositories
from infida.placement.policy import Copies, Decision, Policy, RequestType
from infida.placement.valuation import TINY, Stream, Valuation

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
    repository_rps: float | None = None
    planned_rps: float = 0.0
    probes_due: int = 0
    replies_due: int = 0
    moving_below: bool = False

    @property
    def shifted(self) -> bool:
        return abs(self.demand.rps - self.planned_rps) > LARGE_CHANGE * self.planned_rps


class _Conditions(NamedTuple):
    """The measurements of a live node that a plan depends on."""

    capacities_rps: Floats
    repository_cost_ms: Mapping[str, float]
    free_time: float

    def far_from(self, then: "_Conditions") -> bool:
        speeds, costs = self.capacities_rps, self.repository_cost_ms
        if (
            speeds is not then.capacities_rps
            and abs(speeds / then.capacities_rps - 1).max() > SMALL_CHANGE
        ):
            return True
        if abs(self.free_time - then.free_time) > SMALL_CHANGE:
            return True
        return costs is not then.repository_cost_ms and not all(
            math.isclose(cost, then.repository_cost_ms.get(task, 0), rel_tol=SMALL_CHANGE)
            for task, cost in costs.items()
        )


class Stable(Policy):
    uses_probes = allows_fallbacks = decides_early = values_needs = True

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
        self._loads, self._allowance = Loads(), Allowance()
        self._unsettled = False
        self._trusts_above = False
        self._moves = 0.0
        self._slots_waited = 0
        self._free_time = 1.0
        """The share of a shared device's time that pinned models leave."""
        self._planned_for = _Conditions(site.capacities_rps, {}, 1.0)

    def climb(self, probe: Probe) -> Probe | Reply:
        if probe.task not in self.site.by_task:
            return probe
        kind = RequestType(probe.task, probe.entry)
        if (known := self._types.get(kind)) is None:
            known = self._types[kind] = _TypeState()
        known.demand.add(probe.demand_rps, self.site.slot_seconds)
        known.probes_due = max(known.probes_due - 1, -2)
        known.replies_due += 1
        if known.replies_due > LOST_REPLIES and (known.above or known.repository_rps is not None):
            known.above, known.repository_rps, self._unsettled = (), None, True
        self._unsettled |= probe.quotes != known.below
        known.rtt_ms, known.below, known.moving_below = probe.rtt_ms, probe.quotes, probe.moving
        moving = probe.moving or (known.shifted and self.site.budget_mb > 0)
        if not known.own and moving == probe.moving:
            return probe
        quotes = probe.quotes + known.own
        return Probe(*kind, probe.demand_rps, probe.rtt_ms, quotes=quotes, moving=moving)

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        if (known := self._types.get(RequestType(probe.task, probe.entry))) is None:
            return reply
        self._unsettled |= reply.quotes != known.above
        known.above, known.replies_due = reply.quotes, 0
        if _limits_differ(reply.repository_rps, known.repository_rps):
            known.repository_rps, self._unsettled = reply.repository_rps, True
        if not known.own:
            return reply
        quotes, limit = reply.quotes + known.own, reply.repository_rps
        return Reply(reply.worst_needed_cost, quotes=quotes, repository_rps=limit)

    def decide(self) -> Decision:
        site, usage = self.site, self.usage
        if self._wanted is None:
            # Until the first plan, keep what the node has: it may just have reloaded it.
            wanted, loads_changed = fitting(site, usage.held), False
        else:
            wanted, loads_changed = self._loads.follow(site, self._wanted, usage.held)
            self._wanted = wanted
        if not ((self._types or usage.needs) and usage.repository_cost_ms):
            return Decision(wanted)

        change = self._follow_demand()
        self._allowance.end_slot()
        self._free_time += (max(1 - usage.pinned_busy, 0.01) - self._free_time) / 4
        now = _Conditions(site.capacities_rps, usage.repository_cost_ms, self._free_time)
        self._unsettled |= loads_changed or change > SMALL_CHANGE or now.far_from(self._planned_for)
        self._moves *= 0 if change > LARGE_CHANGE else 1 - MOVE_DECAY
        # An empty node does not wait, because it has nothing to evict.
        may_wait = change > LARGE_CHANGE and self._slots_waited < self.wait_slots and wanted.any()
        if may_wait and self._moving_below():
            self._slots_waited += 1
            return Decision(wanted)
        self._slots_waited = 0
        chance = self.turn_chance if self._unsettled else REVIEW_CHANCE
        if usage.needs or (self._types and (change > LARGE_CHANGE or self.rng.random() < chance)):
            wanted = self._wanted = self._plan(wanted)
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

    def _follow_demand(self) -> float:
        """Count a missing probe as a slot with no requests. Returns the change since the plan."""
        seconds, moved, total, seen = self.site.slot_seconds, 0.0, TINY, 0.0
        for kind, known in [*self._types.items()]:
            demand = known.demand
            known.probes_due += 1
            # Another node's probe may only be late, since its slots are not aligned with ours.
            if known.probes_due > (kind.entry != self.site.name):
                known.probes_due -= 1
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

    def _moving_below(self) -> bool:
        streams = self._types.values()
        moving = sum(known.demand.rps for known in streams if known.moving_below)
        return moving > LARGE_CHANGE * sum(known.demand.rps for known in streams)

    def _plan(self, wanted: Copies) -> Copies:
        site, held = self.site, self.usage.held
        streams: dict[str, list[Stream]] = {site.models[m].task: [] for m in wanted.nonzero()[0]}
        streams |= {need.task: [] for need in self.usage.needs}
        for kind, known in self._types.items():
            demand = known.demand
            known.planned_rps = demand.rps
            quotes = known.below + known.above if self._trusts_above else known.below
            streams.setdefault(kind.task, []).append(Stream(kind, demand.rps, known.rtt_ms, quotes))
        most = self._loads.max_copies(site, held)
        demands = {kind: known.demand for kind, known in self._types.items()}
        limits = {
            k: t.repository_rps for k, t in self._types.items() if t.repository_rps is not None
        }
        costs = self.usage.repository_cost_ms
        if limits:
            streams, costs = with_full_repositories(streams, costs, limits, site.alpha)
        valuation, bursty = Valuation(site, streams, costs, most), bursty_share(demands.values())
        levels = []
        if bursty > SMALL_CHANGE and not site.shared:
            levels = [Valuation(site, each, costs, most) for each in at_levels(streams, demands)]
            valuation.limits = levels[-1].limits

        before = valuation.table(wanted)
        needed = {need.task for need in self.usage.needs}
        in_demand = np.array([bool(group) or task in needed for task, group in streams.items()])
        after = self._choose(
            valuation, levels, before, in_demand, self._allowance.fee_factor(bursty)
        )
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
        in_demand: NDArray[np.bool_],
        fee_factor: float,
    ) -> Copies:
        """Each task's best bundle, once the cost of changing to it is taken off."""
        site = self.site
        if site.shared:
            # Only one copy of a task's cheapest variant is ever used.
            held = (held > 0) * ((held > 0).cumsum(axis=1) == 1).astype(np.int64)
        needs = NeedValuation(valuation, self.usage.needs)
        loadable = valuation.table(self._loads.max_copies(site, self.usage.held)) > 0
        valuation.limits = np.maximum(valuation.limits, needs.useful & loadable)
        bundles = candidates(valuation, held)
        need_gains, need_loads = needs.gains_and_loads(bundles)
        gains, served_rps = valuation.gains(bundles)
        counts = bundles.astype(float)
        sizes_mb = _totals(counts, valuation.sizes_mb)
        if site.shared:
            loads = valuation.loads(bundles)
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
        idle = _totals(loaded, valuation.sizes_mb * load_slots)
        fees = np.abs(gains) * idle / (sizes_mb + TINY) / self.payback_slots
        # Without this, a node would reload all its memory for a very small gain.
        evicted_mb = _totals(loaded - changes, valuation.sizes_mb) * in_demand[:, None]
        path_gain = valuation.gain_elsewhere + max(gains[:, 0].sum(), 0)
        fees += self.eviction_margin * path_gain * evicted_mb / (site.budget_mb or 1)
        fees *= fee_factor * max(self._moves - FREE_MOVES + 1, 1) ** self.repeat_move_penalty
        # Rounding noise must not cause a change, and an idle model stays until memory is needed.
        fees += 1e-9 * np.abs(gains).max() * _totals(np.abs(changes), valuation.sizes_mb)

        if site.shared:
            picks = fill_device(gains, fees, loads / self._free_time, sizes_mb, site.budget_mb)
        else:
            picks = fill_memory(gains - fees, sizes_mb, site.budget_mb)
        chosen: Copies = bundles[np.arange(len(picks)), picks]
        return chosen


def _totals(bundles: Floats, per_copy: Floats) -> Floats:
    totals: Floats = (bundles @ per_copy[:, :, None])[:, :, 0]
    return totals


def _limits_differ(new: float | None, old: float | None) -> bool:
    if new is None or old is None:
        return new is not old
    return not math.isclose(new, old, rel_tol=SMALL_CHANGE)


def _differ(new: tuple[Quote, ...], old: tuple[Quote, ...]) -> bool:
    """Whether quotes differ enough to send. A change makes the whole path plan again."""
    return len(new) != len(old) or not all(
        math.isclose(a.cost_ms, b.cost_ms, abs_tol=0.5)
        and math.isclose(a.rate_rps, b.rate_rps, rel_tol=SMALL_CHANGE)
        and math.isclose(a.rent_ms, b.rent_ms, rel_tol=SMALL_CHANGE, abs_tol=0.5)
        for a, b in zip(new, old, strict=True)
    )
