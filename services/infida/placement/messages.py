"""Control messages: what the nodes of a path tell each other at the end of a slot.

Amounts are rates, not counts, because neighbours' slots need not line up. Costs are counted from
the entry node. The bounds are checked where a message arrives from the wire.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from annotated_types import Interval, MaxLen

Amount = Annotated[float, Interval(ge=0, le=1e15)]
Label = Annotated[str, MaxLen(100)]
Points = Annotated[float, Interval(ge=0, le=100)]
Accuracies = Annotated[tuple[tuple[Label, Points], ...], MaxLen(256)]
"""Variants and their accuracies at one entry node, by its audits. Others have the catalog's."""


class Rung(NamedTuple):
    """Capacity that a request type can have at one cost."""

    cost_ms: Amount
    rate_rps: Amount


Ladder = Annotated[tuple[Rung, ...], MaxLen(4096)]


class Quote(NamedTuple):
    """A `Rung` with a price for device time, as `infida-stable` sends it."""

    cost_ms: Amount
    rate_rps: Amount
    rent_ms: Amount
    """The gain that the node's other requests lose when it serves one more request."""


Quotes = Annotated[tuple[Quote, ...], MaxLen(4096)]


@dataclass(frozen=True, slots=True)
class Probe:
    """A control message for one request type. It goes from the entry to the repository."""

    task: Label
    entry: Label
    demand_rps: Amount
    rtt_ms: Amount = 0.0
    """From the entry node to the node that holds the probe. The driver keeps it up to date."""
    covered_rps: Amount = 0.0
    rungs: Ladder = ()
    quotes: Quotes = ()
    moving: bool = False
    """A node below has not yet reacted to a shift in this demand, so `quotes` will change."""
    seconds: Amount = 0.0
    """The time over which the demand was counted. 0 stands for one slot."""
    unserved_share: Annotated[float, Interval(ge=0, le=1)] = 0.0
    """Of the task's latest requests at the entry node, those that no model answered."""
    audited: Accuracies = ()

    def at(self, rtt_ms: float) -> "Probe":
        """The same probe, further along its path."""
        carried = self.covered_rps, self.rungs, self.quotes, self.moving, self.seconds
        at_entry = self.unserved_share, self.audited
        return Probe(self.task, self.entry, self.demand_rps, rtt_ms, *carried, *at_entry)


@dataclass(frozen=True, slots=True)
class Reply:
    """Comes back down the path that its probe took."""

    worst_needed_cost: Amount
    rungs: Ladder = ()
    quotes: Quotes = ()
    repository_rps: Amount | None = None
    """Set by a node whose way up is full: how much of this type the nodes above it serve."""
