import math
from dataclasses import dataclass

import numpy as np
import pytest

from infida.node.routing.health import Health
from infida.node.routing.options import Option, by_cost, choose
from infida.placement.routing import TARGET_LOAD, Offer, next_room, queue_cost_ms, worth_advertising


@dataclass
class Waiting:
    wait: float = 0.0
    load: float = 0.0
    asked_ms: float = 0.0

    @property
    def wait_weight(self):
        return queue_cost_ms(1, self.load)

    def wait_ms(self, now, inference_ms, in_flood):
        return self.wait


DRAWS = (np.arange(100) + 0.5) / 100
HERE = Offer("here", "small", accuracy=50, rtt_ms=0, inference_ms=10)
FAR = Offer("far", "large", accuracy=80, rtt_ms=60, inference_ms=10, pinned=True)
NEAR = Offer("near", "large", accuracy=80, rtt_ms=5, inference_ms=10)


def winner(queue, *upstream, draw=0.5):
    rows = [(HERE, queue), *((offer, None) for offer in upstream)]
    options = [
        Option(offer.cost_ms(1), offer, offer.accuracy, Health(), 1, lane) for offer, lane in rows
    ]
    option, _ = choose(by_cost(options), 0, draw)
    return option and option.offer.node


def test_the_cheapest_model_wins_even_upstream_of_one_that_could_serve():
    assert winner(Waiting(), FAR) == "here"
    assert winner(Waiting(), FAR, NEAR) == "near"


def test_the_wait_counts_and_counts_more_on_a_busy_queue():
    assert winner(Waiting(wait=29), FAR) == "here"
    assert winner(Waiting(wait=31), FAR) == "far"
    assert winner(Waiting(wait=16, load=1), FAR) == "far"
    assert [queue_cost_ms(8, load) for load in (0, 0.5, 1, 1.2, 1e200)] == [8, 9, 24, 40, 40]


def test_nothing_is_chosen_when_nothing_has_room():
    assert winner(Waiting(wait=math.inf), FAR._replace(room=0.1)) is None


def test_an_offer_gets_the_share_of_requests_that_it_has_room_for():
    winners = [winner(Waiting(), NEAR._replace(room=0.3), draw=d) for d in DRAWS]
    assert winners.count("near") == 30


def test_traffic_leaves_a_slow_upstream_queue_by_degrees():
    def share(wait_ms):
        offer = NEAR._replace(wait_ms=wait_ms)
        return [winner(Waiting(), offer, draw=d) for d in DRAWS].count("near")

    assert [share(wait) for wait in (0, 25, 50, 125)] == [100, 50, 25, 10]


def test_adverts_drop_only_what_is_beaten_on_every_count():
    slower = HERE._replace(node="next", rtt_ms=5)
    assert worth_advertising([HERE, slower, FAR]) == [HERE, FAR]
    assert worth_advertising([NEAR, HERE, FAR]) == [NEAR, HERE, FAR]
    assert slower in worth_advertising([HERE._replace(room=0.5), slower])


@pytest.mark.parametrize("wanted_load", [1.5, 10, 300])
def test_room_settles_although_senders_hear_of_it_late(wanted_load):
    rooms = [1.0, 1.0]
    for _ in range(40):
        rooms.append(next_room(rooms[-1], wanted_load * rooms[-2]))
    assert [wanted_load * room for room in rooms[-10:]] == pytest.approx(
        [TARGET_LOAD] * 10, rel=0.01
    )
