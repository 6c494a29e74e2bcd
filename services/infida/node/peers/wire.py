"""What nodes send each other. Everything is validated and bounded where it arrives.

Unknown fields are ignored, so that nodes of neighbouring releases can run side by side.
"""

from dataclasses import dataclass, field
from typing import Annotated

from annotated_types import Interval, MaxLen
from pydantic import TypeAdapter

from infida.placement.messages import Amount, Label, Probe, Reply
from infida.placement.routing import Offer
from infida_models.catalog import ANY_STRETCH, MAX_SIDE, Input, Variant
from infida_models.vision.remote_input import SHAPED, remote_input

RHYTHM_HEADER = "x-infida-rhythm"
DIGEST_HEADER = "x-infida-sha256"
MAX_CONTROL_BYTES = 4 << 20
MAX_HOPS = 64
MAX_ITEMS = 4096
MAX_OFFERS = 256
_Side = Annotated[int, Interval(ge=1, le=MAX_SIDE)]


@dataclass(frozen=True)
class Uplink:
    """This is what the links from the advertising node up to another node add to an upload."""

    ms_per_kb: Amount = 0.0
    wait_ms: Amount = 0.0
    placement_ms: Amount = 0.0
    """Placement counts this time for the links. It is the usual upload plus the usual wait."""


@dataclass(frozen=True)
class InputSize:
    """This is the part of a model's input settings that says how many pixels it needs."""

    size: tuple[_Side, _Side]
    resize: Label
    filter: Label
    crop_share: Annotated[float, Interval(ge=0.1, le=1)]
    max_stretch: Annotated[float, Interval(ge=1, le=ANY_STRETCH)] = ANY_STRETCH
    """An earlier release does not send this. It gives a model every frame whole."""

    @classmethod
    def of(cls, variant: Variant) -> "InputSize":
        spec = variant.framing
        resize = SHAPED + spec.resize if spec.shaped else spec.resize
        return cls(spec.size, resize, spec.filter, spec.crop_share, spec.max_stretch)

    def as_input(self) -> Input:
        return remote_input(**vars(self))


@dataclass(frozen=True)
class Details:
    """These are further facts about an offer. They are sent only if one is not the default."""

    node: Label
    variant: Label
    batch: Annotated[int, Interval(ge=1, le=1024)] = 1
    tiles: bool = True
    """This is false if the model's node, or one on the way to it, is too old for tiles."""


@dataclass(frozen=True)
class Watched:
    """Says that someone watches the fleet.

    Summaries are wanted every `interval_seconds`, for the next `seconds`.
    """

    interval_seconds: Amount
    seconds: Amount


@dataclass(frozen=True)
class Advert:
    """Holds a node's offers for the tasks that changed since the version that the asker has."""

    version: Label
    complete: bool
    """If this is true, `offers` replaces all that the asker knew."""
    fingerprint: Label
    draining: bool
    held_ms: Amount
    """The node waited this long before it answered. The asker subtracts it to get the RTT."""
    offers: Annotated[dict[Label, Annotated[list[Offer], MaxLen(MAX_OFFERS)]], MaxLen(MAX_ITEMS)]
    """An offer travels as a list, and an earlier release refuses a longer list.

    So add new fields to the advert, and not to the offer.
    """
    inputs: dict[Label, dict[Label, InputSize]] = field(default_factory=dict)
    """This has the input size of each model that a request may reach.

    It covers the tasks in `offers`, by task and variant.
    """
    uplinks: Annotated[dict[Label, Uplink], MaxLen(MAX_ITEMS)] = field(default_factory=dict)
    """This has an entry for each node beyond a narrow link. It is complete in every advert."""
    wanted_statuses: Annotated[dict[Label, Amount], MaxLen(MAX_ITEMS)] = field(default_factory=dict)
    """This says whose status to send up, and for how many more seconds.

    It is used only with release 0.1.0.
    """
    watched: Watched | None = None
    task_fingerprint: str = ""
    """This is compared in place of `fingerprint` if a node has only its part of the network."""
    node: Label | None = None
    """This is the sender's name. It shows when another node has taken over an address."""
    knows_tiles: bool = False
    details: Annotated[dict[Label, Annotated[list[Details], MaxLen(256)]], MaxLen(MAX_ITEMS)] = (
        field(default_factory=dict)
    )
    """This covers the tasks in `offers`."""


@dataclass(frozen=True)
class ProbeBatch:
    probes: Annotated[list[Probe], MaxLen(MAX_ITEMS)]
    seconds: Annotated[float, Interval(ge=0, le=60)]
    """The sender waits this long. Clocks differ, so a message carries durations and no times."""
    hops: Annotated[int, Interval(ge=0, le=MAX_HOPS)]
    passed: Annotated[tuple[Label, ...], MaxLen(MAX_ITEMS)] = ()
    """The probes have already been at these nodes."""


ADVERT = TypeAdapter(Advert)
PROBE_BATCH = TypeAdapter(ProbeBatch)
REPLIES: TypeAdapter[list[Reply | None]] = TypeAdapter(
    Annotated[list[Reply | None], MaxLen(MAX_ITEMS)]
)
