"""The paper's load on live, emulated networks, and the highest rate that they hold.

Optional arguments: a network, then the only rates to try.
"""

import sys
import threading

import psutil

from benchmarks.driving import describe, load, up
from infida_loadgen.search import meets

PAPER_RPS = 7500
STEP_UP, STEP_DOWN = 2500, 1000
SECONDS = 60


class MachineShares:
    """Where the cores' time went. What a shared host takes away can decide a run."""

    def __init__(self, after_seconds):
        start = threading.Timer(after_seconds, lambda: setattr(self, "_then", psutil.cpu_times()))
        start.daemon = True
        start.start()

    def describe(self):
        spent = {
            name: now - getattr(self._then, name)
            for name, now in psutil.cpu_times()._asdict().items()
        }
        idle, stolen = (spent.get(name, 0) / sum(spent.values()) for name in ("idle", "steal"))
        return f"cores {idle:.0%} idle, {stolen:.0%} taken by the host"


def holds(network, rate):
    with up(network, "--slot-seconds=2", "--log-level=warning") as running:
        machine = MachineShares(after_seconds=SECONDS)
        report = load(running.url, rate, warmup=SECONDS, duration=SECONDS)
        shares = machine.describe()
    held = meets(report, p99_ms=150) and report["ntag"] >= 50
    verdict = "held" if held else "not held"
    print(f"{network} at {rate:,}: {describe(report)}; {shares}: {verdict}", flush=True)
    return held


def highest(network):
    if not holds(network, rate := PAPER_RPS):
        lower = range(rate - STEP_DOWN, 0, -STEP_DOWN)
        return next((rate for rate in lower if holds(network, rate)), 0)
    while holds(network, rate + STEP_UP):
        rate += STEP_UP
    return between if holds(network, between := rate + STEP_UP // 2) else rate


for network in sys.argv[1:2] or ["paper-2", "paper-1"]:
    for rate in sys.argv[2:]:
        holds(network, int(rate))
    if not sys.argv[2:]:
        print(f"{network}: the highest rate held is {highest(network):,}", flush=True)
