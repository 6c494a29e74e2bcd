"""How each mechanism is taken out. Every patch of the product's code is in this file."""

import math
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from infida.node import tuning
from infida.node.execution import queues
from infida.node.execution.watchdog import Watchdog
from infida.node.peers.lag import Lag
from infida.node.peers.speed_test import SpeedTest
from infida.node.planning.claims import Claims
from infida.node.planning.shortfalls import Shortfalls
from infida.node.routing import options, table
from infida.node.routing.health import Health
from infida.placement import demand
from infida.placement.policies import stable
from infida.placement.policies.stable import Stable


def _own_wait_only(wait_ms, load):
    return wait_ms


class _NoEquals(options.Option):
    def __init__(self, *parts, **more):
        super().__init__(*parts[:7], **more)


def _only_at_first(self, now, start=SpeedTest.start):
    """A link is still measured once, because its first image waits for that."""
    if self._link.rate.bytes_per_second is None:
        start(self, now)


PATCHES = {
    "delay to others": [(module, "queue_cost_ms", _own_wait_only) for module in (options, queues)],
    "room": [(queues, "next_room", lambda room, load: 1.0)],
    "throttling": [(Health, "refused", lambda self, now: None)],
    "lag": [(Lag, "observe", lambda self, lag_ms: None)],
    "spreading": [(table, "Option", _NoEquals)],
    "overdue attempts": [(tuning, "PATIENCE", 1e6)],
    "avoiding": [(Health, "stayed_silent", lambda *_: False)],
    "watchdog": [(Watchdog, "tick", lambda *_: False)],
    "speed tests": [(SpeedTest, "start", _only_at_first)],
    "upstream shares": [(Shortfalls, "upstream_shares", lambda self, site: {})],
    "binding claims": [(Claims, "binding", lambda self: [])],
    "early plans": [(Stable, "decides_early", False)],
    "edge first": [(Stable, "wait_slots", 0)],
    "taking turns": [(Stable, "turn_chance", 1)],
    "early distrust": [(Stable, "first_requests", 0)],
    "rent": [(Stable, "rent_share", 0)],
    "payback": [(Stable, "payback_slots", math.inf)],
    "eviction margin": [(Stable, "eviction_margin", 0)],
    "repeat penalty": [(Stable, "repeat_move_penalty", 0)],
    "headroom": [(Stable, "headroom", 0)],
    "bursty demand": [(demand, "BURSTY", math.inf), (stable, "bursty_share", lambda _: 0.0)],
}


@contextmanager
def without(mechanism):
    with ExitStack() as stack:
        for each in PATCHES[mechanism]:
            stack.enter_context(patch.object(*each))
        yield
