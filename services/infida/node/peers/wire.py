"""What nodes send each other. Everything is validated and bounded where it arrives.

Unknown fields are ignored, so that nodes of neighbouring releases can run side by side.
"""

from dataclasses import dataclass, field
from typing import Annotated

from annotated_types import Interval, MaxLen
from pydantic import TypeAdapter

from infida.placement.messages import Amount, Label, Probe, Reply
from infida.placement.routing import Offer
from infida_models.catalog import MAX_SIDE, Input

RHYTHM_HEADER = "x-infida-rhythm"
DIGEST_HEADER = "x-infida-sha256"
MAX_CONTROL_BYTES = 4 << 20
MAX_HOPS = 64
MAX_ITEMS = 4096
_Side = Annotated[int, Interval(ge=1, le=MAX_SIDE)]


@dataclass(frozen=True)
class Uplink:
    """What the links from the advertising node up to another node add to an upload."""

    ms_per_kb: Amount = 0.0
    wait_ms: Amount = 0.0
    placement_ms: Amount = 0.0
    """What placement counts for them: the usual upload and wait."""


@dataclass(frozen=True)
class InputSize:
    """The part of a model's input settings that says how many pixels it needs."""

    size: tuple[_Side, _Side]
    resize: Label
    filter: Label
    crop_share: Annotated[float, Interval(ge=0.1, le=1)]

    @classmethod
    def of(cls, spec: Input) -> "InputSize":
        return cls(spec.size, spec.resize, spec.filter, spec.crop_share)


@dataclass(frozen=True)
class Watched:
    """Someone looks at the fleet, so summaries are wanted this often, for so many more seconds."""

    interval_seconds: Amount
    seconds: Amount


@dataclass(frozen=True)
class Advert:
    """A node's offers for the tasks that changed since the version that the asker has."""

    version: Label
    complete: bool
    """Whether `offers` replaces all that was known."""
    fingerprint: Label
    draining: bool
    held_ms: Amount
    """How long the node waited before answering. The asker subtracts it to get the RTT."""
    offers: Annotated[dict[Label, Annotated[list[Offer], MaxLen(256)]], MaxLen(MAX_ITEMS)]
    """An offer is a list, and an earlier release refuses a longer one. Add new fields here."""
    inputs: dict[Label, dict[Label, InputSize]] = field(default_factory=dict)
    """For the tasks in `offers`, by variant: each model that a request may reach."""
    uplinks: Annotated[dict[Label, Uplink], MaxLen(MAX_ITEMS)] = field(default_factory=dict)
    """By node, for the nodes that lie beyond a narrow link. It is complete in every advert."""
    wanted_statuses: Annotated[dict[Label, Amount], MaxLen(MAX_ITEMS)] = field(default_factory=dict)
    """Only to and from release 504dbbf: whose status to send up, for so many more seconds."""
    watched: Watched | None = None
    task_fingerprint: str = ""
    """For comparing with a node that has only its part of the network."""
    node: Label | None = None
    """The sender. An address may have come to belong to another node."""


@dataclass(frozen=True)
class ProbeBatch:
    probes: Annotated[list[Probe], MaxLen(MAX_ITEMS)]
    seconds: Annotated[float, Interval(ge=0, le=60)]
    """How long the sender will wait. Clocks differ, so only durations travel."""
    hops: Annotated[int, Interval(ge=0, le=MAX_HOPS)]
    passed: Annotated[tuple[Label, ...], MaxLen(MAX_ITEMS)] = ()
    """The nodes that the probes have been at."""


ADVERT = TypeAdapter(Advert)
PROBE_BATCH = TypeAdapter(ProbeBatch)
REPLIES: TypeAdapter[list[Reply | None]] = TypeAdapter(
    Annotated[list[Reply | None], MaxLen(MAX_ITEMS)]
)
