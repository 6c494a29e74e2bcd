"""What an open dashboard takes from its node on `paper-1`, as a share of one core.

A loaded node is bound by its one core, so that is the share of throughput lost. Comparing
throughputs directly would drown a figure this small in noise.
"""

import time

import httpx
import psutil

from benchmarks.driving import load, up

POLL_SECONDS = 1.5
POLLS = 12

with up("paper-1", "--slot-seconds=2") as running, httpx.Client() as browser:
    load(running.url, 1000, 5, 10)
    children = psutil.Process(running.process.pid).children()
    node = next(child for child in children if child.cmdline()[-1] == "station-1")
    used = {}
    for is_open in (True, False):
        before = sum(node.cpu_times()[:2])
        for _ in range(POLLS):
            if is_open:
                browser.get(f"{running.url}/status").raise_for_status()
            time.sleep(POLL_SECONDS)
        used[is_open] = (sum(node.cpu_times()[:2]) - before) / (POLLS * POLL_SECONDS)
print(f"{used[True]:.2%} of a core open, {used[False]:.2%} closed: {used[True] - used[False]:.2%}")
