"""The paper's load on live, emulated networks. Optional arguments: a network, then rates."""

import sys

from benchmarks.driving import describe, load, up
from infida_loadgen.search import meets

networks = sys.argv[1:2] or ["paper-2", "paper-1"]
rates = [int(rate) for rate in sys.argv[2:]] or [7500, 10_000]
for network in networks:
    for rate in rates:
        with up(network, "--slot-seconds=2", "--log-level=warning") as running:
            report = load(running.url, rate, 60, 60)
        held = meets(report, p99_ms=150) and report["ntag"] >= 50
        print(
            f"{network} at {rate:,}: {describe(report)}: {'held' if held else 'not held'}",
            flush=True,
        )
