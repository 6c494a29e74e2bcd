"""Control messages: what the nodes of a path tell each other at the end of a slot.

Amounts are rates, not counts, because neighbours' slots need not line up. Costs are counted from
the entry node. The bounds are checked where a message arrives from the wire.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from annotated_types import Interval, MaxLen

from infida_models.vision.framing import CAMERA_FRAME

MOST_ASSESSMENTS = 256
Amount = Annotated[float, Interval(ge=0, le=1e15)]
Label = Annotated[str, MaxLen(100)]
Points = Annotated[float, Interval(ge=0, le=100)]
Accuracies = Annotated[tuple[tuple[Label, Points], ...], MaxLen(256)]
"""These are variants and their accuracies at one entry node, by its audits.

Other variants have the catalog's accuracy.
"""
_Side = Annotated[int, Interval(ge=1, le=1 << 32)]


@dataclass(frozen=True, slots=True)
class Assessment:
    """What audits have found for one source, such as a camera, and what its requests are like."""

    share: Annotated[float, Interval(ge=0, le=1)] = 1.0
    """This is its share of the entry node's requests for these models."""
    audited: Accuracies = ()
    audited_tiles: Accuracies = ()
    """These are the accuracies with tiles, of the variants for which audits found a gain."""
    tiles: bool | None = None
    """This is what its requests say about tiles. With None, they get them where they pay."""
    frame: tuple[_Side, _Side] = CAMERA_FRAME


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
    """This is the gain that the node's other requests lose when it serves one more request."""


Quotes = Annotated[tuple[Quote, ...], MaxLen(4096)]


@dataclass(frozen=True, slots=True)
class Probe:
    """A control message for one request type. It goes from the entry to the repository."""

    task: Label
    entry: Label
    demand_rps: Amount
    rtt_ms: Amount = 0.0
    """This is the RTT from the entry node to the node that has the probe now.

    The driver keeps it up to date.
    """
    covered_rps: Amount = 0.0
    rungs: Ladder = ()
    quotes: Quotes = ()
    moving: bool = False
    """A node below has not yet reacted to a shift in this demand, so `quotes` will change."""
    seconds: Amount = 0.0
    """The demand was counted over this time. 0 stands for one slot."""
    unserved_share: Annotated[float, Interval(ge=0, le=1)] = 0.0
    """No model answered this share of the task's latest requests at the entry node."""
    audited: Accuracies = ()
    """This is the mean over the entry node's sources, without tiles."""
    assessments: Annotated[tuple[Assessment, ...], MaxLen(MOST_ASSESSMENTS)] = ()

    def at(self, rtt_ms: float) -> "Probe":
        """Return the same probe, further along its path."""
        carried = self.covered_rps, self.rungs, self.quotes, self.moving, self.seconds
        at_entry = self.unserved_share, self.audited, self.assessments
        return Probe(self.task, self.entry, self.demand_rps, rtt_ms, *carried, *at_entry)


@dataclass(frozen=True, slots=True)
class Reply:
    """The answer to a probe. It comes back down the path that the probe took."""

    worst_needed_cost: Amount
    rungs: Ladder = ()
    quotes: Quotes = ()
    repository_rps: Amount | None = None
    """A node whose way up is full sets this to the rate of this type that the nodes above serve."""
