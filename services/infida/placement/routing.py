"""The routing rule: the cheapest model with room, here or upstream, counting the wait.

Many nodes act on the same advert, so traffic must move gradually. Each request has one random
number, which is compared with an offer's room and spreads the offer's wait around its mean.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol

from annotated_types import Interval

from infida.placement.messages import Amount, Label

TARGET_LOAD = 0.9
"""The load that a model's room aims at. Above it, random arrivals queue or go elsewhere."""
MIN_ROOM = 1e-4
_SQUARE_AT_FIVE_TIMES = math.sqrt(2)


class Offer(NamedTuple):
    """A loaded model, as seen from some node at or below it."""

    node: Label
    variant: Label
    accuracy: Annotated[float, Interval(ge=0, le=100)]
    rtt_ms: Amount
    inference_ms: Amount
    wait_ms: Amount = 0.0
    load: Amount = 0.0
    """The work asked of the model's queue, as a share of what it can do."""
    room: Annotated[float, Interval(ge=0, le=1)] = 1.0
    """Of the requests that would prefer this model, the share that should be sent to it."""
    pinned: bool = False
    lag_ms: Amount = 0.0
    """What the hops on the way add at present, beyond their RTTs. Gain is not counted from it."""

    @property
    def latency_ms(self) -> float:
        return self.rtt_ms + self.inference_ms

    def cost_ms(self, alpha: float) -> float:
        return self.latency_ms + alpha * (100.0 - self.accuracy)

    def beats(self, other: "Offer") -> bool:
        """Whether every request, whatever its needs, is at least as well served as by `other`."""
        delay_ms = queue_cost_ms(self.wait_ms, self.load) + max(0.0, self.lag_ms - other.lag_ms)
        sooner = self.latency_ms + delay_ms <= other.latency_ms
        return self.room == 1 and sooner and self.accuracy >= other.accuracy


class LocalQueue(Protocol):
    asked_ms: float
    load: float

    def wait_ms(self, now: float) -> float:
        """The wait for a request that joined now; infinite when the queue is full."""


@dataclass(frozen=True, slots=True)
class Option:
    """An offer with its costs worked out ahead of the requests."""

    cost_ms: float
    advertised_queue_ms: float
    offer: Offer
    queue: LocalQueue | None
    """Set for a model on this node, whose wait is known exactly."""
    upload_ms: float = 0.0
    link_wait_ms: float = 0.0
    """For one request: its own time on the links, and that of the bytes before it."""

    def with_upload(self, upload_ms: float, link_wait_ms: float) -> "Option":
        cost_ms = self.cost_ms + upload_ms + link_wait_ms
        return Option(cost_ms, self.advertised_queue_ms, self.offer, None, upload_ms, link_wait_ms)


def queue_cost_ms(wait_ms: float, load: float) -> float:
    """The cost of joining a queue, including the delay to the requests behind this one.

    If only its own wait counted, queues would grow until they cancelled the model's gain.
    """
    squared = load * load
    return wait_ms * (1.0 + 2.0 * squared * squared if squared < _SQUARE_AT_FIVE_TIMES else 5.0)


def rank(offers: Iterable[tuple[Offer, LocalQueue | None]], alpha: float) -> list[Option]:
    options = [
        Option(o.cost_ms(alpha) + o.lag_ms, queue_cost_ms(o.wait_ms, o.load), o, queue)
        for o, queue in offers
    ]
    return sorted(options, key=lambda option: option.cost_ms)


def choose(options: Sequence[Option], now: float, draw: float) -> Option | None:
    """The best of the ranked options for a request whose `draw` is uniform in [0, 1)."""
    best, best_cost, asked = None, math.inf, None
    for option in options:
        if (cost := option.cost_ms) >= best_cost:
            break
        if (queue := option.queue) is not None:
            # Variants that share a device count this request only once in its load.
            if queue is not asked:
                queue.asked_ms += option.offer.inference_ms
                asked = queue
            if wait_ms := queue.wait_ms(now):
                cost += queue_cost_ms(wait_ms, queue.load)
        elif draw < (room := option.offer.room):
            cost += 2.0 * option.advertised_queue_ms * draw / room
        else:
            continue
        if cost < best_cost:
            best, best_cost = option, cost
    return best


def worth_advertising(offers: Sequence[Offer]) -> list[Offer]:
    """The offers that no other beats. The repository's stays: gain is counted from it."""
    kept: list[Offer] = []
    for offer in offers:
        if offer.pinned or not any(better.beats(offer) for better in kept):
            kept.append(offer)
    return kept


def next_room(room: float, load: float) -> float:
    """Move a model's room half-way, in ratio, to what would give it the target load.

    The step does not depend on how many nodes send, so it settles for two or for hundreds.
    """
    step = math.sqrt(TARGET_LOAD / load) if load > 0 else math.inf
    return min(1.0, max(MIN_ROOM, room * min(step, 4.0)))
