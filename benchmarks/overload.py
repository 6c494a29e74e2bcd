"""A real node at ten times its capacity, and the real `demo` under a flood.

Arguments: only these parts. `compose` needs Docker, and ports 8000 to 8004.
"""

import contextlib
import io
import os
import sys
import threading
from functools import partial

import httpx
import psutil

from benchmarks.driving import describe, load, real_node, saturate, up
from infida_loadgen.payloads import default_payload
from tests.deploy import composing

ROUNDS = 2
WARMUP, SECONDS, SETTLED_AFTER = 5, 25, 20


def one_node():
    with real_node("tiny-416p") as node:
        url, process = node.url("cloud"), psutil.Process(node.processes["cloud"].pid)
        capacity = saturate(f"{url}/infer", default_payload(emulated=False), 4, 10)
        print(f"capacity {capacity:.1f} rps")
        for _ in range(ROUNDS):
            report = load(url, 10 * capacity, 3, 12)
            share, resident = report["achieved_rps"] / capacity, process.memory_info().rss >> 20
            print(f"at ten times: {share:.0%} of capacity, {resident} MB; {describe(report)}")


def moves(urls):
    """The loads and evictions of all nodes so far."""
    lines = [
        line for url in urls for line in httpx.get(f"{url}/metrics", timeout=20).text.splitlines()
    ]
    events = (line for line in lines if line.startswith("infida_model_events_total"))
    counts = [float(line.split()[-1]) for line in events if "failure" not in line]
    assert counts
    return sum(counts)


def flood(url, rps):
    """One run of a network that has had no requests yet."""
    urls, early = [node["url"] for node in httpx.get(f"{url}/network").json()["nodes"]], []
    timer = threading.Timer(SETTLED_AFTER, lambda: early.append(moves(urls)))
    timer.start()
    report = load(url, rps, WARMUP, SECONDS)
    timer.join()
    print(
        f"  {rps:,} rps: {report['failed']:,} failed; {describe(report)}; refused with a p99 of "
        f"{report['refusal_latency_ms']['p99']} ms; {moves(urls) - early[0]:.0f} loads or "
        f"evictions after {SETTLED_AFTER} s",
        file=sys.__stdout__,
        flush=True,
    )


def processes():
    for rps in (300, 7500) * ROUNDS:
        with up("demo") as demo:
            flood(demo.url, rps)


def compose():
    if (program := composing.find_compose()) is None:
        sys.exit("this part needs docker compose")
    run = partial(composing.run_compose, program, os.environ.get("BASE_IMAGE", "python:3.12-slim"))
    run("build")
    for rps in (300, 7500) * ROUNDS:
        # Without the logs that it prints at its end.
        with contextlib.redirect_stdout(io.StringIO()), composing.demo_running(run):
            flood(composing.EDGE, rps)


PARTS = {"node": one_node, "processes": processes, "compose": compose}
for part in sys.argv[1:] or PARTS:
    print(f"{part}:", flush=True)
    PARTS[part]()
