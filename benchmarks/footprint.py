"""Memory and idle CPU of the emulated nodes of `paper-2`, after some traffic."""

import time

import psutil

from benchmarks.driving import load, up

IDLE_SECONDS = 30

with up("paper-2", "--slot-seconds=2") as running:
    load(running.url, 1000, 5, 10)
    processes = psutil.Process(running.process.pid).children()
    before = [sum(process.cpu_times()[:2]) for process in processes]
    time.sleep(IDLE_SECONDS)
    for process, used in zip(processes, before, strict=True):
        share = (sum(process.cpu_times()[:2]) - used) / IDLE_SECONDS
        megabytes = process.memory_info().rss / 1e6
        print(f"{process.cmdline()[-1]}: {megabytes:.0f} MB resident, idle {share:.2%} of a core")
