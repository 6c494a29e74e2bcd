"""What routing and placement both count with: offers, the cost of a wait, and of a refusal."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from annotated_types import Interval

from infida.placement.messages import Amount, Label, Points

TARGET_LOAD = 0.9
"""A model's room aims at this load. Above it, random arrivals queue or go elsewhere."""
MIN_ROOM = 1e-4
REFUSAL_MS = 1000.0
"""A refused request costs this time, because its client is told to try again in a second."""


class Offer(NamedTuple):
    """A loaded model, as seen from some node at or below it."""

    node: Label
    variant: Label
    accuracy: Points
    rtt_ms: Amount
    inference_ms: Amount
    wait_ms: Amount = 0.0
    load: Amount = 0.0
    """This is the work asked of the model's queue, as a share of what it can do."""
    room: Annotated[float, Interval(ge=0, le=1)] = 1.0
    """This share of the requests that would prefer this model should be sent to it."""
    pinned: bool = False
    lag_ms: Amount = 0.0
    """The hops on the way add this at present, beyond their RTTs. Gain is not counted from it."""

    @property
    def latency_ms(self) -> float:
        return self.rtt_ms + self.inference_ms

    def cost_ms(self, alpha: float) -> float:
        return self.latency_ms + alpha * (100.0 - self.accuracy)

    def beats(self, other: "Offer") -> bool:
        """Return whether this serves every request, whatever its needs, as well as `other` does."""
        delay_ms = queue_cost_ms(self.wait_ms, self.load) + max(0.0, self.lag_ms - other.lag_ms)
        sooner = self.latency_ms + delay_ms <= other.latency_ms
        return self.room == 1 and sooner and self.accuracy >= other.accuracy


def refusal_cost_ms(alpha: float) -> float:
    """Return the cost of a refusal: its time, and an answer with no accuracy at all."""
    return REFUSAL_MS + 100 * alpha


def queue_cost_ms(wait_ms: float, load: float) -> float:
    """Return the cost of joining a queue, including the delay to the requests behind this one.

    If only its own wait counted, queues would grow until they cancelled the model's gain.
    """
    return wait_ms * (5.0 if load > 2 else min(1 + 2 * load**4, 5.0))


def worth_advertising(offers: Sequence[Offer], by_variant: bool = False) -> list[Offer]:
    """Return the offers that no other beats. With `by_variant`, only equal variants compete.

    The repository's offer always stays, because gain is counted from it.
    """
    kept: list[Offer] = []
    for offer in offers:
        rivals = (each for each in kept if each.variant == offer.variant or not by_variant)
        if offer.pinned or not any(rival.beats(offer) for rival in rivals):
            kept.append(offer)
    return kept


def next_room(room: float, load: float) -> float:
    """Move a model's room half-way, in ratio, to what would give it the target load.

    The step does not depend on how many nodes send, so it settles for two or for hundreds.
    """
    step = math.sqrt(TARGET_LOAD / load) if load > 0 else math.inf
    return min(1.0, max(MIN_ROOM, room * min(step, 4.0)))
