"""`infida-stable`: each node holds what adds most to the network's gain, and moves when it pays.

Probes carry up what the nodes below can serve and at what cost, and replies carry down the same
for the nodes above. So a node knows what each of its choices is worth to the whole path, and
solves its own knapsack. `docs/stable-placement.md` has the reasoning and the evidence.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from infida.network import Site
from infida.network.site import Floats
from infida.placement.bundles import candidates
from infida.placement.demand import Demand
from infida.placement.knapsack import fill_device, fill_memory
from infida.placement.loads import Loads, fitting
from infida.placement.market import TINY, Market, Stream
from infida.placement.messages import Amount, Probe, Quote, Reply
from infida.placement.policy import Copies, Decision, Policy, RequestType

# Changes, as shares of what the last plan was made for: worth a new plan, and worth one at once.
NEWS = 0.05
UPHEAVAL = 0.2
# The chance of planning without news, which picks up whatever has crept.
REVIEW_CHANCE = 0.02
# A request type that is expected less often than this a slot is forgotten.
RARE = 1e-3
LOST_REPLIES = 3
# Moves that settling may take before further ones get dearer, and how much of them a slot forgets.
FREE_MOVES = 4
FORGIVEN = 0.02

_SAVED = TypeAdapter(list[tuple[str, str, Amount, Amount, Amount, Amount]])


@dataclass(slots=True)
class _Heard:
    """What this node knows of one request type."""

    demand: Demand = field(default_factory=Demand)
    rtt_ms: float = 0.0
    below: tuple[Quote, ...] = ()
    above: tuple[Quote, ...] = ()
    own: tuple[Quote, ...] = ()
    planned_rps: float = 0.0
    probes_due: int = 0
    replies_due: int = 0
    moving_below: bool = False

    @property
    def shifted(self) -> bool:
        return abs(self.demand.rps - self.planned_rps) > UPHEAVAL * self.planned_rps


class _Conditions(NamedTuple):
    """What a live node measures, and so what can drift under a plan."""

    capacities_rps: Floats
    repository_cost_ms: Mapping[str, float]
    free_time: float

    def far_from(self, then: "_Conditions") -> bool:
        speeds, costs = self.capacities_rps, self.repository_cost_ms
        if speeds is not then.capacities_rps and abs(speeds / then.capacities_rps - 1).max() > NEWS:
            return True
        if abs(self.free_time - then.free_time) > NEWS:
            return True
        return costs is not then.repository_cost_ms and not all(
            math.isclose(cost, then.repository_cost_ms.get(task, 0), rel_tol=NEWS)
            for task, cost in costs.items()
        )


class Stable(Policy):
    uses_probes = True

    # The method's ingredients. They are shares and slots, so no load or network needs others.
    payback_slots: ClassVar[float] = 100
    """A load must make up, within this long, for earning nothing while it lasts and for a slot."""
    tenure: ClassVar[float] = 0.012
    """Emptying the node must add this share to the gain on its paths, and any part pro rata."""
    turn_chance: ClassVar[float] = 0.5
    """Nodes that hear the same news would otherwise all fill the same gap, then all leave it."""
    patience_slots: ClassVar[int] = 2
    """How long, after a shift, a node waits for the nodes below it to move first."""
    first_requests: ClassVar[float] = 200
    """Until its demand stands on this many requests, a node does not count on those above it."""
    rent_share: ClassVar[float] = 1
    """How much of the worth of its device's time a node adds to its quotes."""
    headroom: ClassVar[float] = 0.05
    """The share of its gain that a full bundle is taken to lose to random arrivals."""
    fatigue: ClassVar[float] = 1.5
    """The power by which loading gets dearer for a node that keeps moving under steady demand."""

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        super().__init__(site, rng)
        self._heard: dict[RequestType, _Heard] = {}
        self._wanted: Copies | None = None
        self._loads = Loads()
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
        if (heard := self._heard.get(kind)) is None:
            heard = self._heard[kind] = _Heard()
        heard.demand.add(probe.demand_rps, self.site.slot_seconds)
        heard.probes_due = max(heard.probes_due - 1, -2)
        heard.replies_due += 1
        if heard.replies_due > LOST_REPLIES and heard.above:
            heard.above, self._unsettled = (), True
        self._unsettled |= probe.quotes != heard.below
        heard.rtt_ms, heard.below, heard.moving_below = probe.rtt_ms, probe.quotes, probe.moving
        moving = probe.moving or (heard.shifted and self.site.budget_mb > 0)
        if not heard.own and moving == probe.moving:
            return probe
        quotes = probe.quotes + heard.own
        return Probe(*kind, probe.demand_rps, probe.rtt_ms, quotes=quotes, moving=moving)

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        if (heard := self._heard.get(RequestType(probe.task, probe.entry))) is None:
            return reply
        self._unsettled |= reply.quotes != heard.above
        heard.above, heard.replies_due = reply.quotes, 0
        if not heard.own:
            return reply
        return Reply(reply.worst_needed_cost, quotes=reply.quotes + heard.own)

    def decide(self) -> Decision:
        site, usage = self.site, self.usage
        if self._wanted is None:
            # Until the first plan, keep what the node has: it may just have reloaded it.
            wanted, load_news = fitting(site, usage.held), False
        else:
            wanted, load_news = self._loads.follow(site, self._wanted, usage.held)
            self._wanted = wanted
        if not (self._heard and usage.repository_cost_ms):
            return Decision(wanted)

        change = self._follow_demand()
        self._free_time += (max(1 - usage.pinned_busy, 0.01) - self._free_time) / 4
        now = _Conditions(site.capacities_rps, usage.repository_cost_ms, self._free_time)
        self._unsettled |= load_news or change > NEWS or now.far_from(self._planned_for)
        self._moves *= 0 if change > UPHEAVAL else 1 - FORGIVEN
        # An empty node has nothing to lose by moving first.
        patient = change > UPHEAVAL and self._slots_waited < self.patience_slots and wanted.any()
        if patient and self._moving_below():
            self._slots_waited += 1
            return Decision(wanted)
        self._slots_waited = 0
        chance = self.turn_chance if self._unsettled else REVIEW_CHANCE
        if self._heard and (change > UPHEAVAL or self.rng.random() < chance):
            wanted = self._wanted = self._plan(wanted)
            self._planned_for = now
        return Decision(wanted)

    def state(self) -> dict[str, Any]:
        rows = [
            [*kind, heard.rtt_ms, *astuple(heard.demand)] for kind, heard in self._heard.items()
        ]
        return {"demand": rows}

    def restore(self, state: Mapping[str, Any]) -> None:
        for task, entry, rtt_ms, *demand in _SAVED.validate_python(state.get("demand", [])):
            if task in self.site.by_task:
                self._heard[RequestType(task, entry)] = _Heard(Demand(*demand), rtt_ms)

    def _follow_demand(self) -> float:
        """Count a missing probe as a slot without requests; say how far demand is from the plan."""
        seconds, moved, total, seen = self.site.slot_seconds, 0.0, TINY, 0.0
        for kind, heard in [*self._heard.items()]:
            demand = heard.demand
            heard.probes_due += 1
            # Another node's probe may only be late, since its slots are not aligned with ours.
            if heard.probes_due > (kind.entry != self.site.name):
                heard.probes_due -= 1
                heard.moving_below = False
                demand.add(0.0, seconds)
                if demand.rps * seconds < RARE:
                    del self._heard[kind]
            self._unsettled |= heard.shifted
            moved += abs(demand.rps - heard.planned_rps)
            total += demand.rps
            seen += demand.rps * demand.slots * seconds
        # Whichever node happened to load a popular task first would otherwise keep it for good.
        trusts_above = seen >= self.first_requests
        self._unsettled |= trusts_above != self._trusts_above
        self._trusts_above = trusts_above
        return moved / total

    def _moving_below(self) -> bool:
        streams = self._heard.values()
        moving = sum(heard.demand.rps for heard in streams if heard.moving_below)
        return moving > UPHEAVAL * sum(heard.demand.rps for heard in streams)

    def _plan(self, wanted: Copies) -> Copies:
        site, held = self.site, self.usage.held
        streams: dict[str, list[Stream]] = {site.models[m].task: [] for m in wanted.nonzero()[0]}
        for kind, heard in self._heard.items():
            demand = heard.demand
            heard.planned_rps = demand.rps
            quotes = heard.below + heard.above if self._trusts_above else heard.below
            streams.setdefault(kind.task, []).append(Stream(kind, demand.rps, heard.rtt_ms, quotes))
        most = self._loads.max_copies(site, held)
        market = Market(site, streams, self.usage.repository_cost_ms, most)

        before = market.table(wanted)
        after = self._choose(market, before, np.array([*map(bool, streams.values())]))
        self._unsettled = not np.array_equal(before, after)
        self._moves += self._unsettled

        # Other nodes must not count on a load that is already late.
        ready = np.minimum(after, market.table(np.where(wanted > held, held, most)))
        for kind, quotes in market.quotes(ready, self._free_time, self.rent_share).items():
            if _differ(quotes, self._heard[kind].own):
                self._heard[kind].own = quotes
        return market.copies(after)

    def _choose(self, market: Market, held: Copies, in_demand: NDArray[np.bool_]) -> Copies:
        """Each task's best bundle, once the cost of changing to it is taken off."""
        site = self.site
        if site.shared:
            # Only one copy of a task's cheapest variant is ever used.
            held = (held > 0) * ((held > 0).cumsum(axis=1) == 1).astype(np.int64)
        bundles = candidates(market, held)
        gains, served_rps = market.gains(bundles)
        counts = bundles.astype(float)
        sizes_mb = _totals(counts, market.sizes_mb)
        if site.shared:
            loads = market.loads(bundles)
            gains *= np.maximum(loads, 1)  # as if the device turned nothing away
        else:
            busy = served_rps / (_totals(counts, market.capacities_rps) + TINY)
            gains *= 1 - self.headroom * np.maximum(2 * busy - 1, 0) ** 2

        # New copies earn nothing for a while, in proportion to their share of the bundle.
        load_slots = 1 + market.load_ms / 1000 / site.slot_seconds
        changes = counts - held[:, None]
        loaded = np.maximum(changes, 0)
        idle = _totals(loaded, market.sizes_mb * load_slots)
        fees = np.abs(gains) * idle / (sizes_mb + TINY) / self.payback_slots
        # Without this a node with little to add would reload all its memory to add a little more.
        evicted_mb = _totals(loaded - changes, market.sizes_mb) * in_demand[:, None]
        path_gain = market.gain_elsewhere + max(gains[:, 0].sum(), 0)
        fees += self.tenure * path_gain * evicted_mb / (site.budget_mb or 1)
        fees *= max(self._moves - FREE_MOVES + 1, 1) ** self.fatigue
        # Rounding noise is no reason to move, and an idle model stays until its memory is needed.
        fees += 1e-9 * np.abs(gains).max() * _totals(np.abs(changes), market.sizes_mb)

        if site.shared:
            picks = fill_device(gains, fees, loads / self._free_time, sizes_mb, site.budget_mb)
        else:
            picks = fill_memory(gains - fees, sizes_mb, site.budget_mb)
        chosen: Copies = bundles[np.arange(len(picks)), picks]
        return chosen


def _totals(bundles: Floats, per_copy: Floats) -> Floats:
    totals: Floats = (bundles @ per_copy[:, :, None])[:, :, 0]
    return totals


def _differ(new: tuple[Quote, ...], old: tuple[Quote, ...]) -> bool:
    """Quotes are changed only for a real difference, since each change wakes the whole path."""
    return len(new) != len(old) or not all(
        math.isclose(a.cost_ms, b.cost_ms, abs_tol=0.5)
        and math.isclose(a.rate_rps, b.rate_rps, rel_tol=NEWS)
        and math.isclose(a.rent_ms, b.rent_ms, rel_tol=NEWS, abs_tol=0.5)
        for a, b in zip(new, old, strict=True)
    )
