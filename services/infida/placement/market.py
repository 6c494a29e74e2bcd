"""What any bundle of a task's models would gain at one node, given what other nodes offer."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from infida.network import Site
from infida.network.site import Floats
from infida.placement.messages import Offer
from infida.placement.policy import Copies, RequestType

TINY = 1e-12
K = dict(rent=1.0, avg=0.5, cong=1.0, dev=1.0, fee=0.01, act=0.5, idle=0.1, hedge=0.0, big=0.05, news=0.02, rounds=1, damp=0.5, head=0.0)


class Stream(NamedTuple):
    kind: RequestType
    rps: float
    rtt_ms: float
    repository_cost_ms: float
    offers: Sequence[Offer]


class Market:
    def __init__(self, site: Site, streams: Mapping[str, Sequence[Stream]]) -> None:
        self.site, self.streams = site, streams
        rows = [site.by_task[task] for task in streams]
        width = max(map(len, rows))
        self.positions = np.array([row + [-1] * (width - len(row)) for row in rows])
        self.real = self.positions >= 0
        self.sizes_mb = site.sizes_mb[self.positions]
        self.capacities = site.capacities_rps[self.positions]
        self.costs = site.costs_ms[self.positions]

        depth = max(1, *map(len, streams.values()))
        rungs = max([1, *(len(s.offers) for group in streams.values() for s in group)])
        self.demand = np.zeros((depth, len(rows), 1))
        table = np.zeros((depth, len(rows), rungs, 3))
        ends = np.zeros((2, depth, len(rows), 1))
        for t, group in enumerate(streams.values()):
            for r, stream in enumerate(group):
                self.demand[r, t] = stream.rps
                ends[:, r, t, 0] = stream.repository_cost_ms, stream.rtt_ms
                if stream.offers:
                    table[r, t, : len(stream.offers)] = sorted(stream.offers)
        their_savings = np.maximum(ends[0] - table[..., 0], 0)
        self.rates = table[..., 1] * (their_savings > 0)
        self.net = np.maximum(their_savings - table[..., 2], 0)
        self.starts = self.rates.cumsum(axis=2) - self.rates
        self.savings = (ends[0] - ends[1]).max(axis=0) - self.costs
        ahead = their_savings[:, :, None, :] > self.savings[None, :, :, None]
        self.reach = np.maximum(self.demand - (self.rates[:, :, None, :] * ahead).sum(axis=3), 0)
        self.reach *= self.savings > 0
        needed = np.ceil(self.demand.sum(axis=0) * 1.25 / self.capacities)
        limits = np.minimum(site.max_copies[self.positions], 1 if site.shared else needed)
        useful = self.real & (self.savings > 0) & (self.sizes_mb <= site.budget_mb)
        self.limits = (limits * useful).astype(np.int64)

    def held(self, copies: Copies) -> Copies:
        return copies[self.positions] * self.real

    def bundles(self, held: Copies) -> Copies:
        """By task, bundle and variant."""
        tasks, width = held.shape
        one = np.eye(width, dtype=np.int64)
        now, limits = held[:, None], self.limits[:, None]
        if self.site.shared:
            first = one[held.argmax(axis=1)][:, None] * np.minimum(now, 1)
            return np.concatenate([first, 0 * now, one * limits], axis=1)
        most = int((held > 0).sum(axis=1).max())
        which = one[np.argsort(held == 0, axis=1, kind="stable")[:, :most]]
        bases = np.concatenate([now, 0 * now, np.maximum(now - which, 0), now * (1 - which)], axis=1)
        adds = np.concatenate([0 * one[:1], one, 2 * one, int(self.limits.max()) * one])
        near = np.minimum(bases[:, :, None] + adds, np.maximum(limits, now)[:, None])
        density = np.where(self.limits > 0, self.savings * self.capacities / self.sizes_mb, 0)
        prices = density.max(axis=1)[:, None, None] * np.array([0, 0.03, 0.1, 0.3, 1])[:, None]
        net = self.savings[:, None] - prices * (self.sizes_mb / self.capacities)[:, None]
        ranks = np.argsort(-net, axis=2).argsort(axis=2)
        fresh = (ranks[:, :, None] <= np.arange(1, width)[:, None]) * limits[:, None]
        return np.concatenate([near.reshape(tasks, -1, width), fresh.reshape(tasks, -1, width)], axis=1)

    def gains(self, bundles: Copies) -> tuple[Floats, Floats]:
        room = (bundles * self.capacities[:, None]).transpose(2, 0, 1).copy()
        local = np.zeros((len(self.demand), *bundles.shape[:2]))
        gains = np.zeros(bundles.shape[:2])
        for j in range(len(room)):
            offered = np.maximum(self.reach[:, :, j, None] - local, 0)
            total = offered.sum(axis=0)
            taken = np.minimum(total, room[j])
            local += offered * (taken / (total + TINY))
            gains += taken * self.savings[:, j, None]
        return gains + self._elsewhere(self.demand - local) - self._elsewhere(self.demand), local.sum(axis=0)

    def _elsewhere(self, left: Floats) -> Floats:
        total = np.zeros(left.shape)
        for k in range(self.rates.shape[2]):
            flow = np.minimum(np.maximum(left - self.starts[:, :, k, None], 0), self.rates[:, :, k, None])
            total += flow * self.net[:, :, k, None]
        return total.sum(axis=0)

    def work(self, bundles: Copies) -> Floats:
        return (bundles * (self.reach.sum(axis=0) / self.capacities)[:, None]).sum(axis=2)

    def quotes(self, held: Copies, memory_price: float, device_price: float, free: float):
        room = held * self.capacities
        if self.site.shared:
            held = (held > 0) & ((held > 0).cumsum(axis=1) == 1)
            load = float(self.work(held[:, None]).sum())
            taken = self.reach * held * min(1, free / (load + TINY))
            spare = max(free - load, 0) * self.capacities * held
            room = self.capacities * held
            use = K['dev'] * device_price / self.capacities + 0 * taken
        else:
            taken = np.zeros(self.reach.shape)
            offered = np.zeros(self.reach.shape)
            for j in held.any(axis=0).nonzero()[0]:
                offered[:, :, j] = np.maximum(self.reach[:, :, j] - taken.sum(axis=2), 0)
                taken[:, :, j] = offered[:, :, j] * np.minimum(1, room[:, j] / (offered[:, :, j].sum(axis=0) + TINY))
            spare = np.maximum(room - taken.sum(axis=0), 0)
            # each stream's last unit
            left = self.demand - taken.sum(axis=2, keepdims=True)
            last = (self.net * ((self.starts < left - 1e-9) & (left - 1e-9 <= self.starts + self.rates))).sum(axis=2)
            worst_local = np.where(taken > 1e-9, self.savings, np.inf).min(axis=2)
            beyond = left[..., 0] - (self.demand[..., 0] - np.where(taken > 1e-9, self.reach, np.inf).min(axis=2)) > 1e-6
            last = np.where(beyond, last, worst_local)
            want = offered * np.maximum(self.savings - last[..., None], 0)
            use = K['cong'] * (spare < 1e-9) * (want.sum(axis=0) - want) / (offered.sum(axis=0) - offered + 1e-9)
        flow = taken.sum(axis=0)
        basis = K['avg'] * flow + (1 - K['avg']) * room
        if self.site.shared: basis = flow
        rent = K['rent'] * memory_price * self.sizes_mb * held / (basis + 1e-9)
        rent = rent + use if self.site.shared else np.maximum(rent, use)
        rates, rents, costs = (taken + spare).tolist(), np.minimum(rent, 1e9).tolist(), self.costs.tolist()
        quotes = {}
        for t, group in enumerate(self.streams.values()):
            js = held[t].nonzero()[0].tolist()
            for r, stream in enumerate(group):
                quotes[stream.kind] = tuple(Offer(costs[t][j] + stream.rtt_ms, rates[r][t][j], rents[r][t][j]) for j in js if rates[r][t][j] > 1e-9)
        return quotes
