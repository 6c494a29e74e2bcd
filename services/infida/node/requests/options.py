"""The routing rule: of a task's options, take the cheapest that has room.

An option's cost is its expected time, plus alpha times its inaccuracy. The part that changes
slowly is worked out ahead, and the wait is added for each request. Many nodes act on the same
advert, so traffic must move gradually: each request has one random number, which is compared with
an offer's room, and which spreads the offer's wait around its mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from infida.node.execution.queues import Lane
from infida.node.peers.peer import Peer
from infida.node.query import Head
from infida.node.requests.health import Health
from infida.node.requests.transfer import Transfer
from infida.placement.routing import Offer, queue_cost_ms
from infida_base import chance


@dataclass(slots=True, eq=False)
class Option:
    """A model here (with a `lane`), or at or beyond a peer (with a `hop`)."""

    cost_ms: float
    offer: Offer
    accuracy: float
    """At the request's entry node. The offer has the catalog's."""
    health: Health
    patience_seconds: float
    """After this long, an attempt is overdue."""
    lane: Lane | None = None
    hop: Peer | None = None
    equals: Sequence[Peer] = ()
    """The peers that share the load with `hop`, if there are several."""
    last_choice: str = ""
    """Why `cost_ms` is higher than the offer's own cost, if it is."""
    transfer: Transfer | None = None
    """These three are set for one request with a large image."""
    upload_ms: float = 0.0
    link_wait_ms: float = 0.0

    @property
    def target(self) -> Peer | str:
        """What a failed attempt rules out: the hop, or the variant here."""
        return self.hop or self.offer.variant

    def wait_ms(self, now: float) -> float:
        offer = self.offer
        return self.lane.wait_ms(now, offer.inference_ms) if self.lane else offer.wait_ms

    def is_free_here(self, now: float) -> bool:
        return self.lane is not None and not self.health.limited and not self.wait_ms(now)

    def expected_ms(self, now: float) -> float:
        on_links = self.offer.lag_ms + self.upload_ms + self.link_wait_ms
        return self.offer.latency_ms + on_links + self.wait_ms(now)

    def could_meet(self, head: Head) -> bool:
        """Whether it meets the request's needs when there is no queue or lag."""
        return head.is_met_by(self.offer.accuracy, self.offer.latency_ms)


def by_cost(options: list[Option]) -> list[Option]:
    return sorted(options, key=lambda option: option.cost_ms)


def choose(
    options: Sequence[Option], now: float, draw: float, most_ms: float = math.inf
) -> Option | None:
    """The best of the sorted options, if it costs less than `most_ms`. `draw` is from 0 up to 1."""
    best, best_cost, asked = None, most_ms, None
    for option in options:
        if (cost := option.cost_ms) >= best_cost:
            break
        offer = option.offer
        if option.health.limited and not option.health.allows(now):
            continue
        if (lane := option.lane) is not None:
            # Variants that share a device count this request only once in its load.
            if lane is not asked:
                lane.asked_ms += offer.inference_ms
                asked = lane
            if wait_ms := lane.wait_ms(now, offer.inference_ms):
                cost += queue_cost_ms(wait_ms, lane.load)
        elif draw >= offer.room:
            continue
        else:
            if offer.wait_ms:
                cost += 2.0 * queue_cost_ms(offer.wait_ms, offer.load) * draw / offer.room
            if option.equals and option.hop:
                # Adverts are up to half a second old, but our own unanswered requests are not.
                extra = option.hop.in_flight - min(peer.in_flight for peer in option.equals)
                cost += (extra + chance.draw()) * offer.inference_ms
        if cost < best_cost:
            best, best_cost = option, cost
    return best
