"""How much of each holder's demand can go to other nodes. The policy's valuation needs this.

A lost hop, a full link, a full repository and clients that hang up all show in the same way: the
requests were not answered elsewhere. So none of them has a rule of its own here.
"""

from infida.network import Site
from infida.node import tuning
from infida.node.requests.accounting import Accounting
from infida.node.requests.escalations import Escalations
from infida.node.routing.table import Tables

# Without a cheap model here, this share of the overflow share in refusals already counts.
_LEAST_HERE = 0.05


class Shortfalls:
    def __init__(self, tables: Tables, accounting: Accounting, escalations: Escalations) -> None:
        self._tables, self._accounting, self._escalations = tables, accounting, escalations

    def upstream_shares(self, site: Site) -> dict[str, float]:
        """Return the share that other nodes serve, for each holder that they cannot serve fully."""
        shares, counts = {}, self._accounting.slot_counts
        for holder in site.by_task:
            tasks = self._tables.network.sharers[holder]
            can_leave = [task for task in tasks if self._tables[task].elsewhere()]
            if not can_leave:
                shares[holder] = 0.0
                continue
            fates, share = counts.shares(can_leave), 1.0
            if fates["unserved"] > tuning.OVERFLOW_SHARE * (fates["here"] + _LEAST_HERE) or (
                fates["unserved"] + fates["overflow"] > tuning.OVERFLOW_SHARE
            ):
                share = fates["elsewhere"]
            if len(can_leave) < len(tasks) and (weights := counts.weights(tasks)):
                share *= round(sum(weights.get(task, 0.0) for task in can_leave), 2)
            if share < 1:
                shares[holder] = share
        return shares

    def first_look_shares(self, site: Site) -> dict[str, float]:
        """Return the share of its requests that get a first look here, for each holder with any."""
        shares, counts = {}, self._accounting.slot_counts
        for holder in site.by_task:
            tasks = self._tables.network.sharers[holder]
            if looking := [task for task in tasks if self._escalations.looks_first(task)]:
                weights = counts.weights(tasks) or {looking[0]: 1.0}
                shares[holder] = round(sum(weights.get(task, 0.0) for task in looking), 2)
        return shares
