"""What each mechanism of routing and placement is worth: the scenarios, rehearsed without it.

It runs in virtual time, so a busy machine does not change the result. Arguments: only these
mechanisms.
"""

import contextlib
import math
import sys
from statistics import mean
from unittest.mock import patch

from benchmarks.scenarios import scenarios, score
from infida.node import tuning
from infida.node.execution import queues
from infida.node.execution.watchdog import Watchdog
from infida.node.peers.lag import Lag
from infida.node.peers.speed_test import SpeedTest
from infida.node.planning.shortfalls import Shortfalls
from infida.node.routing import options, table
from infida.node.routing.health import Health
from infida.placement import demand
from infida.placement.policies import stable
from infida.placement.policies.stable import Stable
from infida_base import chance

SEEDS = (0,)


def own_wait_only(wait_ms, load):
    return wait_ms


class NoEquals(options.Option):
    def __init__(self, *parts, **more):
        super().__init__(*parts[:7], **more)


def only_at_first(self, now):
    if self._link.rate.bytes_per_second is None:
        self.start(now)


WITHOUT = {
    "nothing": [],
    # Other random numbers, and nothing else. It shows the noise.
    "the same random numbers": [(chance, "seed", lambda n=0, seed=chance.seed: seed(n + 99))],
    "the delay to others": [
        (module, "queue_cost_ms", own_wait_only) for module in (options, queues)
    ],
    "room": [(queues, "next_room", lambda room, load: 1.0)],
    "lag": [(Lag, "observe", lambda self, lag_ms: None)],
    "spreading": [(table, "Option", NoEquals)],
    "throttling": [(Health, "refused", lambda self, now: None)],
    "avoiding": [(Health, "stayed_silent", lambda *_: False)],
    "overdue attempts": [(tuning, "PATIENCE", 1e6)],
    "the watchdog": [(Watchdog, "tick", lambda *_: False)],
    "speed tests": [(SpeedTest, "start_if_due", only_at_first)],
    "upstream shares": [(Shortfalls, "upstream_shares", lambda self: {})],
    "required models": [(Shortfalls, "required", lambda self: [])],
    "early plans": [(Stable, "decides_early", False)],
    "edge first": [(Stable, "wait_slots", 0)],
    "early distrust": [(Stable, "first_requests", 0)],
    "taking turns": [(Stable, "turn_chance", 1)],
    "rent": [(Stable, "rent_share", 0)],
    "payback": [(Stable, "payback_slots", math.inf)],
    "eviction margin": [(Stable, "eviction_margin", 0)],
    "repeat penalty": [(Stable, "repeat_move_penalty", 0)],
    "headroom": [(Stable, "headroom", 0)],
    "bursty demand": [(demand, "BURSTY", math.inf), (stable, "bursty_share", lambda _: 0.0)],
}


def results(patches):
    with contextlib.ExitStack() as stack:
        for each in patches:
            stack.enter_context(patch.object(*each))
        runs = {name: [score(name, seed) for seed in SEEDS] for name in scenarios(0)}
    return {name: [*map(mean, zip(*rows, strict=True))] for name, rows in runs.items()}


def main():
    usual = results([])
    print("| Without |", " | ".join(usual), "|")
    cells = (f"{cost:.0f} ms, {share:.1%}, {mb:.0f} MB" for cost, share, mb in usual.values())
    print("| nothing |", " | ".join(cells), "|", flush=True)
    for name in sys.argv[1:] or [*WITHOUT][1:]:
        pairs = zip(results(WITHOUT[name]).values(), usual.values(), strict=True)
        cells = (f"{now[0] / was[0] - 1:+.1%} / {now[2] / was[2] - 1:+.0%}" for now, was in pairs)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
