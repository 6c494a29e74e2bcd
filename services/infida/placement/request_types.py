"""What `infida-stable` knows of each request type that passes its node: its demand and quotes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from infida.network import Site
from infida.placement.demand import Demand
from infida.placement.messages import Amount, Probe, Quote
from infida.placement.policy import RequestType, Usage
from infida.placement.routing import refusal_cost_ms
from infida.placement.valuation import TINY, Stream, with_limited_way_up

# These are changes since the last plan. A small one causes a new plan soon, a large one at once.
SMALL_CHANGE = 0.05
LARGE_CHANGE = 0.2
# A request type that is expected less often than this in a slot is forgotten.
_RARE = 1e-3
_LOST_REPLIES = 3

_SAVED = TypeAdapter(list[tuple[str, str, Amount, Amount, Amount, Amount]])


@dataclass(slots=True)
class Known:
    """What this node knows of one request type."""

    enters_here: bool
    demand: Demand = field(default_factory=Demand)
    rtt_ms: float = 0.0
    below: tuple[Quote, ...] = ()
    above: tuple[Quote, ...] = ()
    own: tuple[Quote, ...] = ()
    unserved_share: float = 0.0
    """This share of its latest requests got no answer at its entry node."""
    planned_rps: float = 0.0
    slots_due: float = 0.0
    """This is the time that has passed here, less the time that its probes have covered."""
    replies_due: int = 0
    moving_below: bool = False

    @property
    def shifted(self) -> bool:
        return abs(self.demand.rps - self.planned_rps) > LARGE_CHANGE * self.planned_rps

    @property
    def unserved_below(self) -> float:
        """Return the unserved share if the entry is another node. This one has its own counts."""
        return 0.0 if self.enters_here else self.unserved_share


class RequestTypes(dict[RequestType, Known]):
    def hear(self, probe: Probe, site: Site) -> tuple[Known, bool]:
        """Take in a probe. Return its type's state, and whether it is a reason to plan again."""
        kind = RequestType(probe.task, probe.entry)
        if (known := self.get(kind)) is None:
            known = self[kind] = Known(kind.entry == site.name)
        share = min(probe.seconds / site.slot_seconds, 1.0) or 1.0
        known.demand.add(probe.demand_rps, site.slot_seconds, share)
        known.slots_due = max(known.slots_due - share, -2)
        known.replies_due += 1
        is_news = probe.quotes != known.below
        if known.replies_due > _LOST_REPLIES and known.above:
            known.above, is_news = (), True
        unserved_before, known.unserved_share = known.unserved_below, probe.unserved_share
        is_news |= abs(known.unserved_below - unserved_before) > SMALL_CHANGE
        known.rtt_ms, known.below, known.moving_below = probe.rtt_ms, probe.quotes, probe.moving
        return known, is_news

    def end_slot(self, site: Site, share: float) -> tuple[float, bool, float]:
        """Let this share of a slot pass. A type without a probe had no requests in it.

        Return the change in demand since the last plan, whether one type has changed much, and how
        many requests the estimates rest on.
        """
        seconds, moved, total, requests = site.slot_seconds, 0.0, TINY, 0.0
        has_shifted = False
        for kind, known in [*self.items()]:
            demand = known.demand
            known.slots_due += share
            # Another node's probe may only be late, since its slots are not aligned with ours.
            if known.slots_due > (0.9 if known.enters_here else 1.9):
                known.slots_due -= 1
                known.unserved_share, known.moving_below = 0.0, False
                demand.add(0.0, seconds)
                if demand.rps * seconds < _RARE and not any(demand.history):
                    del self[kind]
            has_shifted |= known.shifted
            moved += abs(demand.rps - known.planned_rps)
            total += demand.rps
            requests += demand.rps * demand.slots * seconds
        return moved / total, has_shifted, requests

    def rates_and_refusals(self) -> tuple[dict[str, float], dict[str, float]]:
        """Return each task's requests a second, and how many of those get no answer."""
        rps, refused_rps = defaultdict[str, float](float), defaultdict[str, float](float)
        for kind, known in self.items():
            rps[kind.task] += known.demand.rps
            refused_rps[kind.task] += known.demand.rps * known.unserved_share
        return rps, refused_rps

    def are_moving_below(self) -> bool:
        """Return whether nodes below have yet to react to a shift in much of the demand."""
        moving = sum(known.demand.rps for known in self.values() if known.moving_below)
        return moving > LARGE_CHANGE * sum(known.demand.rps for known in self.values())

    def streams(
        self,
        site: Site,
        usage: Usage,
        more_tasks: Iterable[str],
        way_up: Mapping[str, float],
        trusts_above: bool,
    ) -> tuple[dict[str, list[Stream]], dict[str, float]]:
        """Return each task's streams for a plan, and the cost of a request that no quote serves.

        That cost is the repository's. Where the way up does not serve all requests, it is the cost
        of a refusal, and the repository is one more quote.
        """
        streams: dict[str, list[Stream]] = {task: [] for task in more_tasks}
        limited = {k.task for k, known in self.items() if known.unserved_below > SMALL_CHANGE / 5}
        limited |= way_up.keys()
        costs = usage.repository_cost_ms
        for kind, known in self.items():
            rps = known.planned_rps = known.demand.rps
            above = [*known.above] if trusts_above else []
            surcharge = usage.surcharges.get(kind)
            if kind.task in limited:
                cost_ms = known.rtt_ms + costs[kind.task]
                if surcharge:
                    cost_ms += surcharge.repository_ms
                    surcharge = surcharge._replace(repository_ms=0.0)
                above.append(Quote(cost_ms, rps, 0.0))
                share = way_up.get(kind.task, 1.0) * (1 - known.unserved_below)
                above = with_limited_way_up(rps, known.below, above, share)
            stream = Stream(kind, rps, known.rtt_ms, (*known.below, *above), surcharge)
            streams.setdefault(kind.task, []).append(stream)
        refusals = {
            task: max(costs[task], refusal_cost_ms(site.alpha_of(task)))
            for task in limited & costs.keys()
        }
        return streams, {**costs, **refusals}

    def saved(self) -> list[list[Any]]:
        return [
            [*kind, known.rtt_ms, known.demand.rps, known.demand.recent_rps, known.demand.slots]
            for kind, known in self.items()
            if known.demand.rps
        ]

    def restore(self, saved: object, site: Site) -> None:
        for task, entry, rtt_ms, rps, recent_rps, slots in _SAVED.validate_python(saved):
            known = Known(entry == site.name, Demand(rps, recent_rps, slots), rtt_ms)
            self._add(RequestType(task, entry), known, site)

    def take_over(self, earlier: "RequestTypes", site: Site) -> None:
        for kind, known in earlier.items():
            self._add(kind, deepcopy(known), site)

    def _add(self, kind: RequestType, known: Known, site: Site) -> None:
        # It may be from before its task shared the models of another.
        kind = RequestType(site.holders.get(kind.task, kind.task), kind.entry)
        if kind in self:
            demand = self[kind].demand
            demand.rps += known.demand.rps
            demand.recent_rps += known.demand.recent_rps
            demand.slots = max(demand.slots, known.demand.slots)
        elif kind.task in site.by_task:
            self[kind] = known
