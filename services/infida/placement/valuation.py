"""What any bundle of a task's models would gain at one node, given what the other nodes quote.

A bundle is a count of copies for each variant of one task. Its gain is the whole path's: what it
saves on the requests that it would get, less what other nodes would have saved on them. Gains are
in milliseconds a second. Every task is worked out at once, in arrays whose axes are named here by
letter: S streams (request types), T tasks, B bundles, V variants (cheapest first), Q quotes.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from infida.network import Site
from infida.network.site import Floats
from infida.placement.knapsack import accepted_share
from infida.placement.messages import Quote
from infida.placement.policy import Copies, RequestType, Surcharge

_Number = TypeVar("_Number", np.int64, np.float64)
TINY = 1e-12
# More capacity than this many times a task's demand is of no use, even as headroom.
MAX_USEFUL_CAPACITY = 2.0


class Stream(NamedTuple):
    """One request type as it passes this node."""

    kind: RequestType
    rps: float
    rtt_ms: float
    quotes: Sequence[Quote]
    """These come from every other node on the stream's path."""
    surcharge: Surcharge | None = None


def with_limited_way_up(
    rps: float, below: Sequence[Quote], above: Sequence[Quote], share: float
) -> list[Quote]:
    """Return the quotes from above, cut down to their `share` of what passes this node."""
    quotes, left = [], share * max(rps - sum(quote.rate_rps for quote in below), 0)
    for quote in sorted(above):
        quotes.append(quote._replace(rate_rps=min(quote.rate_rps, left)))
        left -= quotes[-1].rate_rps
    return quotes


