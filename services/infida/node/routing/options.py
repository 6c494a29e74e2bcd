"""The routing rule: of a task's options, take the cheapest that has room.

An option's cost is its expected time, plus alpha times its inaccuracy. The part that changes
slowly is worked out ahead, and the wait is added for each request. Many nodes act on the same
advert, so traffic must move gradually: each request has one random number, which is compared with
an offer's room, and which spreads the offer's wait around its mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from infida.node import tuning
from infida.node.exchange.query import Head
from infida.node.execution.queues import Lane
from infida.node.peers.peer import Peer
from infida.node.routing.health import Health
from infida.node.routing.transfer import Transfer
from infida.placement.routing import Offer, queue_cost_ms
from infida_base import chance


@dataclass(slots=True, eq=False)
class Option:
    """A model here (with a `lane`), or at or beyond a peer (with a `hop`)."""

    cost_ms: float
    offer: Offer
    site_accuracy: float
    """This is the accuracy at the request's entry node. The offer has the catalog's."""
    health: Health
    patience_seconds: float
    """After this long, an attempt is overdue."""
    lane: Lane | None = None
    hop: Peer | None = None
    equals: Sequence[Peer] = ()
    """These are the peers that share the load with `hop`, if there are several."""
    last_choice: str = ""
    """This says why `cost_ms` is higher than the offer's own cost, if it is."""
    work_ms: float = 0.0
    """For a model here, this is the device's time for one request, when batches are full."""
    runs: int = 1
    """This field and the next two are set for one request that takes several runs."""
    tiles: int = 0
    further_runs_ms: float = 0.0
    """This is the part of the offer's `inference_ms` that the first run does not take."""
    delay_ms: float = 0.0
    """This part of `cost_ms` stands for the time by which the option delays other requests."""
    transfer: Transfer | None = None
    """This field and the next two are set for one request with a large image."""
    upload_ms: float = 0.0
    link_wait_ms: float = 0.0

    @property
    def target(self) -> Peer | Lane | None:
        """Return what a refusal or a silence rules out: the hop, or the whole queue here."""
        return self.hop or self.lane

    @property
    def one_run_ms(self) -> float:
        return self.offer.inference_ms - self.further_runs_ms

    @property
    def tiles_work_ms(self) -> float:
        """Return the device's time for the tiles, which `work_ms` leaves out."""
        return self.work_ms * self.tiles / (self.runs - self.tiles)

    def wait_ms(self, now: float) -> float:
        offer = self.offer
        return self.lane.wait_ms(now, offer.inference_ms) if self.lane else offer.wait_ms

    def is_free_here(self, now: float) -> bool:
        return self.lane is not None and not self.health.limited and not self.wait_ms(now)

    def expected_ms(self, now: float) -> float:
        on_links = self.offer.lag_ms + self.upload_ms + self.link_wait_ms
        return self.offer.latency_ms + on_links + self.wait_ms(now)

    def could_meet(self, head: Head) -> bool:
        """Return whether the option meets the request's needs when there is no queue or lag."""
        return head.is_met_by(self.offer.accuracy, self.offer.latency_ms)

    def surely_meets(self, head: Head) -> bool:
        """Return whether the option meets the needs with its lag, and has some time to spare."""
        offer = self.offer
        return head.is_met_by(offer.accuracy, offer.latency_ms + offer.lag_ms + tuning.SURE_MS)


def by_cost(options: list[Option]) -> list[Option]:
    return sorted(options, key=lambda option: option.cost_ms)


def meeting_needs(options: list[Option], head: Head, now: float, spent_ms: float) -> list[Option]:
    """Return the options that meet the request's needs with their present waits."""
    return [o for o in options if head.is_met_by(o.offer.accuracy, spent_ms + o.expected_ms(now))]


def choose(
    options: Sequence[Option],
    now: float,
    draw: float,
    in_flood: bool = False,
    most_ms: float = math.inf,
) -> tuple[Option | None, float]:
    """Return the cheapest option with room and its cost, or None and `most_ms` if none costs less.

    The options must be sorted by `cost_ms`. Each costs that plus its wait, and one without room
    is left out. `draw` is the request's random number, from 0 up to 1. Choosing reserves nothing,
    so a caller may choose as often as it likes.
    """
    best, best_ms = None, most_ms
    for option in options:
        if (cost_ms := option.cost_ms) >= best_ms:
            break
        if option.health.limited and not option.health.allows(now):
            continue
        if (lane := option.lane) is None:
            cost_ms += _wait_cost_elsewhere_ms(option, draw)
        else:
            cost_ms += lane.wait_weight * lane.wait_ms(now, option.offer.inference_ms, in_flood)
        if cost_ms < best_ms:
            best, best_ms = option, cost_ms
    return best, best_ms


def _wait_cost_elsewhere_ms(option: Option, draw: float) -> float:
    """Return what waiting at another node costs. That is infinite if it has no room."""
    offer, cost_ms = option.offer, 0.0
    if draw >= offer.room:
        return math.inf
    if offer.wait_ms:
        cost_ms = 2.0 * queue_cost_ms(offer.wait_ms, offer.load) * draw / offer.room
    if option.equals and option.hop:
        # Adverts are up to half a second old, but our own unanswered requests are not.
        extra = option.hop.in_flight - min(peer.in_flight for peer in option.equals)
        cost_ms += (extra + chance.draw()) * offer.inference_ms
    return cost_ms


def count_asked(options: Sequence[Option], most_ms: float, counted: list[Lane]) -> None:
    """Count a request in the load of each queue here that it would join if there were no wait.

    `most_ms` is the cost of what it has chosen. `counted` has the queues that have counted it
    already, since a request may choose several times.
    """
    for option in options:
        if option.cost_ms > most_ms:
            break
        if (lane := option.lane) is not None and lane not in counted and not option.health.limited:
            lane.asked_ms += option.work_ms
            counted.append(lane)


def share_with_room(options: Sequence[Option], now: float) -> float:
    """Return the share of the draws for which `choose` finds an option in a flood."""
    share = 0.0
    for option in options:
        if option.health.limited and not option.health.allows(now):
            continue
        if option.lane is None:
            share = max(share, option.offer.room)
        elif option.lane.wait_ms(now, option.offer.inference_ms, in_flood=True) < math.inf:
            return 1.0
    return share


def count_refused(options: Sequence[Option], requests: int) -> None:
    """Count requests that found no room in the load of the queues here, as `count_asked` does."""
    cheapest = {option.lane: option for option in reversed(options) if option.lane}
    for lane, option in cheapest.items():
        lane.asked_ms += requests * option.work_ms
