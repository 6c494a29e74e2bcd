"""How fast a rehearsal runs, and how well it agrees with live emulated nodes.

Arguments: only these parts.
"""

import resource
import sys
import threading
import time
from dataclasses import replace
from itertools import product

from benchmarks.driving import load, nodes, paper_2
from benchmarks.scenarios import JPEG, network
from infida.network import load_network
from infida.rehearsal.faults import Fault
from infida.rehearsal.traffic import rehearse
from infida.rehearsal.world import Setup
from infida_base.workloads.traffic import Traffic
from infida_loadgen.report import summary
from infida_loadgen.schedule import Poisson
from tests.live import CATALOG, chain, sites


def timed(net, rps, seconds):
    """The real seconds with the start of the nodes, those of the traffic alone, and the report."""
    traffic, marks = Traffic((*net.tasks,), (*product(net.tasks, net.entries),)), []
    began = time.monotonic()
    schedule = Poisson(traffic, rps, 0, seconds)
    run = rehearse(Setup(net), schedule, [JPEG], (), lambda *_: marks.append(time.monotonic()))
    return marks[-1] - began, (marks[-1] - marks[0]) * seconds / (seconds - 1), summary(run.outcome)


def small():
    whole, _, _ = timed(load_network("paper-2"), 20, 1200)
    return f"five nodes at 20 rps: {1200 / whole:.0f} times real time"


def large():
    shops = {f"shop-{n}": {"memory_mb": 400} for n in range(1000)}
    regions = {name: {"device": "titan-rtx"} for name in ("east", "west")}
    links = [
        (shop, region, rtt) for shop in shops for region, rtt in zip(regions, (30, 70), strict=True)
    ]
    net = network(shops | regions, links, 1, [*regions], slot_seconds=60)
    whole, traffic, report = timed(replace(net, catalog=load_network("paper-2").catalog), 1000, 60)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"1,000 shops at 1,000 rps: a virtual minute in {traffic:.0f} s ({whole:.0f} s with their "
        f"start), in {peak_mb:.0f} MB; {report['ok'] / report['scheduled']:.2%} answered"
    )


def agreement(spec, rps, warmup, seconds, image=JPEG, kill=None):
    with nodes(spec, "--fresh", catalog=CATALOG) as cluster:
        net = load_network(cluster.source)
        (cluster.folder / "image.jpg").write_bytes(image)
        killer = threading.Timer(1.5 + warmup + seconds / 2, cluster.kill, [kill])
        if kill:
            killer.start()
        flags = f"--images={cluster.folder / 'image.jpg'}"
        live = load(cluster.url(cluster.names[0]), rps, warmup, seconds, flags)
    schedule = Poisson(Traffic.draw([*net.tasks], net.entries, 0), rps, warmup, seconds)
    faults = [Fault(at=warmup + seconds / 2, kill=kill)] if kill else []
    # A live emulated repository has no limit.
    run = rehearse(Setup(net, limits_repositories=False), schedule, [image], faults)
    return "; ".join(
        f"{name} gain {report['ntag']} ms, {report['ok'] / report['scheduled']:.2%} answered"
        for name, report in (("live", live), ("rehearsed", summary(run.outcome)))
    )


def narrow():
    spec = chain(rtts=(80,), slot_seconds=2)
    spec["links"][0]["mbit_s"] = 1
    return agreement(spec, 20, 8, 25, JPEG + bytes(20_000))


def killed():
    regions = {name: {"device": "server"} for name in ("east", "west")}
    links = [("shop", "east", 80), ("shop", "west", 100)]
    shop = {"shop": {"memory_mb": 100}}
    spec = sites(shop | regions, links, [*regions], ["cats", "dogs"], slot_seconds=2)
    return agreement(spec, 50, 6, 16, kill="east")


PARTS = {
    "small": small,
    "large": large,
    "shared": lambda: agreement(paper_2(compute="shared"), 1000, 20, 15),
    "narrow": narrow,
    "killed": killed,
}

for part in sys.argv[1:] or PARTS:
    print(f"{part}: {PARTS[part]()}", flush=True)
