"""Ten minutes of sliding traffic on the real `demo` and, beside it, the emulated `paper-2`."""

import time
from concurrent.futures import ThreadPoolExecutor, wait

import psutil

from benchmarks.driving import describe, load, up

MINUTES = 10


def footprint(running):
    processes = psutil.Process(running.process.pid).children()
    resident = sum(process.memory_info().rss for process in processes) >> 20
    return f"{resident} MB, {sum(process.num_fds() for process in processes)} descriptors"


with (
    up("demo") as demo,
    up("paper-2", "--slot-seconds=2") as paper,
    ThreadPoolExecutor() as threads,
):
    runs = [
        threads.submit(
            load,
            running.url,
            rps,
            0,
            MINUTES * 60,
            "--popularity=sliding",
            f"--shift-every={rps * 30}",
        )
        for running, rps in ((demo, 2), (paper, 300))
    ]
    began = time.monotonic()
    for minute in range(1, MINUTES + 1):
        wait(runs, began + 60 * minute - time.monotonic())
        print(f"minute {minute}: demo {footprint(demo)}; paper-2 {footprint(paper)}", flush=True)
    for name, run in zip(("demo", "paper-2"), runs, strict=True):
        print(f"{name}: {describe(run.result())}")
