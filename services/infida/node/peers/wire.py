"""What nodes send each other. Everything is validated and bounded where it arrives.

Unknown fields are ignored, so that nodes of neighbouring releases can run side by side.
"""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Interval, MaxLen
from pydantic import TypeAdapter

from infida.placement.messages import Amount, Label, Probe, Reply
from infida.placement.routing import Offer

SECRET_HEADER = "x-infida-secret"
DIGEST_HEADER = "x-infida-sha256"
MAX_CONTROL_BYTES = 4 << 20
MAX_HOPS = 64
_MAX_ITEMS = 4096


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
    offers: Annotated[dict[Label, Annotated[list[Offer], MaxLen(256)]], MaxLen(_MAX_ITEMS)]


@dataclass(frozen=True)
class ProbeBatch:
    probes: Annotated[list[Probe], MaxLen(_MAX_ITEMS)]
    seconds: Annotated[float, Interval(ge=0, le=60)]
    """How long the sender will wait. Clocks differ, so only durations travel."""
    hops: Annotated[int, Interval(ge=0, le=MAX_HOPS)]


ADVERT = TypeAdapter(Advert)
PROBE_BATCH = TypeAdapter(ProbeBatch)
REPLIES: TypeAdapter[list[Reply | None]] = TypeAdapter(
    Annotated[list[Reply | None], MaxLen(_MAX_ITEMS)]
)
