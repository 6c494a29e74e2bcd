"""`infida-stable`: each node holds what adds most to the network's gain, and moves when it pays.

Probes carry up what the nodes below can serve and at what cost, and replies carry down the same
for the nodes above. So a node knows what each of its choices is worth to the whole path, and
solves its own knapsack. `docs/stable-placement.md` has the reasoning and the evidence.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, ClassVar

import numpy as np
from pydantic import TypeAdapter

from infida.network import Site
from infida.network.site import Floats
from infida.placement.bundles import candidates
from infida.placement.demand import Demand
from infida.placement.knapsack import fill_device, fill_memory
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
# A load has failed when it is this many slots later than three times its usual duration.
LATE_SLOTS = 5
RETRY_SLOTS = 60
WAIT = 0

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


class Stable(Policy):
    uses_probes = True

    # The method's ingredients. They are shares and slots, so no load or network needs others.
    payback_slots: ClassVar[float] = 100
    """A load must make up, within this long, for earning nothing while it lasts and for a slot."""
    doubt: ClassVar[float] = 0.5
    """Standard errors of its task's demand that are taken off what a change promises."""
    turn_chance: ClassVar[float] = 0.5
    """Nodes that hear the same news would otherwise all fill the same gap, then all leave it."""
    rent_share: ClassVar[float] = 0.5
    """How much of the worth of its device's time a node adds to its quotes."""
    headroom: ClassVar[float] = 0.05
    """The share of its gain that a full bundle is taken to lose to random arrivals."""

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        super().__init__(site, rng)
        self._heard: dict[RequestType, _Heard] = {}
        self._wanted: Copies | None = None
        self._unsettled = False
        self._pinned_busy = 0.0
        self._planned_costs_ms: Mapping[str, float] = {}
        self._slots_late: dict[int, int] = {}
        self._slots_barred: dict[int, int] = {}
        self._above = False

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
        heard.rtt_ms, heard.below = probe.rtt_ms, probe.quotes
        if not heard.own:
            return probe
        return Probe(*kind, probe.demand_rps, probe.rtt_ms, quotes=probe.quotes + heard.own)

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        if (heard := self._heard.get(RequestType(probe.task, probe.entry))) is None:
            return reply
        self._unsettled |= reply.quotes != heard.above
        heard.above, heard.replies_due = reply.quotes, 0
        if not heard.own:
            return reply
        return Reply(reply.worst_needed_cost, quotes=reply.quotes + heard.own)

    def decide(self) -> Decision:
        wanted = self.usage.held if self._wanted is None else self._wanted
        if not self._heard:
            return Decision(wanted)
        wanted = self._follow_loads(wanted)
        change = self._follow_demand()
        self._pinned_busy += (self.usage.pinned_busy - self._pinned_busy) / 4
        self._unsettled |= change > NEWS or self._repositories_moved()
        chance = self.turn_chance if self._unsettled else REVIEW_CHANCE
        if self._heard and (change > UPHEAVAL or self.rng.random() < chance):
            wanted = self._plan(wanted)
        self._wanted = wanted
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

    def _follow_loads(self, wanted: Copies) -> Copies:
        """Wait for slow loads, and do without a model for a while once its load has failed."""
        site, held = self.site, self.usage.held
        late = {m: self._slots_late.get(m, 0) + 1 for m in (wanted > held).nonzero()[0].tolist()}
        barred = {model: left - 1 for model, left in self._slots_barred.items() if left > 1}
        for model, slots in late.items():
            usual_slots = site.models[model].load_ms / 1000 / site.slot_seconds
            if slots > LATE_SLOTS + 3 * usual_slots * wanted.sum():
                barred[model] = RETRY_SLOTS
                wanted = wanted.copy()
                wanted[model] = held[model]
        self._unsettled |= late.keys() != self._slots_late.keys()
        self._unsettled |= barred.keys() != self._slots_barred.keys()
        self._slots_late, self._slots_barred = late, barred
        return wanted

    def _follow_demand(self) -> float:
        """Count a missing probe as a slot without requests; say how far demand is from the plan."""
        seconds, moved, total = self.site.slot_seconds, 0.0, TINY
        for kind, heard in [*self._heard.items()]:
            demand = heard.demand
            heard.probes_due += 1
            # Another node's probe may only be late, since its slots are not aligned with ours.
            if heard.probes_due > (kind.entry != self.site.name):
                heard.probes_due -= 1
                demand.add(0.0, seconds)
                if demand.rps * seconds < RARE:
                    del self._heard[kind]
            self._unsettled |= demand.rps > 2 * heard.planned_rps
            moved += abs(demand.rps - heard.planned_rps)
            total += demand.rps
        return moved / total

    def _repositories_moved(self) -> bool:
        now, then = self.usage.repository_cost_ms, self._planned_costs_ms
        return now != then and not all(
            math.isclose(cost, then.get(task, 0), rel_tol=NEWS) for task, cost in now.items()
        )

    def _plan(self, wanted: Copies) -> Copies:
        site, held = self.site, self.usage.held
        streams: dict[str, list[Stream]] = {site.models[m].task: [] for m in wanted.nonzero()[0]}
        seen = dict.fromkeys(streams, 0.0)
        for kind, heard in self._heard.items():
            rps = heard.planned_rps = heard.demand.rps
            stream = Stream(kind, rps, heard.rtt_ms, heard.below + heard.above)
            streams.setdefault(kind.task, []).append(stream)
            seen[kind.task] = seen.get(kind.task, 0) + rps * heard.demand.slots * site.slot_seconds
        self._planned_costs_ms = self.usage.repository_cost_ms
        most = site.max_copies.copy()
        most[[*self._slots_barred]] = held[[*self._slots_barred]]
        market = Market(site, streams, self._planned_costs_ms, most)

        free = max(1 - self._pinned_busy, 0.01)
        before = market.table(wanted)
        after = self._choose(market, before, np.array([*seen.values()]), free)
        self._unsettled = not np.array_equal(before, after)

        # Other nodes must not count on a load that is already late.
        ready = np.minimum(after, market.table(np.where(wanted > held, held, most)))
        for kind, quotes in market.quotes(ready, free, self.rent_share).items():
            if _differ(quotes, self._heard[kind].own):
                self._heard[kind].own = quotes
        return market.copies(after)

    def _choose(self, market: Market, held: Copies, requests_seen: Floats, free: float) -> Copies:
        site = self.site
        if site.shared:
            held = (held > 0) * ((held > 0).cumsum(axis=1) == 1).astype(np.int64)
        bundles = candidates(market, held)
        gains, served_rps = market.gains(bundles)
        counts = bundles.astype(float)
        sizes_mb = _totals(counts, market.sizes_mb)
        if site.shared:
            loads = market.loads(bundles)
            gains *= np.maximum(loads, 1)
        else:
            busy = served_rps / (_totals(counts, market.capacities_rps) + TINY)
            gains *= 1 - self.headroom * busy * busy

        load_slots = 1 + market.load_ms / 1000 / site.slot_seconds
        idle = _totals(np.maximum(counts - held[:, None], 0), market.sizes_mb * load_slots)
        fees = np.abs(gains) * idle / (sizes_mb + TINY) / self.payback_slots
        doubts = self.doubt / np.sqrt(np.maximum(requests_seen, 1))[:, None]
        fees += doubts * np.maximum(gains - gains[:, :1], 0)
        # Rounding noise is no reason to move, and an idle model stays until its memory is needed.
        fees += 1e-9 * np.abs(gains).max() * (np.abs(sizes_mb - sizes_mb[:, :1]) + idle > 0)

        if site.shared:
            picks = fill_device(gains, fees, loads / free, sizes_mb, site.budget_mb)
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
