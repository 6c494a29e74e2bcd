"""Today's code against commit 504dbbf, the release whose requests cost least, in turn.

Arguments: only these parts.
"""

import contextlib
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import mean

import psutil

from benchmarks.driving import (
    describe,
    idle_model_node,
    in_turn,
    load,
    ratio,
    real_node,
    saturate,
    up,
)
from infida_loadgen.payloads import default_payload
from tests.live import JPEG
from tests.releases.checkouts import environment_for


def one_node(start, image, connections, seconds, rounds, versions):
    """As in `peers`: the requests a second of one saturated node."""
    with contextlib.ExitStack() as stack:
        urls = {
            name: stack.enter_context(start(env)).url("cloud") for name, env in versions.items()
        }
        turns = {
            name: partial(saturate, f"{url}/infer", image, connections, seconds)
            for name, url in urls.items()
        }
        in_turn(turns, 1)
        today, released = in_turn(turns, rounds).values()
    return f"{mean(today):,.1f} rps against {mean(released):,.1f}: {ratio(today, released)} times"


def paper_load(network, versions):
    """7,500 rps on live, emulated nodes. One generator, today's, loads both versions."""

    def turn(name):
        with up(network, "--slot-seconds=2", "--log-level=warning", env=versions[name]) as running:
            nodes = psutil.Process(running.process.pid).children()
            before = sum(sum(node.cpu_times()[:2]) for node in nodes)
            report = load(running.url, 7500, warmup=30, duration=20)
            seconds = sum(sum(node.cpu_times()[:2]) for node in nodes) - before
        print(f"  {name}: {describe(report)}; nodes used {seconds:.1f} s of CPU", flush=True)
        return report["ntag"], seconds

    today, released = in_turn({name: partial(turn, name) for name in versions}, 2).values()
    ntag, cpu = map(ratio, zip(*today, strict=True), zip(*released, strict=True))
    return f"NTAG {ntag} times, CPU {cpu} times"


def highest_rate(versions):
    """Of `paper-2`, with 99.9% answered and a p99 of 50 ms. Only today's code runs."""
    with up("paper-2", "--slot-seconds=2", "--log-level=warning") as running:
        report = load(running.url, 7500, 12, 6, "--target-p99=50")
    return f"{report['highest_rps']} rps; {describe(report)}"


PARTS = {
    "nothing": partial(one_node, idle_model_node, JPEG, 64, 1, 60),
    "nothing-100kB": partial(one_node, idle_model_node, JPEG + bytes(100_000), 64, 1, 20),
    "tiny-416p": partial(
        one_node, partial(real_node, "tiny-416p"), default_payload(False), 6, 3, 8
    ),
    "paper-2": partial(paper_load, "paper-2"),
    "paper-1": partial(paper_load, "paper-1"),
    "highest": highest_rate,
}

with tempfile.TemporaryDirectory() as folder:
    both = {"today": {}, "released": environment_for("504dbbf", Path(folder))}
    for part in sys.argv[1:] or PARTS:
        print(f"{part}: {PARTS[part](both)}", flush=True)
