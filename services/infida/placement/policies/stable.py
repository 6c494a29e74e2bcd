"""`infida-stable`: each node holds what adds most to the network's gain, and moves when it pays."""

from dataclasses import dataclass, field

import numpy as np

from infida.network import Site
from infida.placement.demand import Demand
from infida.placement.knapsack import fill_device, fill_memory
from infida.placement.market import K, Market, Stream
from infida.placement.messages import Offer, Probe, Reply
from infida.placement.policy import Decision, Policy, RequestType


@dataclass(slots=True)
class _Heard:
    demand: Demand = field(default_factory=Demand)
    rtt_ms: float = 0.0
    repository_cost_ms: float = 0.0
    below: tuple[Offer, ...] = ()
    above: tuple[Offer, ...] = ()
    silent: int = 0
    planned_rps: float = 0.0


class Stable(Policy):
    uses_probes = True

    def __init__(self, site: Site, rng: np.random.Generator) -> None:
        super().__init__(site, rng)
        self._heard: dict[RequestType, _Heard] = {}
        self._quotes = {}
        self._prices = np.zeros(2)

    def climb(self, probe: Probe) -> Probe | Reply:
        if probe.task not in self.site.by_task:
            return probe
        kind = RequestType(probe.task, probe.entry)
        heard = self._heard.get(kind) or self._heard.setdefault(kind, _Heard())
        heard.demand.add(probe.demand_rps, self.site.slot_seconds)
        heard.rtt_ms, heard.below, heard.silent = probe.rtt_ms, probe.offers, -1
        return Probe(*kind, probe.demand_rps, probe.rtt_ms, offers=probe.offers + self._quotes.get(kind, ()))

    def descend(self, probe: Probe, reply: Reply) -> Reply:
        kind = RequestType(probe.task, probe.entry)
        if (heard := self._heard.get(kind)) is None:
            return reply
        heard.above, heard.repository_cost_ms = reply.offers, reply.worst_needed_cost
        return Reply(reply.worst_needed_cost, offers=reply.offers + self._quotes.get(kind, ()))

    def decide(self) -> Decision:
        site, copies = self.site, self.usage.held.copy()
        streams = {}
        moved = total = 0.0
        for kind, heard in self._heard.items():
            heard.silent += 1
            if heard.silent > 1:
                heard.demand.add(0.0, site.slot_seconds)
            moved += abs(heard.demand.rps - heard.planned_rps)
            total += heard.demand.rps
            heard.planned_rps = heard.demand.rps
            streams.setdefault(kind.task, []).append(
                Stream(kind, heard.demand.rps, heard.rtt_ms, heard.repository_cost_ms, heard.below + heard.above))
        if not streams:
            return Decision(copies)
        market = Market(site, streams)
        held = market.held(copies)
        free = max(1 - self.usage.pinned_busy, 0.01)
        if moved > 0.2 * total or self.rng.random() < K['act']:
            tasks = np.arange(len(held))
            now = held
            for _ in range(int(K['rounds'])):
                bundles = market.bundles(now)
                gains, flow = market.gains(bundles)
                sizes = (bundles * market.sizes_mb[:, None]).sum(axis=2)
                loads = (np.maximum(bundles - held[:, None], 0) * market.sizes_mb[:, None]).sum(axis=2)
                top = gains.argmax(axis=1)
                worth = max(gains[:, 0].sum(), 0) / min(site.budget_mb, sizes[:, 0].sum() + 1e-9) if sizes[:, 0].sum() else 0
                fees = loads * (K['fee'] * worth + 1e-9)
                if site.shared:
                    work = market.work(bundles)
                    choice = fill_device(gains * np.maximum(work, 1), fees, work / free, sizes, site.budget_mb)
                else:
                    choice = fill_memory(gains - fees, sizes, site.budget_mb)
                now = bundles[tasks, choice.picks]
            held = now
            self._prices += K['damp'] * (np.array(choice[1:]) - self._prices)
            copies[:] = 0
            copies[market.positions[market.real]] = held[market.real]
        self._quotes = market.quotes(held, *self._prices, free)
        return Decision(copies)