class Valuation:
    def __init__(
        self,
        site: Site,
        streams: Mapping[str, Sequence[Stream]],
        repository_cost_ms: Mapping[str, float],
        max_copies: Copies,
    ) -> None:
        self.site, self._streams, self.tasks = site, streams, [*streams]
        self.rates_rps = {task: sum(each.rps for each in group) for task, group in streams.items()}
        self.has_streams = np.array([bool(group) for group in streams.values()])
        rows = [site.by_task[task] for task in streams]
        width = max(map(len, rows))
        positions = np.array([row + [-1] * (width - len(row)) for row in rows])
        self._positions, self._real = positions, positions >= 0
        self.sizes_mb = site.sizes_mb[positions]  # TV, like the next two
        self.capacities_rps = site.capacities_rps[positions]
        self.load_ms = np.array([model.load_ms for model in site.models])[positions]
        self._costs_ms, repository = self._costs(repository_cost_ms)  # STV and ST1
        self._savings_ms = np.maximum(repository - self._costs_ms, 0) * self._real
        self.savings_ms = self._savings_ms.max(axis=0)

        self._demand, costs, rates, rents = _tabulate(streams)
        savings = np.maximum(repository - costs, 0)  # STQ, like the next five
        rates = rates * (savings > 0)
        ends = rates.cumsum(axis=2)
        # If this node held nothing: what each quote would serve, and what would go on past it.
        self._served = np.clip(self._demand - ends + rates, 0, rates)
        self._behind = np.maximum(self._demand - ends, 0)
        self._net_savings = np.maximum(savings - rents, 0)
        self.gain_elsewhere = float((self._served * savings).sum())
        self._quoted_savings, self._quoted_rates = savings, rates
        self._reach = self._left_over(0.0)

        needed = np.ceil(MAX_USEFUL_CAPACITY * self._reach.sum(axis=0) / self.capacities_rps)
        # More copies on a shared device add no capacity.
        useful = np.minimum(needed, 1 if site.shared else np.inf) * (
            self.sizes_mb <= site.budget_mb
        )
        self.limits: Copies = np.minimum(max_copies[positions], useful).astype(np.int64)

    def _left_over(self, lead_ms: float) -> Floats:
        """Return the rate for which each variant here beats other nodes by `lead_ms` (STV)."""
        as_good = self._quoted_savings[:, :, None] > self._savings_ms[..., None] - lead_ms
        ahead = (self._quoted_rates[:, :, None] * as_good).sum(axis=3)
        left: Floats = np.maximum(self._demand - ahead, 0) * (self._savings_ms > lead_ms)
        return left

    def _costs(self, repository_cost_ms: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Return each stream's cost for a request on each variant here, and at the repository."""
        groups = self._streams.values()
        depth = max(1, *map(len, groups))
        costs = np.tile(self.site.costs_ms[self._positions], (depth, 1, 1))
        repository = np.tile([[repository_cost_ms.get(t, 0.0)] for t in self.tasks], (depth, 1, 1))
        for t, group in enumerate(groups):
            for s, stream in enumerate(group):
                if stream.surcharge:
                    costs[s, t] += self.table_of(stream.surcharge.models_ms)[t]
                    repository[s, t] += stream.surcharge.repository_ms
        return costs, repository

    def table(self, per_model: NDArray[_Number]) -> NDArray[_Number]:
        """Return a table (TV) from an array that follows the site's `models`."""
        table: NDArray[_Number] = np.where(self._real, per_model[self._positions], 0)
        return table

    def variants_in(self, row: int, marked: NDArray[np.bool_]) -> tuple[str, ...]:
        """Return the names of the marked variants in one task's row."""
        positions = self._positions[row][marked & self._real[row]].tolist()
        return tuple(self.site.models[position].variant for position in positions)

    def table_of(self, by_position: Mapping[int, float]) -> Floats:
        values = np.zeros(len(self.site.models))
        values[[*by_position]] = [*by_position.values()]
        return self.table(values)

    def gains_alone(self, lead_ms: float = 0.0) -> Floats:
        """Return about what one copy of each variant would gain (TV).

        Only the requests count for which it beats the other nodes by `lead_ms`.
        """
        reach = self._left_over(lead_ms) if lead_ms else self._reach
        gains: Floats = np.minimum(reach.sum(axis=0), self.capacities_rps) * self.savings_ms
        return gains

    def copies(self, table: Copies) -> Copies:
        """Return an array that follows the site's `models`. This is the reverse of `table`."""
        copies = np.zeros_like(self.site.max_copies)
        copies[self._positions[self._real]] = table[self._real]
        return copies

    def gains(self, bundles: Copies) -> tuple[Floats, Floats]:
        """Return each bundle's gain with the device to itself, and the rate it serves (TB)."""
        rooms = bundles.transpose(2, 0, 1) * self.capacities_rps.T[:, :, None]
        here = np.zeros((len(self._demand), *bundles.shape[:2]))
        gains = np.zeros(bundles.shape[:2])
        for variant in np.flatnonzero(bundles.any(axis=(0, 1))).tolist():
            offered = np.maximum(self._reach[:, :, variant, None] - here, 0)
            total = offered.sum(axis=0)
            taken = offered * (np.minimum(total, rooms[variant]) / (total + TINY))
            here += taken
            gains += np.einsum("stb,st->tb", taken, self._savings_ms[:, :, variant])
        return gains - self._displaced(here), here.sum(axis=0)

    def _displaced(self, here: Floats) -> Floats:
        """Return what other nodes lose when this one serves `here` (TB).

        Their costliest models lose their requests first.
        """
        lost = np.zeros(here.shape)
        served, behind = self._served, self._behind
        for q in served.any(axis=(0, 1)).nonzero()[0].tolist():
            taken = np.minimum(np.maximum(here - behind[:, :, q, None], 0), served[:, :, q, None])
            lost += taken * self._net_savings[:, :, q, None]
        total: Floats = lost.sum(axis=0)
        return total

    def loads(self, bundles: Copies) -> Floats:
        """Return the share of a device's time that bundles of a single copy are offered (TB)."""
        shares = self._reach.sum(axis=0) / self.capacities_rps
        loads: Floats = (bundles * shares[:, None]).sum(axis=2)
        return loads

    def quotes(
        self, held: Copies, free: float, rent_share: float
    ) -> dict[RequestType, tuple[Quote, ...]]:
        """Return what each stream can have of `held`: what it gets now, and what nobody uses.

        On a shared device, placed models have the share `free` of the time.
        """
        rents = np.zeros(held.shape)
        if self.site.shared:
            rates, price = self._share_device(held, free)
            rents += rent_share * price / self.capacities_rps
        else:
            rates = self._share_copies(held)
        by_stream, costs = rates.tolist(), self._costs_ms.tolist()
        prices = np.clip(rents, 0, self.savings_ms).tolist()
        return {
            stream.kind: tuple(
                Quote(stream.rtt_ms + cost, rate, rent)
                for cost, rate, rent in zip(costs[s][t], by_stream[s][t], prices[t], strict=True)
                if rate > TINY
            )
            for t, group in enumerate(self._streams.values())
            for s, stream in enumerate(group)
        }

    def _share_copies(self, held: Copies) -> Floats:
        rooms, taken = held * self.capacities_rps, np.zeros(self._reach.shape)
        for v in np.flatnonzero(held.any(axis=0)).tolist():
            offered = np.maximum(self._reach[:, :, v] - taken.sum(axis=2), 0)
            taken[:, :, v] = offered * np.minimum(rooms[:, v] / (offered.sum(axis=0) + TINY), 1)
        rates: Floats = taken + np.maximum(rooms - taken.sum(axis=0), 0)
        return rates

    def _share_device(self, held: Copies, free: float) -> tuple[Floats, float]:
        """Return the rates, and what more load would take from the gain of the device's work."""
        held = (held > 0) * ((held > 0).cumsum(axis=1) == 1)
        loads = self.loads(held[:, None])
        load = float(loads.sum()) / free
        # Offering all spare time to every stream would overload the device. A proportional share
        # would hide room that one stream could use. The square root is between the two.
        claims = np.sqrt(self._demand / (self._demand.sum() + TINY))
        spare = claims * self.capacities_rps * free * max(1 - load, 0)
        gain = float((self.gains(held[:, None])[0] * np.maximum(loads, 1)).sum())
        slope = float(1 - accepted_share(load + 0.01) / accepted_share(load)) / 0.01
        # Even a device that is not full passes some requests on, and the nodes above must know.
        return (self._reach * accepted_share(load) + spare) * held, gain * slope / free


def _tabulate(streams: Mapping[str, Sequence[Stream]]) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the demand (ST1), and the quotes' costs from here, rates and rents (STQ).

    The cheapest quote comes first.
    """
    depth = max(1, *map(len, streams.values()))
    length = max((len(stream.quotes) for group in streams.values() for stream in group), default=0)
    demand, rtts = np.zeros((2, depth, len(streams), 1))
    quotes = np.zeros((depth, len(streams), length, 3))
    for t, group in enumerate(streams.values()):
        for s, stream in enumerate(group):
            demand[s, t, 0], rtts[s, t, 0] = stream.rps, stream.rtt_ms
            if stream.quotes:
                quotes[s, t, : len(stream.quotes)] = sorted(stream.quotes)
    return demand, quotes[..., 0] - rtts, quotes[..., 1], quotes[..., 2]
